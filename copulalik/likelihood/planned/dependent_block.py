"""Place the nodes of some rows under a copula that is not Gaussian.

No formula gives a variable's cavity. So the cavities start from independence, and are corrected
until each variable's rule has the mean and the variance that the copula gives it at the nodes.
"""

from collections.abc import Sequence

import numpy as np

from copulalik.likelihood.forms.base import Form
from copulalik.likelihood.planned import probes
from copulalik.likelihood.planned.block import CopulaBlock, PlacedNodes
from copulalik.likelihood.planned.grid import Cavity
from copulalik.likelihood.planned.nodes import UnplannableError, copula_of, rule_size

_MOST_SWEEPS = 8
_MOST_CHANGE = 4.0  # of a precision in one sweep: the nodes may yet be too far apart to tell it
_ROUGH, _NARROWING = 0.03, 0.8  # a ripple, and the share by which its rows gain precision
_WIDEST = 4.0  # variance of a cavity
_MOST_ERROR = 0.02  # of a block of rows, as the ripple foretells it


class DependentBlock(CopulaBlock):
    """Some rows of a `DependentForm`."""

    def _score_covariance(self) -> np.ndarray:
        return self._corr

    def _propagate(self) -> list[Cavity]:
        size, rng = len(self.columns), np.random.default_rng(0)
        present, probe = np.asarray(self.law.present), probes.moments_probe(self.table)
        # One size for every accuracy, so that the probe compiles once.
        self._probed = rule_size(copula_of(self.form, self.table), self.table, 1).points
        self._corr = np.broadcast_to(np.eye(size), (self.rows, size, size))
        precision, pull = np.ones((self.rows, size)), np.zeros((self.rows, size))
        cavities = [Cavity(*pair) for pair in zip(pull.T, precision.T, strict=True)]
        for _ in range(_MOST_SWEEPS):
            own = np.stack([self._moments(i, cavity) for i, cavity in enumerate(cavities)], -1)
            nodes = self._nodes(self._widened(cavities, ()), self._probed, rng)[0]
            mean, cov, self._ripple = probe(self.form, nodes)
            known = np.isfinite(cov).all((1, 2))
            if not known.any():
                raise UnplannableError("the population is not valid at these parameters")
            mean, cov = np.nan_to_num(mean), np.nan_to_num(cov)
            pilot = np.maximum(own[1], 1e-20)
            variance = np.maximum(np.diagonal(cov, 0, 1, 2), pilot / _MOST_CHANGE)
            least = np.maximum(precision / _MOST_CHANGE, 1 / _WIDEST)
            wanted = np.clip(precision + 1 / variance - 1 / pilot, least, _MOST_CHANGE * precision)
            used = present & known[:, None]
            change, shift = used * (wanted - precision), used * (mean - own[0])
            precision, pull = precision + change, pull + shift / pilot + change * mean
            cavities = [Cavity(b / a, 1 / a) for a, b in zip(precision.T, pull.T, strict=True)]
            self._corr = _blended(cov, self._corr, np.sqrt(pilot))
            if (shift**2 / pilot + (change * pilot) ** 2).max() < 0.1:
                break
        # Where the nodes miss a ridge, some of their far reach is given up for closer spacing.
        if not self.size.sampled and (rough := present & (self._ripple > _ROUGH)[:, None]).any():
            added = rough * _NARROWING / pilot
            precision, pull = precision + added, pull + added * mean
            cavities = [Cavity(b / a, 1 / a) for a, b in zip(precision.T, pull.T, strict=True)]
            nodes = self._nodes(self._widened(cavities, ()), self._probed, rng)[0]
            self._ripple = probe(self.form, nodes)[2]
        return cavities

    def placed(self, nearby: Sequence[Form], rng: np.random.Generator) -> PlacedNodes:
        nodes = self._nodes(self._widened(self._propagate(), nearby), self.size.points, rng)[0]
        # The ripple is the error of a rule with half the nodes. This law follows measured errors.
        errors = 0.4 * np.nan_to_num(self._ripple) ** (2 * self.size.points / self._probed)
        return PlacedNodes(nodes, not self.size.sampled and errors @ errors > _MOST_ERROR**2)


def _blended(cov: np.ndarray, corr: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The correlation of `cov`, or the earlier one where few points have counted."""
    cov = cov + 0.1 * corr * spread[:, None] * spread[..., None]
    spread = np.sqrt(np.diagonal(cov, 0, 1, 2))
    return cov / spread[:, None] / spread[..., None]
