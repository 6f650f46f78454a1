"""From sheets to numbers by date and ticker."""
