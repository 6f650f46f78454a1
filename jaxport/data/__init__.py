"""Reading files, returns and estimation. Knows pandas; not JAX or Ray."""
