"""From the solver's weights to tables, plans and orders."""
