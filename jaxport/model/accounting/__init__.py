"""What a plan earns, costs and breaks, and its trades in whole lots."""
