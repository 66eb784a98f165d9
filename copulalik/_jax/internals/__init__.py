"""Our own JAX primitives and jaxpr interpreter. `backends` can do without them."""
