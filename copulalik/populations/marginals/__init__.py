"""Distributions of one variable, in the form that the likelihood needs."""
