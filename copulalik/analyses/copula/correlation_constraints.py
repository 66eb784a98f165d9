"""Known zeros, a lasso penalty and a prior guess of a correlation matrix, and their M-step."""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

_SWEEPS = 1000


class CorrelationConstraints(NamedTuple):
    """Constraints on a correlation matrix R, whose inverse is P (Kertel & Pauly 2022, §4.4)."""

    size: int
    zeros: tuple[tuple[int, int], ...] = ()  # entries of P above its diagonal
    penalty: Any = None  # the log likelihood loses this times Σ|P[i, j]| over i < j
    guess: Any = None  # a correlation matrix,
    rows: Any = None  # and the number of complete rows that it is worth

    @property
    def free(self) -> np.ndarray:
        """A symmetric mask of the off-diagonal entries of P that may differ from zero."""
        free = ~np.eye(self.size, dtype=bool)
        for i, j in self.zeros:
            free[i, j] = free[j, i] = False
        return free

    @property
    def edges(self) -> tuple[np.ndarray, ...]:
        """The indices of the free entries above the diagonal."""
        return np.nonzero(np.triu(self.free))

    @property
    def sparse(self) -> bool:
        """Whether P, and not R, is the natural parameter."""
        return bool(self.zeros) or self.penalty is not None

    @property
    def shrinks(self) -> bool:
        """Whether anything is added to the log likelihood."""
        return self.penalty is not None or self.guess is not None

    def log_prior(
        self, corr: Float[Array | np.ndarray, "size size"], xp: ModuleType = jnp
    ) -> Array:
        """The log likelihood of `rows` rows whose correlation is `guess`, up to a constant."""
        misfit = xp.trace(xp.linalg.solve(corr, self.guess)) - self.size
        return -self.rows / 2 * (xp.linalg.slogdet(corr)[1] + misfit)

    def bonus(self, corr: np.ndarray) -> float:
        """All that is added to the log likelihood."""
        total = 0.0 if self.guess is None else float(self.log_prior(corr, np))
        if self.penalty is not None:
            total -= self.penalty * np.abs(np.linalg.inv(corr)[self.edges]).sum()
        return total


def rescaled(matrix: np.ndarray) -> np.ndarray:
    """A covariance matrix as a correlation matrix."""
    spread = np.sqrt(np.diagonal(matrix))
    matrix = (matrix + matrix.T) / (2 * np.outer(spread, spread))
    return np.where(np.eye(len(matrix), dtype=bool), 1.0, matrix)


class CorrelationStep:
    """The M-step for R, from the mean outer product S of the scores in `count` rows."""

    def __init__(self, knowledge: CorrelationConstraints, count: float) -> None:
        self.knowledge = knowledge
        self.total = count + (0.0 if knowledge.guess is None else knowledge.rows)
        self.share = count / self.total
        self.penalty = 0.0 if knowledge.penalty is None else knowledge.penalty / self.total
        # Row j holds the regression of variable j on the others, kept as the next start.
        self.slopes = np.zeros((knowledge.size, knowledge.size))

    def _pooled(self, products: np.ndarray) -> np.ndarray:
        guess = self.knowledge.guess
        return products if guess is None else self.share * products + (1 - self.share) * guess

    def rescale(self, products: np.ndarray) -> np.ndarray:
        """The paper's step, which rescales S to a unit diagonal."""
        return self._constrained(self._pooled(rescaled(products)))

    def maximise(
        self, products: Float[np.ndarray, "size size"], corr: Float[np.ndarray, "size size"]
    ) -> Float[np.ndarray, "size size"]:
        """The same after one scoring step from `corr`, so that EM stops at the true maximum.

        Under a unit diagonal the maximum has R = S + RΛR, with Λ diagonal (their Appendix A.3).
        """
        products = self._pooled(products)
        multipliers = np.linalg.solve(corr**2, 1 - np.diagonal(products))
        target = products + (corr * multipliers) @ corr

        def loss(matrix: np.ndarray) -> float:
            precision = np.linalg.inv(matrix)
            lasso = 2 * self.penalty * np.abs(precision[self.knowledge.edges]).sum()
            return np.linalg.slogdet(matrix)[1] + (precision * products).sum() + lasso

        before = loss(corr)
        for length in 0.5 ** np.arange(20):
            trial = rescaled(corr + length * (target - corr))
            if np.linalg.eigvalsh(trial)[0] > 0:
                trial = self._constrained(trial, length)
                if loss(trial) <= before + 1e-12:
                    return trial
        return corr

    def _constrained(self, target: np.ndarray, length: float = 1.0) -> np.ndarray:
        """The graphical lasso with known zeros, by regressions (Hastie et al. 2009, §17.3)."""
        if not self.knowledge.sparse:
            return target
        penalty = length * self.penalty
        # This start is positive definite and within the penalty of the target, as it must be.
        corr = target + min(penalty, 1.0) * (np.eye(len(target)) - target)
        for _ in range(_SWEEPS):
            before = corr.copy()
            for j, free in enumerate(self.knowledge.free):
                gram = corr[np.ix_(free, free)]
                self.slopes[j, free] = _lasso(gram, target[j, free], penalty, self.slopes[j, free])
                corr[j] = corr[:, j] = corr @ self.slopes[j]
                corr[j, j] = 1.0
            if np.abs(corr - before).max() < 1e-12:
                break
        return corr

    def precision(self, corr: np.ndarray) -> np.ndarray:
        """The inverse of the last result, with its zeros exact."""
        precision = np.linalg.inv(corr)
        if self.knowledge.sparse:
            kept = (self.slopes != 0) | (self.slopes.T != 0) | np.eye(len(corr), dtype=bool)
            precision = np.where(kept, precision, 0.0)
        return (precision + precision.T) / 2


def _lasso(gram: np.ndarray, target: np.ndarray, penalty: float, slopes: np.ndarray) -> np.ndarray:
    """Minimise b'Gb/2 - b't + penalty Σ|b|. Descent finds the signs, and a solve the rest."""
    if not penalty:
        return np.linalg.solve(gram, target)
    for _ in range(_SWEEPS):
        signs, trial = np.sign(slopes), np.zeros(len(slopes))
        used = signs != 0
        trial[used] = np.linalg.solve(gram[np.ix_(used, used)], (target - penalty * signs)[used])
        if (np.sign(trial) == signs).all():
            slopes = trial
            if (np.abs(target - gram @ trial)[~used] <= penalty + 1e-14).all():
                break
        for i in range(len(slopes)):
            pull = target[i] - gram[i] @ slopes + slopes[i]  # the diagonal is 1
            slopes[i] = np.sign(pull) * max(abs(pull) - penalty, 0.0)
    return slopes
