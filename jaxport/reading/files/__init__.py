"""From paths and bytes to sheets of cells."""
