"""Reading books and quotes, and writing results. Nothing here imports JAX."""
