"""Compare fits of the same observations."""
