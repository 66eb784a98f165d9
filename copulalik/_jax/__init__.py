"""All that leans on JAX's less stable parts: the walk over rows, and compiled programs."""
