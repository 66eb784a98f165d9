"""Fit a mixture of normals to a table with errors, limits and gaps (Bovy, Hogg & Roweis 2011)."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from copulalik.analyses import selection_options
from copulalik.analyses.copula.checks import check_columns
from copulalik.analyses.mixture.collapse import collapses
from copulalik.analyses.mixture.model import Normals, mixture_model
from copulalik.analyses.mixture.starts import Points
from copulalik.data import DataError, Measurements, read
from copulalik.data.arrays import floats
from copulalik.data.inputs import Source
from copulalik.inference.assessing.simulating import with_cells
from copulalik.inference.errors import sandwich
from copulalik.inference.nuts.driver import nuts
from copulalik.inference.optimise.driver import map_estimate, mle
from copulalik.inference.progress import shown
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Fit, FitWarning
from copulalik.likelihood.cells.counts import as_estimates
from copulalik.likelihood.cells.noise import NoiseOption, with_noise
from copulalik.selection.base import SelectionOption

INFERENCE: dict[str, Callable[..., Fit]] = {"mle": mle, "map": map_estimate, "nuts": nuts}
_MOST_COMPONENTS = 10
_MANY_ROWS = 5000  # from which a first guess is good, and a search is costly


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MixtureFit(Fit):
    """The result of `fit_mixture`. `membership` and `true_values` tell of each row.

    Attributes:
        data: the table that was fitted.
        bic_by_components: the BIC of each number of components that was compared.
        collapsed: the components that hold too few rows, or have no width in some direction.
    """

    data: Measurements
    bic_by_components: dict[int, float] = field(default_factory=dict)
    collapsed: tuple[int, ...] = ()

    @property
    def components(self) -> int:
        """The number of components."""
        return len(self.params["weight"])

    def _simpler(self, changes: Mapping[str, Any]) -> Fit | None:
        if not {*changes} <= {"components"}:
            return None
        return self._again(self.data, changes.get("components", self.components))

    def _on_mocks(self, mocks: Mapping[str, Measurements]) -> Fit:
        (mock,) = mocks.values()
        return self._again(with_cells(self.data, mock), self.components)

    def _again(self, data: Measurements, components: int) -> Fit:
        likelihood = self._fitted()[0].arguments[0][-1]
        return fit_mixture(data, components, check_accuracy=False, errors="hessian", **likelihood)


def fit_mixture(
    data: "Measurements | Source",
    components: int | str | Sequence[int] = "bic",
    *,
    inference: str = "mle",
    init: Mapping[str, ArrayLike] | None = None,
    starts: int | None = None,
    method: str = "auto",
    noise: NoiseOption = None,
    selection: SelectionOption | None = None,
    accuracy: int = 1,
    **options: Any,
) -> MixtureFit:
    """Fit the true values with a mixture of multivariate normals: extreme deconvolution.

    The parameters are "weight" (C,), "mean" (C, K) and "cov" (C, K, K). The components are in the
    order of their means in the first variable.

    Args:
        data: `Measurements`, or anything that `read` takes.
        components: their number, or a list of numbers to choose from by BIC. "bic" adds components,
            up to 10, until BIC rises.
        inference: "mle", "map" or "nuts". The sampler starts from the maximum.
        init: "mean", and optionally "weight" and "cov", from which to start.
        starts: how many different first guesses to maximise from. The default is 3, or 1 from
            5,000 rows on.
        method, noise, selection, accuracy: as in `log_likelihood`.
        **options: those of `mle` or `nuts`, such as `seed`, `draws` or `errors`.
    """
    if not isinstance(inference, str) or inference not in INFERENCE:
        raise ValueError(f"inference={inference!r} is unknown. Choose from {list(INFERENCE)}.")
    sandwich.require_known(options.get("errors"), inference)
    data, laws = with_noise(data if isinstance(data, Measurements) else read(data), noise)
    rough, rng = as_estimates(data, laws), np.random.default_rng(options.get("seed", 0))
    check_columns(rough, ("normal",) * len(data.names), (), False)
    counts, points = _candidates(components, data, bool(init)), Points.of(rough, rng)
    starts = (3 if len(data) < _MANY_ROWS else 1) if starts is None else starts
    checks.require_counts(1, starts=starts)
    likelihood = {"method": method, "noise": noise, "accuracy": accuracy}
    if selection is not None:
        likelihood["selection"] = selection_options.checked(selection, data, noise)
    shared: dict[str, Any] = {
        key: options[key] for key in ("dtype", "devices", "planned") if key in options
    }

    def run(name: str, start: Normals, **options: Any) -> Fit:
        arguments = data, len(start.weight), points.centre, points.spread, likelihood
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            return INFERENCE[name](
                mixture_model, *arguments, init=start.sites(points.spread), **options
            )

    def maximum(count: int) -> Fit:
        guesses = [_given(init, count, points)] if init else points.starts(count, starts, rng)
        own = options if inference == "mle" else shared
        return max(
            (run("mle", guess, **own) for guess in guesses), key=lambda fit: _height(fit, data)
        )

    fits: dict[int, Fit] = {}
    scores: dict[int, float] = {}
    with shown("Fitting", options.get("progress", True)):
        for count in counts:
            fit = fits[count] = maximum(count)
            scores[count] = (fit.bic or np.inf) if _height(fit, data)[0] else np.inf
            if isinstance(components, str) and scores[count] > scores.get(count - 1, np.inf):
                break
    fit = fits[count := min(scores, key=lambda count: scores[count])]
    found = Normals(*(fit.params[name] for name in Normals._fields))
    if fit.point is not None and (inference != "mle" or (np.diff(found.mean[:, 0]) < 0).any()):
        monitor = {"monitor": list(Normals._fields), "starts": 1} if inference == "nuts" else {}
        fit = run(inference, found.ordered(), **monitor | options)
    return _finished(fit, data, scores if len(scores) > 1 else {}, isinstance(components, str))


def _candidates(components: object, data: Measurements, has_init: bool) -> list[int]:
    size = len(data.names)
    rows = int(np.sum(~data.missing.all(1) & (True if data.weight is None else data.weight > 0)))
    room = rows // (size + 1)
    if isinstance(components, str):
        if components != "bic":
            raise ValueError(
                f'components={components!r} is unknown. Give a number, a list or "bic".'
            )
        counts = list(range(1, max(min(_MOST_COMPONENTS, room), 1) + 1))
    else:
        several = isinstance(components, list | tuple | range | np.ndarray)
        counts = list(components) if several else [components]  # type: ignore[call-overload, list-item]
        for count in counts or [None]:
            checks.require_counts(1, components=count)
    if max(counts) > room:
        raise DataError(
            f"There are too few rows: {max(counts)} components in {size} variables need "
            f"{max(counts) * (size + 1)}, and the table has {rows}."
        )
    if has_init and len(counts) > 1:
        raise ValueError("init is for one number of components. Give that number as components=.")
    return sorted(set(map(int, counts)))


def _given(init: Mapping[str, ArrayLike], count: int, points: Points) -> Normals:
    size = len(points.spread)
    shapes = {"weight": (count,), "mean": (count, size), "cov": (count, size, size)}
    if "mean" not in init or not set(init) <= set(shapes):
        raise ValueError('init takes "mean", and optionally "weight" and "cov".')
    values = {
        "weight": np.ones(count),
        "cov": np.tile(np.diag(points.spread**2) / count, (count, 1, 1)),
    }
    for name, given in init.items():
        values[name] = value = floats(given, f"init[{name!r}]")
        if value.shape != shapes[name] or not np.isfinite(value).all():
            raise ValueError(f"init[{name!r}] must be finite numbers of shape {shapes[name]}.")
    if not ((values["weight"] > 0).all() and (np.linalg.eigvalsh(values["cov"]) > 0).all()):
        raise ValueError("init needs positive weights and positive definite covariances.")
    return Normals(**values)


def _height(fit: Fit, data: Measurements) -> tuple[bool, float]:
    """Whether the likelihood is a bounded one, and its value."""
    bounded = not any(collapse.unbounded for collapse in collapses(fit, data))
    return bounded and fit.point is not None, float(np.nan_to_num(fit.log_likelihood, nan=-np.inf))


def _finished(
    fit: Fit, data: Measurements, scores: dict[int, float], open_ended: bool
) -> MixtureFit:
    count, found = len(fit.params["weight"]), collapses(fit, data)
    notes, doubts = list(fit.notes), [*(collapse.message for collapse in found), *fit.warnings]
    if scores:
        table = ", ".join(f"{score:.1f} with {k}" for k, score in scores.items())
        notes.append(f"BIC chose {count} component{'s' * (count > 1)}: {table}.")
    if open_ended and count == _MOST_COMPONENTS:
        doubts.append(f"BIC still fell at {count} components. Give a list with more.")
    checks.finish(fit.replace(warnings=tuple(doubts)), check_accuracy=False)
    return fit.extended(
        MixtureFit,
        params={name: fit.params[name] for name in Normals._fields},
        converged=fit.converged and not found,
        title=f"{', '.join(data.names)} ~ a mixture of {count} normal{'s' * (count > 1)}",
        # With as many components as variables, a name could be taken for a component's.
        labels={} if count == len(data.names) else dict.fromkeys(("mean", "cov"), data.names),
        notes=tuple(notes),
        warnings=tuple(doubts),
        data=data,
        bic_by_components=scores,
        collapsed=tuple(collapse.component for collapse in found),
    )
