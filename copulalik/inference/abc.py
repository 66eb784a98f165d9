"""Rejection ABC for any NumPyro model that can simulate its data (Tay 2018, §3.4)."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree
from numpy.typing import ArrayLike
from numpyro import handlers
from numpyro.primitives import Messenger

from copulalik._jax import programs
from copulalik.data.problems import listed
from copulalik.inference.model import sites
from copulalik.inference.result import checks
from copulalik.inference.result.diagnostics import ESS_LIMIT, posterior_fit
from copulalik.inference.result.fit import Fit
from copulalik.numerics.masks import as_numpy_masked

_BATCH_NUMBERS = 2**21  # numbers simulated in one batch


class _Simulate(Messenger):
    """Draw each data site afresh, and keep what was observed there."""

    def __init__(self, model: Callable[..., object], given: Mapping[str, ArrayLike]) -> None:
        super().__init__(model)
        self.given = given
        self.simulated: dict[str, Array] = {}
        self.observed: dict[str, Array] = {}
        self.parameters: dict[str, Array] = {}
        self.continuous: list[str] = []

    def process_message(self, msg: sites.Site) -> None:
        if msg["type"] != "sample":
            return
        name, fn = msg["name"], msg["fn"]
        if isinstance(fn, dist.Unit | dist.ImproperUniform) or msg["scale"] is not None:
            raise ValueError(
                f"Site {name!r} is a factor, scaled or improper, so it cannot be simulated. Write "
                "the model with proper priors and plain sample(...) statements."
            )
        table = sites.observed_in(fn)
        if table is not None and table.data.weight is not None:
            raise ValueError(f"The rows of {name!r} have weights, which cannot be simulated.")
        if (value := self.given.get(name, msg["value"])) is None:
            while isinstance(fn, dist.ExpandedDistribution | dist.Independent):
                fn = fn.base_dist
            if isinstance(fn, dist.MaskedDistribution) and fn._mask is False:
                raise ValueError(f"The prior of {name!r} is masked, so it cannot be simulated.")
            return
        self.observed[name] = value = jnp.asarray(as_numpy_masked(value))
        # The likelihood of such a site would broadcast over the observations.
        msg["fn"] = fn.expand(jnp.broadcast_shapes(fn.batch_shape, _batch_shape(value, fn)))
        msg["value"], msg["is_observed"] = None, False

    def postprocess_message(self, msg: sites.Site) -> None:
        if msg["type"] not in ("sample", "deterministic"):
            return
        name, value, fn = msg["name"], jnp.asarray(msg["value"]), msg.get("fn")
        if name in self.given and fn is None:
            self.observed[name] = jnp.asarray(as_numpy_masked(self.given[name]))
        if name not in self.observed:
            self.parameters[name] = value
            return
        if not _broadcasts(self.observed[name].shape, value.shape):
            raise ValueError(
                f"Site {name!r} has shape {value.shape}, but what was observed there has "
                f"{self.observed[name].shape}."
            )
        self.observed[name] = jnp.broadcast_to(self.observed[name], value.shape)
        self.continuous += [name] * (fn is not None and not fn.support.is_discrete)
        while isinstance(fn, dist.ExpandedDistribution | dist.MaskedDistribution):
            mask = jnp.asarray(getattr(fn, "_mask", True))[(..., *[None] * fn.event_dim)]
            value, fn = jnp.where(mask, value, self.observed[name]), fn.base_dist
        self.simulated[name] = value


def _batch_shape(value: Array, fn: dist.Distribution) -> tuple[int, ...]:
    return value.shape[: max(value.ndim - fn.event_dim, 0)]


def _broadcasts(shape: tuple[int, ...], into: tuple[int, ...]) -> bool:
    return len(shape) <= len(into) and all(
        a in (1, b) for a, b in zip(shape[::-1], into[::-1], strict=False)
    )


def _euclidean(simulated: PyTree, observed: PyTree) -> Array:
    """A NaN, which stands for a limit or a gap, is at no distance from another NaN only."""
    first, second = (ravel_pytree(jax.tree.map(_float, x))[0] for x in (simulated, observed))
    return jnp.linalg.norm(jnp.where(jnp.isnan(first) & jnp.isnan(second), 0.0, first - second))


def _float(x: PyTree) -> Array:
    return jnp.asarray(x, float)


def abc(
    model: Callable[..., object],
    *args: PyTree,
    tolerance: float = 0.0,
    distance: Callable[[PyTree, PyTree], Array] | None = None,
    summary: Callable[[PyTree], PyTree] | None = None,
    observed: Mapping[str, ArrayLike] | None = None,
    draws: int = 1000,
    max_simulations: int = 10**8,
    seed: int = 0,
    model_kwargs: Mapping[str, PyTree] | None = None,
) -> Fit:
    """Draw parameters from the prior, and keep those whose simulated data resemble the real ones.

    Parameters may be discrete. With discrete data and no tolerance, the draws are exact.

    Args:
        model: a NumPyro model with proper priors.
        args: its arguments.
        tolerance: the greatest distance that is accepted; 0 asks for an exact match.
        distance: a JAX function of the simulated and the observed summary. It is Euclidean unless
            given.
        summary: a JAX function of the data: an array, or a dict by site if there are several.
        observed: the data of sites that have no `obs=`, deterministic ones included.
        draws: how many to keep.
        max_simulations: when to give up, with a warning and fewer draws.
        seed: for the simulations.
        model_kwargs: the model's keyword arguments.
    """
    checks.require_counts(4, draws=draws, max_simulations=max_simulations)
    if not 0 <= tolerance < np.inf:
        raise ValueError(f"tolerance is {tolerance}, but must be finite and at least 0.")
    given, shapes = dict(observed or {}), {}

    def simulate(key: Array) -> tuple[Array, dict[str, Array]]:
        run = _Simulate(model, given)
        handlers.seed(run, key)(*args, **(model_kwargs or {}))
        _check(run, tolerance == 0 and summary is None and distance is None)
        shapes.update({n: a.size for n, a in (run.parameters | run.simulated).items()})
        order.extend(run.parameters)
        pair = [d if len(d) > 1 else next(iter(d.values())) for d in (run.simulated, run.observed)]
        distances = jnp.asarray((distance or _euclidean)(*map(summary or (lambda x: x), pair)))
        if distances.size != 1:
            raise ValueError(f"distance gives shape {distances.shape}, but must give one number.")
        return distances.reshape(()), run.parameters

    order: list[str] = []
    kept, found, total, undefined = [], 0, 0, 0
    with programs.precision(np.dtype(float)):
        key = jax.random.key(seed)
        jax.eval_shape(simulate, key)
        size = int(np.clip(_BATCH_NUMBERS // sum(shapes.values()), 1, min(2**15, max_simulations)))

        def batch(start: Array) -> tuple[Array, dict[str, Array]]:
            return jax.vmap(simulate)(jax.random.split(jax.random.fold_in(key, start), size))

        program = programs.compile_for(batch, np.uint32(0))
        while found < draws and total < max_simulations:
            distances, values = jax.device_get(program(np.uint32(total // size)))
            distances = distances[: max_simulations - total]
            close = np.flatnonzero(distances <= tolerance)[: draws - found]
            kept.append({name: array[close] for name, array in values.items()})
            found += len(close)
            used = close[-1] + 1 if found == draws else len(distances)
            total, undefined = total + int(used), undefined + int(np.isnan(distances[:used]).sum())
    if found < 4:
        nan = f" {undefined:,} distances were NaN." * bool(undefined)
        raise ValueError(
            f"Only {found} of {total:,} simulations were accepted.{nan} Raise tolerance= or "
            "max_simulations=, use a shorter summary=, or narrow the priors."
        )
    samples = {name: np.concatenate([part[name] for part in kept])[None] for name in order}
    return checks.finish(_result(samples, found, draws, total, undefined, tolerance))


def _check(run: _Simulate, needs_discrete: bool) -> None:
    if unknown := [name for name in run.given if name not in run.simulated]:
        raise ValueError(f"observed names {listed(unknown)}, which the model does not have.")
    if not run.simulated:
        raise ValueError("The model observes nothing. Use sample(..., obs=...), or pass observed=.")
    if not run.parameters:
        raise ValueError("The model has no parameter to sample. Give one a prior.")
    if needs_discrete and run.continuous:
        raise ValueError(
            f"{listed(run.continuous)} is continuous, so it never matches exactly. Give a "
            "tolerance=, and for more than a few numbers a summary=."
        )


def _result(
    samples: dict[str, np.ndarray], found: int, draws: int, total: int, nan: int, tolerance: float
) -> Fit:
    faults = []
    if found < draws:
        faults.append(
            f"Only {found} of the {draws} draws were found in {total:,} simulations. Raise "
            "max_simulations= or tolerance=."
        )
    rule = f"within a distance of {tolerance:g}" if tolerance else "by an exact match"
    notes = [f"{found} of {total:,} simulations were accepted, {rule}."]
    notes += [f"{nan:,} had a distance of NaN, and were rejected."] * bool(nan)
    fit = posterior_fit(
        samples,
        monitor=(),
        warnings=tuple(faults),
        converged=found >= min(draws, ESS_LIMIT),
        inference="abc",
        errors="draws",
        log_likelihood=np.nan,
        notes=tuple(notes),
    )
    # The draws are independent.
    return fit.replace(ess={name: 0 * own + found for name, own in fit.ess.items()})
