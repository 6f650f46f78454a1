"""The commands and the config file."""
