"""The market, the mandate, the grid and the objective, as plain arrays."""
