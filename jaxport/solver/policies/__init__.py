"""The forward and horizon policies."""
