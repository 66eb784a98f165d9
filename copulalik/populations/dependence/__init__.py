"""How the variables of a copula depend on each other, where that is not Gaussian."""

from copulalik.populations.dependence.base import Dependence
from copulalik.populations.dependence.generators import Clayton, Frank, Gumbel, Joe
from copulalik.populations.dependence.student import StudentT

__all__ = ["Clayton", "Dependence", "Frank", "Gumbel", "Joe", "StudentT"]
