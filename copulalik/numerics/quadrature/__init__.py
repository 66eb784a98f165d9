"""Quadrature rules, and the sums over their nodes."""
