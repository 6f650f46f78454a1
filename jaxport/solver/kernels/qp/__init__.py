"""The best weights on a support."""
