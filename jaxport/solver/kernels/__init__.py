"""The search as pure JAX functions. Nothing in this folder runs on the host or knows of hardware."""
