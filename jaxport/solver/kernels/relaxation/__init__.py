"""A node's convex relaxation, and the bound that it proves."""
