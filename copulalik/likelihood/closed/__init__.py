"""Rows of normal variables, which need no quadrature."""
