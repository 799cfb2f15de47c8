"""Turn JAX functions into machine code with the least waiting, and keep it for the next process. No finance."""
