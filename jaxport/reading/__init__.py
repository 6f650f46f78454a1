"""From bytes to labelled tables. Knows files, and no finance beyond headers."""
