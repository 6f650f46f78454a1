"""The host's part of one exact search."""
