"""Which variable plays which part in a regression, in what units, and where its fit starts."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpyro.distributions import Distribution

from copulalik.analyses.default_priors import Column
from copulalik.analyses.informative import informative, marks
from copulalik.data import Measurements

PER_COMPONENT = ("x_weight", "x_mean", "x_scale", "x_corr")


class RegressionDesign(NamedTuple):
    """X predictors, of which P are latent and Z exact; Q responses; K components."""

    x: str | tuple[str, ...]  # a lone name gives its parameters no axis
    y: str | tuple[str, ...]
    latent: tuple[int, ...]  # positions among the predictors
    components: int
    predictors: Distribution | None  # of the latent ones, if it is given and not fitted
    kelly: bool
    hierarchical: bool
    student: bool
    outliers: bool

    @property
    def names(self) -> tuple[str, ...]:
        """The predictors, then the responses."""
        return (*as_names(self.x), *as_names(self.y))

    @property
    def exact(self) -> list[int]:
        return [k for k in range(len(as_names(self.x))) if k not in self.latent]

    @property
    def modelled(self) -> list[int]:
        """The positions of the variables that have a distribution."""
        return [*self.latent, *range(len(as_names(self.x)), len(self.names))]

    def axes(self) -> dict[str, str]:
        """Each parameter's axes, as letters."""
        _, q, p, z, k = self._sizes().values()
        axes = {"intercept": "Q", "slope": "QX", "scatter": "Q"}
        axes |= {"scatter_corr": "QQ"} if q > 1 else {}
        axes |= {"df": ""} if self.student else {}
        if self.outliers:
            axes |= {"outlier_fraction": "", "outlier_mean": "Q", "outlier_scatter": "Q"}
        if p and self.predictors is None:
            axes |= {"x_weight": "K"} if k > 1 else {}
            axes |= {"x_mean": "KP", "x_scale": "KP"}
            axes |= {"x_corr": "KPP"} if p > 1 else {}
            axes |= {"x_slope": "PZ"} if z else {}
        return axes

    def _sizes(self) -> dict[str, int]:
        counts = as_names(self.x), as_names(self.y), self.latent, self.exact, range(self.components)
        return dict(zip("XQPZK", map(len, counts), strict=True))

    def full_shape(self, axes: str) -> tuple[int, ...]:
        return tuple(self._sizes()[axis] for axis in axes)

    def shown_axes(self, axes: str) -> str:
        """The axes that the user sees."""
        kept = {axis: size > 1 for axis, size in self._sizes().items()}
        kept.update(X=not isinstance(self.x, str), Q=not isinstance(self.y, str))
        return "".join(axis for axis in axes if kept[axis])

    def shape(self, axes: str) -> tuple[int, ...]:
        return self.full_shape(self.shown_axes(axes))

    def site(self, name: str) -> str:
        """Components are sampled in any order under a hidden name, and reported sorted."""
        return f"_{name}" if self.components > 1 and name in PER_COMPONENT else name


class Units(NamedTuple):
    """Numbers from the data that set the coordinates of a fit. The first three are (X + Q,)."""

    centre: np.ndarray
    spread: np.ndarray
    knee: np.ndarray  # the error in which a variable's own width would be lost
    steps: np.ndarray
    exact_cov: np.ndarray  # (Z, Z)


def as_names(names: str | Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def telling_rows(data: Measurements, design: RegressionDesign, leeway: float = 1.0) -> Measurements:
    """The `informative` table, less the rows that hold nothing but exact predictors."""
    data = informative(data, leeway)
    return data[~data.missing[:, design.modelled].all(1)]


def _exact_cov(data: Measurements, design: RegressionDesign) -> np.ndarray:
    exact = data.value[:, design.exact]
    share = np.ones(len(data)) if data.weight is None else data.weight
    exact, share = exact[share > 0], share[share > 0] / share.sum()
    exact = exact - share @ exact
    return share * exact.T @ exact


def _line_through(x: np.ndarray, y: np.ndarray, robust: bool) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and a rough scatter, by least squares or by least median of squares."""
    design = np.column_stack([np.ones(len(x)), x])
    best = np.linalg.lstsq(design, y)[0]
    if not robust or len(x) < 4 * design.shape[1]:
        return best, (y - design @ best).std(0)
    rng = np.random.default_rng(0)
    some = rng.permutation(len(x))[:2000]
    subsets = rng.integers(len(x), size=(200, design.shape[1] + 1))
    lines = np.concatenate([best[None], np.linalg.pinv(design[subsets]) @ y[subsets]])
    medians = np.median(np.abs(y[some] - design[some] @ lines), 1)
    # A pile of equal limits would pass for a perfect fit.
    medians = np.where(medians > 1e-9, medians, np.inf)
    chosen = np.argmin(medians.sum(1))
    return lines[chosen], np.minimum(1.5 * medians[chosen], 1.0)


def first_look(data: Measurements, design: RegressionDesign) -> tuple[Units, dict[str, np.ndarray]]:
    """The units, and a starting value of full shape for every parameter."""
    exact_cov, data = _exact_cov(data, design), telling_rows(data, design)
    points = marks(data.value, data.lower, data.upper)
    size, latent = len(as_names(design.x)), list(design.latent)
    centre = np.nanmean(points, 0)
    spread = np.array([Column.of(data, k).spread for k in range(len(data.names))])
    scores = np.nan_to_num((points - centre) / spread)
    errors = np.where(data.missing, 0.0, data.error) / spread
    full = ~data.missing.any(1)
    full |= full.sum() < size + 3
    line, scatter = _line_through(
        scores[full, :size], scores[full, size:], design.student or design.outliers
    )
    slope = line[1:].T * spread[size:, None] / spread[:size]
    errors[:, size:] = np.hypot(errors[:, size:], np.sqrt(errors[:, :size] ** 2 @ line[1:] ** 2))
    scatter = np.maximum(0.8 * scatter, np.maximum(0.3 * np.median(errors[:, size:], 0), 1e-9))
    knee = np.maximum(np.quantile(errors[full], 0.1, 0), 0.01 * np.r_[np.ones(size), scatter])
    steps = np.asarray(3 * len(data) ** 0.25)
    units = Units(centre, spread, knee * spread, steps, exact_cov)

    own, count = scores[:, latent], design.components
    groups = np.array_split(own[np.argsort(own[:, :1].sum(1))], count)
    groups = [group if len(group) else own for group in groups]
    start = {
        "intercept": centre[size:] + line[0] * spread[size:] - slope @ centre[:size],
        "slope": slope,
        "scatter": scatter * spread[size:],
        "scatter_corr": np.eye(len(scatter)),
        "df": np.asarray(5.0),
        "outlier_fraction": np.asarray(0.1),
        "outlier_mean": centre[size:],
        "outlier_scatter": 2 * spread[size:],
        "x_weight": np.full(count, 1 / count),
        "x_mean": centre[latent] + spread[latent] * [0.8 * g.mean(0) for g in groups],
        "x_scale": spread[latent] * np.maximum([0.9 * g.std(0) for g in groups], 0.3),
        "x_corr": np.tile(np.eye(len(latent)), (count, 1, 1)),
        "x_slope": np.zeros((len(latent), len(design.exact))),
    }
    return units, {name: start[name] for name in design.axes()}
