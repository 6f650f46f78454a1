"""How plans fare when the estimates are wrong: stresses, regrets and stability."""
