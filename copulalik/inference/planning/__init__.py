"""Fits that place their quadrature nodes once, and check them."""
