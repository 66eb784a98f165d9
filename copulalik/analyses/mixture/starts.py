"""Where a mixture's search begins: plain EM on the cells' marks, from several seeds."""

from typing import NamedTuple

import numpy as np

from copulalik.analyses.default_priors import Column
from copulalik.analyses.informative import informative, marks
from copulalik.analyses.mixture.model import Normals
from copulalik.data import Measurements

_MOST_ROWS, _SEEDS, _STEPS = 2000, 8, 20


class Points(NamedTuple):
    """A table's rows as points, in units of each variable's spread."""

    centre: np.ndarray
    spread: np.ndarray
    points: np.ndarray
    variances: np.ndarray  # of their errors
    weights: np.ndarray

    @staticmethod
    def of(data: Measurements, rng: np.random.Generator) -> "Points":
        data = informative(data)
        spread = np.array([Column.of(data, k).spread for k in range(len(data.names))])
        points = marks(data.value, data.lower, data.upper)
        centre, gaps = np.nanmean(points, 0), data.missing
        # Gaps that are filled with the centre would pile up there, and pass for a component.
        whole = ~gaps.any(1)
        rows = np.flatnonzero(whole if whole.sum() > max(50, len(whole) / 10) else ~gaps.all(1))
        rows = rng.permutation(rows)[:_MOST_ROWS]
        points = (points[rows] - centre) / spread
        points = np.where(gaps[rows], rng.normal(size=points.shape), points)
        # So would equal limits, which are therefore spread over the side that they allow.
        side = np.isfinite(data.lower[rows]) * 1 - np.isfinite(data.upper[rows])
        points += 0.5 * side * np.abs(rng.normal(size=points.shape))
        weights = np.ones(len(rows)) if data.weight is None else data.weight[rows]
        variances = np.where(gaps[rows], 0.0, data.error[rows] / spread) ** 2
        return Points(centre, spread, points, variances, weights / weights.sum())

    def _seeded(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(C, N) shares, by the nearest of centres that are drawn far apart (k-means++)."""
        chances, distances = self.weights, []
        for _ in range(count):
            centre = self.points[rng.choice(len(chances), p=chances / chances.sum())]
            distances.append(((self.points - centre) ** 2).sum(1))
            chances = self.weights * (np.min(distances, 0) + 1e-12)
        return np.argmin(distances, 0) == np.arange(count)[:, None]

    def _climbed(self, shares: np.ndarray) -> tuple[float, Normals]:
        rows, size = self.points.shape
        products = (self.points[:, :, None] * self.points[:, None]).reshape(rows, -1)
        for _ in range(_STEPS if len(shares) > 1 else 1):
            shares = (shares + 1e-9) * self.weights
            weight = shares.sum(1)
            shares /= weight[:, None]
            mean = shares @ self.points
            cov = (shares @ products).reshape(-1, size, size) - mean[:, :, None] * mean[:, None]
            # As if each held one more row from afar, so that none shrinks onto a few points.
            cov += (0.1 / (1 + rows * weight))[:, None, None] * np.eye(size)
            noise, precision = shares @ self.variances, np.linalg.inv(cov)
            pull = np.vecdot(precision, mean[:, None])
            level = np.log(weight) - (np.linalg.slogdet(cov)[1] + np.vecdot(pull, mean)) / 2
            terms = pull @ self.points.T - precision.reshape(len(mean), -1) @ products.T / 2
            terms += level[:, None]
            shares = np.exp(terms - (peak := terms.max(0)))
            shares /= (total := shares.sum(0))
        # The errors are taken out, but a fifth of the variance stays in every direction.
        root = np.linalg.cholesky(cov)
        white = np.linalg.inv(root)
        errors, axes = np.linalg.eigh(white * noise[:, None] @ white.mT)
        root = root @ axes * np.sqrt(np.maximum(1 - errors, 0.2))[:, None] * self.spread[:, None]
        normals = Normals(weight / weight.sum(), self.centre + self.spread * mean, root @ root.mT)
        return float(self.weights @ (peak + np.log(total))), normals.ordered()

    def starts(self, count: int, most: int, rng: np.random.Generator) -> list[Normals]:
        """Up to `most` different mixtures of `count` components, the likeliest first."""
        seeds = max(_SEEDS, 2 * most) if count > 1 else 1
        found = [self._climbed(self._seeded(count, rng)) for _ in range(seeds)]
        kept: list[Normals] = []
        for _, one in sorted(found, key=lambda pair: -pair[0]):
            gaps = (np.abs((one.mean[:, None] - other.mean) / self.spread).max(2) for other in kept)
            if all(max(gap.min(0).max(), gap.min(1).max()) > 0.2 for gap in gaps):
                kept.append(one)
        return kept[:most]
