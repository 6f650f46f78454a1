"""The batched exact solver. Knows JAX; not pandas, Ray or run folders."""
