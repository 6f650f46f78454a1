"""Stresses, from the moves that a user gives to a move for every asset."""
