"""Photon counts as an error law."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from copulalik._jax.tracing import is_traced
from copulalik.data.fields import POSITIONS
from copulalik.data.measurements import Measurements
from copulalik.data.problems import refuse
from copulalik.numerics.logspace import as_float
from copulalik.populations.checks import concrete, entry, first


class Counts(eqx.Module):
    """The value is a Poisson count, whose mean is exposure · true + background.

    The table holds the counts themselves, and needs no errors: any that it has are not used. A
    bound includes its own number. A mean that would be negative is 0.

    Args:
        exposure: the counts expected for each unit of the true value; one, or one for each row.
        background: the counts expected without the source, likewise.
        base: if the logarithm of the source's rate is modelled, the base of that logarithm.
    """

    exposure: Array = eqx.field(converter=as_float)
    background: Array = eqx.field(converter=as_float, default=0.0)
    base: Array | None = eqx.field(
        converter=lambda x: x if x is None else as_float(x), default=None
    )

    def __check_init__(self) -> None:
        least = {"exposure": "above 0", "background": "at least 0", "base": "above 1"}
        for name, words in least.items():
            if (given := getattr(self, name)) is None or (x := concrete(given)) is None:
                continue
            valid = x >= 0 if name == "background" else x > (name == "base")
            if (bad := ~(valid & np.isfinite(x))).any():
                raise ValueError(
                    f"{entry(name, first(bad))} is {x[first(bad)]:g}, but must be finite and "
                    f"{words}. For a row that was not observed, give a gap and any valid number."
                )

    def __call__(self, true: Array, error: Array) -> dist.Distribution:
        limits = jnp.finfo(true.dtype)
        if self.base is not None:
            true = jnp.exp(jnp.minimum(true * jnp.log(self.base), 0.3 * np.log(limits.max)))
        mean = self.exposure * true + self.background
        return dist.Poisson(jnp.where(mean > limits.tiny**0.5, mean, limits.tiny**0.5))

    def _true_near(self, count: Array, scores: Array | np.ndarray) -> Array:
        """The true values at which a count lies about these normal scores below its mean."""
        root = jnp.sqrt(jnp.maximum(count, 0.0) + 0.5)
        net = jnp.maximum(root + scores / 2, 0.0) ** 2 - self.background
        if self.base is None:
            return net / self.exposure
        return jnp.log(jnp.maximum(net, 0.03 * root) / self.exposure) / jnp.log(self.base)


def with_counts(data: Measurements, noises: Sequence[object]) -> Measurements:
    """The table with an error of √count on each count, by which the kernels know it as noisy."""
    counted = np.array([isinstance(law, Counts) for law in noises])
    if not counted.any():
        return data
    xp = jnp if is_traced(data) else np
    if data.draws is not None:
        raise ValueError("Counts is for a table of counts, but this one holds posterior samples.")
    if xp is np:
        cells = np.array([getattr(data, name) for name in POSITIONS])
        refuse(
            (np.isfinite(cells) & ((cells < 0) | (cells != np.floor(cells)))).any(0) & counted,
            data.names,
            "a count or its bound is not a whole number, at least 0",
            "Give the counts as they were detected, with the background still in. For one "
            "variable alone, pass noise={name: Counts(...)}",
        )
    error = xp.sqrt(xp.where(data.value > 1, data.value, 1.0))
    fields = {"error": xp.where(counted, error, data.error)}
    for side in ("error_minus", "error_plus") if data.error_minus is not None else ():
        fields[side] = xp.where(counted, error, getattr(data, side))
    if data.error_corr is not None:
        fields["error_corr"] = xp.where(
            counted | counted[:, None], np.eye(len(noises)) > 0, data.error_corr
        )
    noisy, exact = np.array(data.layout.noisy) | counted, np.array(data.layout.exact) & ~counted
    layout = data.layout._replace(noisy=tuple(noisy.tolist()), exact=tuple(exact.tolist()))
    return data._with({**fields, "layout": layout})


def as_estimates(data: Measurements, noises: Sequence[object]) -> Measurements:
    """Counts as rough true values with normal errors, for a first guess or a picture."""
    if not any(isinstance(law, Counts) for law in noises):
        return data
    data = with_counts(data, noises)
    names = (
        *POSITIONS,
        *(("error",) if data.error_minus is None else ("error_minus", "error_plus")),
    )
    fields = {name: np.array(getattr(data, name), float) for name in names}
    for k, law in enumerate(noises):
        if not isinstance(law, Counts):
            continue
        exposure, background = np.asarray(law.exposure), np.asarray(law.background)
        cells = np.array([fields[name][:, k] for name in POSITIONS])
        cells[1:] += [[-0.25], [0.25]]  # a bound includes its own number
        mark = np.where(np.isfinite(cells), cells, 0.0).max(0)
        true, error = (cells - background) / exposure, np.sqrt(mark + 1) / exposure
        if law.base is not None:
            unit, net = np.log(np.asarray(law.base)), (mark - background) / exposure
            floor = error * np.array([[0.5], [0.25], [0.75]])
            true = np.where(np.isinf(true), true, np.log(np.maximum(true, floor)) / unit)
            error = error / np.maximum(net, error) / unit
        for name in names:
            fields[name][:, k] = true[POSITIONS.index(name)] if name in POSITIONS else error
    return data.replace(**fields)
