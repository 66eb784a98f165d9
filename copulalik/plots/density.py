"""Densities on the page's own scale, and the heights that enclose given probabilities."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist

from copulalik._jax import programs
from copulalik.analyses.copula.numpy_copula import NumpyCopula, NumpyMarginal, numpy_copula_of
from copulalik.analyses.copula.score_laws import DependentScores
from copulalik.populations.copula import Copula
from copulalik.populations.marginals.marginal import as_marginal

DRAWS = 200_000
_NODES = 512


class Surface(NamedTuple):
    """A height (Y, X) over a grid, and its contours for rising probabilities, so falling."""

    x: np.ndarray
    y: np.ndarray
    height: np.ndarray
    levels: np.ndarray


class Exact(NamedTuple):
    """A copula with continuous marginals."""

    law: NumpyCopula

    def ends(self, k: int) -> np.ndarray:
        """The range of variable `k` that a picture should hold."""
        return self.law.scales[k].locate(np.array([-2.8, 2.8]))

    def marginal(self, k: int, at: np.ndarray, log: bool) -> np.ndarray:
        """The density of variable `k`, or of its logarithm, at evenly drawn points."""
        scale = self.law.scales[k]
        assert isinstance(scale, NumpyMarginal)
        return np.exp(scale.log_prob(at)) * (at if log else 1.0)

    def surface(
        self, pair: Sequence[int], logs: Sequence[bool], levels: Sequence[float]
    ) -> Surface:
        """On a grid of normal scores, which follows any marginal into its peaks and tails."""
        z, rho = np.linspace(-5.5, 5.5, _NODES), self.law.corr[pair[0], pair[1]]
        x, y = (self.law.scales[k].locate(z) for k in pair)
        log_mass = -(z**2 + (z[:, None] - rho * z) ** 2 / max(1 - rho**2, 1e-4)) / 2
        if (dependence := self.law.dependence) is not None:
            dependence._require_conditionals(len(self.law.scales))
            blank = np.zeros(len(self.law.scales))
            law = DependentScores(dependence, blank, np.zeros(0, int), np.array(pair))
            log_mass = law.log_ratio(np.stack(np.meshgrid(z, z), -1)) - (z**2 + z[:, None] ** 2) / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            own = [
                np.log(self.marginal(k, at, log)) + z**2 / 2
                for k, at, log in zip(pair, (x, y), logs, strict=True)
            ]
            height = np.nan_to_num(log_mass + own[0] + own[1][:, None], nan=-1e9, neginf=-1e9)
        height = np.clip(height, -1e9, 1e9)
        found = np.quantile(
            height, 1 - np.array(levels), weights=np.exp(log_mass), method="inverted_cdf"
        )
        return Surface(x, y, height, found)


class Sampled(NamedTuple):
    """Anything else, through (S, K) draws."""

    draws: np.ndarray

    def ends(self, k: int) -> np.ndarray:
        """The range of variable `k` that a picture should hold."""
        return np.quantile(self.draws[:, k], [0.003, 0.997])

    def marginal(self, k: int, at: np.ndarray, log: bool) -> np.ndarray:
        """The density of variable `k`, or of its logarithm, at evenly drawn points."""
        from scipy.ndimage import gaussian_filter  # slow to import

        at, draws = _placed(at, log), _placed(self.draws[:, k], log)
        step = at[1] - at[0]
        counts = np.histogram(draws, len(at), (at[0] - step / 2, at[-1] + step / 2))[0]
        return gaussian_filter(counts / len(draws) / step, len(at) / 100)

    def surface(
        self, pair: Sequence[int], logs: Sequence[bool], levels: Sequence[float]
    ) -> Surface:
        """A smoothed histogram. Its levels count the draws, so smoothing does not widen them."""
        from scipy.ndimage import map_coordinates

        points = np.array(
            [_placed(self.draws[:, k], log) for k, log in zip(pair, logs, strict=True)]
        )
        shown = points[:, np.isfinite(points).all(0)]
        tail = min(0.002, (1 - max(levels)) / 10)
        low, high = np.quantile(shown, [tail, 1 - tail], 1)[..., None]
        low, high = low - 0.15 * (high - low), high + 0.15 * (high - low)
        bins = 160
        step = np.where(high > low, high - low, 1.0) / bins
        index = (shown - low) / step
        counts = np.histogram2d(index[0], index[1], bins, [(0, bins)] * 2)[0]
        height = _smoothed(counts, np.clip(index, 0, bins))
        at_draws = map_coordinates(height, index - 0.5, order=1)
        at_draws = np.pad(at_draws, (0, points.shape[1] - len(at_draws)))
        axes = low + step * (np.arange(bins) + 0.5)
        x, y = (np.exp(axis) if log else axis for axis, log in zip(axes, logs, strict=True))
        return Surface(x, y, height.T, np.quantile(at_draws, 1 - np.array(levels)))


def _smoothed(counts: np.ndarray, index: np.ndarray) -> np.ndarray:
    """With a kernel shaped like the draws, so that a thin ridge stays thin."""
    from scipy.signal import fftconvolve  # slow to import

    cov = 2 * np.cov(index) * index.shape[1] ** (-1 / 3) + 0.25 * np.eye(2)
    offsets = np.stack(np.meshgrid(*[np.arange(-40, 41)] * 2, indexing="ij"), -1)
    kernel = np.exp(-0.5 * (offsets @ np.linalg.inv(cov) * offsets).sum(-1))
    return np.maximum(fftconvolve(counts, kernel / kernel.sum(), "same"), 0.0)


def _placed(x: np.ndarray, log: bool) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(x, 0.0)) if log else x


def of_law(law: NumpyCopula) -> Exact | Sampled:
    """The density of a copula. Empirical marginals have none, so they are sampled."""
    if law.has_atoms:
        assert law.population is not None
        return of_population(law.population)
    if all(isinstance(scale, NumpyMarginal) for scale in law.scales):
        return Exact(law)
    size, rng = len(law.corr), np.random.default_rng(0)
    return Sampled(law.values(rng.multivariate_normal(np.zeros(size), law.corr, DRAWS // 4)))


def of_population(population: dist.Distribution) -> Exact | Sampled:
    """The density of a population. One that differs by row is pooled over the rows."""
    if not isinstance(population, dist.Distribution):
        raise TypeError(f"A population is a NumPyro distribution, not {type(population).__name__}.")
    with programs.precision(np.dtype(float)):
        joint = population if population.event_shape else Copula([population])
        plain = isinstance(joint, Copula) and not joint.batch_shape
        if plain and not any(as_marginal(m).has_atoms for m in joint.marginals):
            return Exact(numpy_copula_of(joint))
        count = -(-DRAWS // int(np.prod(population.batch_shape)))
        draws = jax.jit(partial(population.sample, sample_shape=(count,)))(jax.random.key(0))
    return Sampled(np.asarray(draws, float).reshape(-1, *joint.event_shape))
