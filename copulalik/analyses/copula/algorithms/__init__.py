"""The fitting algorithms that serve a copula alone."""
