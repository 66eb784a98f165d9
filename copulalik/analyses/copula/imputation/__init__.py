"""Filling the gaps and limits of a table from a fitted copula."""
