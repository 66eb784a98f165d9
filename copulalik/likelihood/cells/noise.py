"""Error laws other than the normal, and the `noise=` argument that chooses them."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from copulalik.data.measurements import Measurements
from copulalik.data.problems import listed
from copulalik.likelihood.cells.counts import Counts, with_counts
from copulalik.likelihood.cells.kernel import Noise
from copulalik.numerics.logspace import as_float
from copulalik.populations.checks import concrete, require_continuous, require_univariate
from copulalik.populations.marginals.marginal import Marginal, as_marginal

Result = TypeVar("Result")
NoiseLaw: TypeAlias = str | dist.Distribution | Noise
# What `noise=` takes.
NoiseOption: TypeAlias = NoiseLaw | Sequence[NoiseLaw] | Mapping[str, NoiseLaw]


class ProportionalNoise(eqx.Module):
    """Normal noise of width √((error · true)² + floor²): the table holds fractional errors.

    Args:
        floor: an error that every cell has besides, in the variable's units.
    """

    floor: Array = eqx.field(converter=as_float, default=0.0)

    def __call__(self, true: Array, error: Array) -> dist.Distribution:
        least = jnp.finfo(true.dtype).tiny ** 0.25
        return dist.Normal(true, jnp.hypot(error * true, jnp.maximum(self.floor, least)))


class LogNormalNoise(eqx.Module):
    """measured = true · base^(error · N(0, 1)).

    Args:
        base: of the logarithm whose error the table holds. 10 reads the errors in dex.
    """

    base: Array = eqx.field(converter=as_float, default=jnp.e)

    def __call__(self, true: Array, error: Array) -> dist.Distribution:
        least = jnp.finfo(true.dtype).tiny ** 0.25
        log_true = jnp.log(jnp.where(true < 0, jnp.nan, jnp.maximum(true, least)))
        return dist.LogNormal(log_true, error * jnp.log(self.base))


class LinearNoise(eqx.Module):
    """measured = base^true + error · N(0, 1), for a variable that is modelled in logs.

    The table holds linear values, errors and limits, so a negative flux is a valid measurement.

    Args:
        base: of the logarithm that is modelled.
    """

    base: Array = eqx.field(converter=as_float, default=10.0)

    def __call__(self, true: Array, error: Array) -> dist.Distribution:
        most = 0.3 * jnp.log(jnp.finfo(true.dtype).max)
        return dist.Normal(jnp.exp(jnp.minimum(true * jnp.log(self.base), most)), error)


class Opaque(eqx.Module):
    """A user's function. It may read values that have changed, so its code is never reused."""

    function: Callable[..., PyTree] = eqx.field(static=True)

    def __call__(self, *args: ArrayLike) -> PyTree:
        return self.function(*args)


def as_pytree(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` in a form that can cross `jit`."""
    is_arrays = all(eqx.is_array_like(leaf) for leaf in jax.tree.leaves(function))
    return function if isinstance(function, eqx.Module) and is_arrays else Opaque(function)


_NAMED: dict[str, Callable[[], Noise | dist.Distribution]] = {
    "normal": lambda: None,
    "laplace": lambda: dist.Laplace(0.0, 1.0),
    "proportional": ProportionalNoise,
    "lognormal": LogNormalNoise,
    "linear": LinearNoise,
}


def _named(name: str) -> Noise | dist.Distribution:
    if match := re.fullmatch(r"student[-_]?t\((\d+\.?\d*)\)", name.lower()):
        return dist.StudentT(float(match[1]))
    if name.lower() not in _NAMED:
        raise ValueError(
            f"Unknown noise law {name!r}. Choose from {listed([*_NAMED, 'student-t(4)'])}, or pass "
            "a NumPyro distribution or a function (true, error) -> distribution."
        )
    return _NAMED[name.lower()]()


def read_law(law: NoiseLaw, name: str) -> Noise:
    """One variable's error law, in the form that the kernels use."""
    law = _named(law) if isinstance(law, str) else law
    if law is None or isinstance(law, Marginal):
        return law
    if not isinstance(law, dist.Distribution) and callable(law) and not isinstance(law, type):
        return as_pytree(law)
    require_univariate(law, f"The noise of {name!r}")
    require_continuous(law, f"The noise of {name!r}")
    if type(law) is dist.Normal:
        loc, scale = concrete(law.loc), concrete(law.scale)
        if loc is not None and scale is not None and (loc == 0).all() and (scale == 1).all():
            return None
    marginal = as_marginal(law)
    if marginal.has_atoms:
        raise ValueError(f"The noise of {name!r} has a point mass. Give exact cells an error of 0.")
    return marginal


def with_noise(data: Measurements, noise: NoiseOption) -> tuple[Measurements, tuple[Noise, ...]]:
    """The table as the kernels take it under `noise`, and one law for each variable."""
    laws = read_noise(noise, data)
    return with_counts(data, laws), laws


def read_noise(noise: NoiseOption, data: Measurements) -> tuple[Noise, ...]:
    """One law for each variable, from one for all, a list, or a dict by name."""
    names, layout = data.names, data.layout
    if isinstance(noise, Mapping):
        if unknown := [name for name in noise if name not in names]:
            raise ValueError(f"noise names {listed(unknown)}. The variables are {listed(names)}.")
        noise = [noise.get(name) for name in names]
    elif isinstance(noise, str) or not isinstance(noise, Sequence):
        noise = [noise] * len(names)
    if len(noise) != len(names):
        raise ValueError(
            f"noise has {len(noise)} entries for the variables {listed(names)}. Give one for "
            "each (None is normal), or a dict by name."
        )
    laws = tuple(read_law(law, name) for law, name in zip(noise, names, strict=True))
    for k, (law, name) in enumerate(zip(laws, names, strict=True)):
        if law is not None and data.draws is not None and not layout.ordinary[k]:
            raise ValueError(
                f"Variable {name!r} is given by samples, which hold their own errors. Leave it out "
                "of `noise`."
            )
        if law is not None and layout.asymmetric[k]:
            raise ValueError(
                f"Variable {name!r} has asymmetric error bars, which define their own error law. "
                "Leave it out of `noise`, or give it symmetric errors."
            )
        for given in jax.tree.leaves(law) if isinstance(law, Counts) else ():
            if jnp.shape(given) not in {(), (1,), (len(data),)}:
                raise ValueError(
                    f"The Counts of {name!r} has an argument of shape {jnp.shape(given)}, but the "
                    f"table has {len(data)} rows. Give one number, or one for each row."
                )
        if isinstance(law, LinearNoise) and layout.exact[k]:
            raise ValueError(
                f"Variable {name!r} has cells with no error, which would be read as logarithms "
                "while the others are linear. Give every value and limit an error."
            )
    return laws
