"""The law of some normal scores given others, in NumPy: normal, or under a `Dependence`."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from copulalik._jax import programs
from copulalik.numerics.gaussian import condition_precision
from copulalik.populations.dependence.base import Dependence, ScoreCell

Scores = Float[np.ndarray, "... variables"]
_BLOCK = 256  # one length for all calls, so each copula compiles once


class NormalScores(NamedTuple):
    """Under a Gaussian copula."""

    mean: Scores
    cov: Float[np.ndarray, "variables variables"]

    @staticmethod
    def of(corr: np.ndarray, known: np.ndarray, free: np.ndarray, given: Scores) -> "NormalScores":
        # The mean is linear in the given scores, so unit vectors give its slopes.
        used, count = np.r_[known, free], len(known)
        slopes, cov, _ = condition_precision(
            np.linalg.inv(corr[np.ix_(used, used)]),
            np.eye(count, len(used)),
            np.arange(count, len(used))[None],
        )
        return NormalScores(given @ slopes.T, cov[..., 0])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    def log_ratio(self, scores: Scores) -> np.ndarray:
        """The log density, less that of independent standard normals."""
        factor = np.linalg.cholesky(self.cov)
        white = (scores - self.mean) @ np.linalg.inv(factor).T
        return ((scores - white) * (scores + white)).sum(-1) / 2 - np.log(factor.diagonal()).sum()

    def whitened(self, scores: Scores) -> Scores:
        """The normal score of each variable's own distribution function."""
        return (scores - self.mean) / np.sqrt(self.cov.diagonal())

    def located(self, white: Scores) -> Scores:
        """The inverse of `whitened`."""
        return self.mean + np.sqrt(self.cov.diagonal()) * white

    def drawn(self, white: Scores) -> Scores:
        """Joint draws, from independent standard normal ones."""
        return self.mean + white @ np.linalg.cholesky(self.cov).T


@functools.partial(jax.jit, static_argnums=(0, 1))
def _each(method: str, k: int, dependence: Dependence, known: Array, scores: Array) -> Array:
    def one(own: Dependence, scores: Array) -> Array:
        cells = list(map(ScoreCell, known, scores))
        if method == "log_probability":
            return own.log_probability(cells)
        return getattr(own, method)(cells, k, scores[k])

    return dependence._over((), one, scores)


class DependentScores(NamedTuple):
    """Under any other copula, with the methods of `NormalScores`."""

    dependence: Dependence
    given: Scores  # of all the copula's variables
    known: np.ndarray
    free: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.given.shape[:-1], len(self.free)

    def _filled(self, scores: Scores) -> Scores:
        batch = np.broadcast_shapes(self.given.shape[:-1], scores.shape[:-1])
        whole = np.array(np.broadcast_to(self.given, (*batch, self.given.shape[-1])))
        whole[..., self.free] = scores
        return whole

    def _apply(self, method: str, k: int, known: np.ndarray, whole: Scores) -> np.ndarray:
        size, result = whole.shape[-1], np.array(whole[..., k])
        if count := result.size:
            flat = np.where(np.isfinite(whole), whole, 0.0)
            blocks, mask = (
                np.resize(flat, (-(-count // _BLOCK), _BLOCK, size)),
                np.isin(range(size), known),
            )
            with programs.precision(np.dtype(float)):
                found = [_each(method, int(k), self.dependence, mask, block) for block in blocks]
            result = np.concatenate(found)[:count].reshape(result.shape)
        return result

    def _mapped(self, method: str, k: int, known: np.ndarray, whole: Scores) -> np.ndarray:
        return np.where(
            np.isfinite(whole[..., k]), self._apply(method, k, known, whole), whole[..., k]
        )

    def log_ratio(self, scores: Scores) -> np.ndarray:
        joint = self._apply(
            "log_probability", 0, np.r_[self.known, self.free], self._filled(scores)
        )
        return joint - self._apply("log_probability", 0, self.known, self.given)

    def whitened(self, scores: Scores) -> Scores:
        whole = self._filled(scores)
        return np.stack([self._mapped("_whiten", k, self.known, whole) for k in self.free], -1)

    def located(self, white: Scores) -> Scores:
        whole = self._filled(white)
        return np.stack([self._mapped("_unwhiten", k, self.known, whole) for k in self.free], -1)

    def drawn(self, white: Scores) -> Scores:
        whole = self._filled(white)
        for j, k in enumerate(self.free):
            whole[..., k] = self._mapped("_unwhiten", k, np.r_[self.known, self.free[:j]], whole)
        return whole[..., self.free]
