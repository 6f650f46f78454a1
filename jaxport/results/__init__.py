"""The tables, a cell's plan and the summary."""
