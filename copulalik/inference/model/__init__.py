"""A NumPyro model and its arguments, as functions of one parameter vector."""
