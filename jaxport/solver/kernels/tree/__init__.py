"""The rounds of branch and bound."""
