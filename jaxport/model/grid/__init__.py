"""What is swept: a market matched to a mandate, and the cells of its grid."""
