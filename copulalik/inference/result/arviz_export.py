"""Hand draws, and the log likelihood of each row under each draw, to ArviZ."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from copulalik.data.problems import extra
from copulalik.inference.model import sites
from copulalik.inference.planning.planner import as_fitted
from copulalik.inference.result.fit import Fit

if TYPE_CHECKING:
    from arviz import InferenceData
    from xarray import DataArray, DataTree

Coordinates = dict[str, np.ndarray | list[str]]  # the ticks of each axis


def pointwise(fit: Fit) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """By data site, (chains, draws, rows) log likelihoods and the numbers of those rows.

    Empty, weightless and masked rows are left out: their constant 0 would upset the diagnostics.
    Rows that are tied together count as one, so that cross-validation leaves out whole groups.
    """
    if parts := fit._parts():
        return _of_parts(fit, [pointwise(part) for part in parts.values()])
    problem, points = as_fitted(fit), fit.point_draws
    assert points is not None

    def terms(z: Array, arrays: list[Array]) -> dict[str, tuple[Array, Array]]:
        found = {}
        for name, site in problem.run(z, arrays).data_sites().items():
            if isinstance(site["fn"], dist.Unit) and not site["fn"].batch_shape:
                raise ValueError(
                    f"The factor {name!r} is one number, so it cannot be shared among the rows. "
                    "If it is a prior, end its name in '_prior'. Or pass log_likelihood=False."
                )
            rows = site["fn"].log_prob(site["value"])
            rows = rows if site["scale"] is None else site["scale"] * rows
            found[name] = (
                rows.ravel(),
                jnp.broadcast_to(sites.independent(site), rows.shape).ravel(),
            )
        return found

    def chain(z: Array, arrays: list[Array]) -> dict[str, tuple[Array, Array]]:
        found = jax.lax.map(lambda z: terms(z, arrays), z)
        return {name: (rows, used[0]) for name, (rows, used) in found.items()}

    points = points.astype(problem.dtype)
    program = problem.program(("pointwise", points.shape[1]), chain, points[0])
    chains = [jax.device_get(program(z)) for z in points]
    return {
        name: (np.stack([found[name][0][:, used] for found in chains]), np.flatnonzero(used))
        for name, (_, used) in chains[0].items()
        if used.any()
    }


def _of_parts(
    fit: Any, each: list[dict[str, tuple[np.ndarray, np.ndarray]]]
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The rows of a fit's categories, back in the order of its table."""
    entries, found = fit.data.labels[fit.by], {}
    for name in each[0]:
        pairs = zip(fit._parts(), each, strict=True)
        rows = np.concatenate([np.flatnonzero(entries == key)[own[name][1]] for key, own in pairs])
        order = np.argsort(rows)
        found[name] = np.concatenate([own[name][0] for own in each], -1)[..., order], rows[order]
    return found


def observations(fit: Fit) -> dict[str, tuple[np.ndarray, Coordinates]]:
    """By data site, the values in the same rows, and their axes. A limit or a gap is NaN."""
    problem, point = fit._fitted()
    with problem.precision():
        found = {}
        for name, site in problem.run(point).data_sites().items():
            used, event = np.asarray(sites.independent(site)), site["fn"].event_shape
            if isinstance(site["fn"], dist.Unit) or not used.any():
                continue
            values = np.broadcast_to(site["value"], used.shape + event)[used]
            axes: Coordinates = {f"{name}_row": np.flatnonzero(used)}
            if (table := sites.observed_in(site["fn"])) is None or len(event) > 1:
                axes |= {f"{name}_dim_{k}": np.arange(size) for k, size in enumerate(event)}
            elif event == (1,):
                values = values[:, 0]
            else:
                axes[f"{name}_variable"] = list(table.data.names)
            found[name] = values, axes
    return found


def _legal(name: str) -> str:
    """xarray's trees and netCDF files read a slash as a path, so a look-alike replaces it."""
    return name.replace("/", "\N{DIVISION SLASH}")


def to_arviz(
    fit: Fit, log_likelihood: bool | dict[str, tuple[np.ndarray, np.ndarray]]
) -> "InferenceData | DataTree":
    """The groups "posterior", "log_likelihood", "observed_data" and, for NUTS, "sample_stats".

    `log_likelihood` may hold the terms to use, in the form that `pointwise` gives.
    """
    if not fit.draws:
        raise ValueError('ArviZ needs draws, and this fit has none. Fit with inference="nuts".')
    arviz, xarray = (extra(name, "to_arviz") for name in ("arviz", "xarray"))
    chains, draws = next(iter(fit.draws.values())).shape[:2]
    lead: Coordinates = {"chain": np.arange(chains), "draw": np.arange(draws)}

    def variable(array: np.ndarray, axes: Coordinates, first: Coordinates = lead) -> "DataArray":
        coords = first | {_legal(axis): ticks for axis, ticks in axes.items()}
        return xarray.DataArray(array, coords, list(coords))

    groups: dict[str, dict[str, DataArray]] = {"posterior": {}}
    for name, array in fit.draws.items():
        named = zip(fit._ticks(name), array.shape[2:], strict=True)
        ticks = [list(names) if names else np.arange(size) for names, size in named]
        axes = {f"{name}_dim_{axis}": tick for axis, tick in enumerate(ticks)}
        groups["posterior"][_legal(name)] = variable(array, axes)
    if fit.diverging is not None:
        stats = {"diverging": fit.diverging, **fit.sample_stats}
        groups["sample_stats"] = {name: variable(array, {}) for name, array in stats.items()}
    if fit.problem is not None:
        groups["observed_data"] = {
            _legal(name): variable(values, axes, {})
            for name, (values, axes) in observations(fit).items()
        }
    if log_likelihood and fit.inference != "abc":  # which has no likelihood
        terms = log_likelihood if isinstance(log_likelihood, dict) else pointwise(fit)
        groups["log_likelihood"] = {
            _legal(name): variable(rows, {f"{name}_row": numbers})
            for name, (rows, numbers) in terms.items()
        }
    attrs = {"inference_library": "copulalik"}
    datasets = {name: xarray.Dataset(group, attrs=attrs) for name, group in groups.items() if group}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)
