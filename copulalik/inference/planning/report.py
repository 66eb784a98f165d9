"""What a fit keeps of its plan: how to make it again, and how far it was found to err."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " parameters"]  # in unconstrained coordinates
Vectors = Float[np.ndarray, "points parameters"]
Root = Float[np.ndarray, "parameters rank"]  # of a covariance


class Recipe(NamedTuple):
    """Where to plan a model, in its unconstrained coordinates."""

    level: int  # added to each table's accuracy
    centre: Vector
    nearby: Vectors  # typical points about the centre, which the nodes must serve too

    @staticmethod
    def about(level: int, centre: Vector, root: Root | None = None) -> "Recipe":
        """For parameters that vary about `centre` with covariance root rootᵀ."""
        steps = np.zeros((0, len(centre))) if root is None else directions(root)
        if root is not None:
            steps = steps * np.sqrt(root.shape[1])
        return Recipe(level, centre, centre + np.concatenate([steps, -steps]))

    def same_as(self, other: "Recipe") -> bool:
        """Whether both give the same plan."""
        same = np.array_equal(self.centre, other.centre) and np.array_equal(
            self.nearby, other.nearby
        )
        return self.level == other.level and same


class PlanReport(NamedTuple):
    """A fit's plan, beside a fresh and finer one.

    Attributes:
        error: the finer plan's log likelihood at the result, minus the one that was fitted.
        shift: the most that it would change an estimate or its error, in standard errors.
        allowed: the size of `error` that passes, which grows with the rows.
    """

    recipe: Recipe
    error: float
    shift: float
    allowed: float = 0.0


def directions(root: Root, most: int = 12) -> Vectors:
    """Uncorrelated steps of one standard error: the columns of `root`, or `most` mixes of them."""
    if root.shape[1] <= most:
        return root.T
    mixes = np.linalg.qr(np.random.default_rng(0).normal(size=(root.shape[1], most)))[0]
    return (root @ mixes).T
