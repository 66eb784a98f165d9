"""Our JAX primitives, and what reads jaxprs. `backends` and `inspection` can do without them."""
