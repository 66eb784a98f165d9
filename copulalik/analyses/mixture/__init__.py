"""Extreme deconvolution: a mixture of normals, seen through errors, limits and gaps."""
