"""Copulas other than the Gaussian, for `Copula(marginals, dependence=...)`."""

from copulalik.populations.dependence import Clayton, Dependence, Frank, Gumbel, Joe, StudentT

__all__ = ["Clayton", "Dependence", "Frank", "Gumbel", "Joe", "StudentT"]
