"""`fit_copula`: named marginals under a Gaussian copula."""
