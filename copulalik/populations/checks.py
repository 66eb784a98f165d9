"""Checks of concrete arguments. Traced values cannot be inspected, and pass."""

import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions.constraints import Constraint

from copulalik._jax.tracing import is_traced
from copulalik.numerics.masks import unmasked


def concrete(value: object) -> np.ndarray | None:
    """`value` as a float64 NumPy array, or None if any of it is being traced."""
    return None if is_traced(value) else np.asarray(unmasked(value), float)


def ends_of(support: Constraint | None) -> tuple[ArrayLike, ArrayLike]:
    """The bounds that a constraint puts on each element, or infinities where it states none."""
    support = getattr(support, "base_constraint", support)
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def first(bad: np.ndarray) -> tuple[int, ...]:
    """The index of the first true entry."""
    return tuple(int(i) for i in np.argwhere(bad)[0])


def entry(name: str, index: tuple[int, ...]) -> str:
    """How to write one entry of an argument: corr[3, 0, 1]."""
    return f"{name}{list(index)}" if index else name


def require_distribution(distribution: object, name: str) -> None:
    """Refuse anything but a NumPyro distribution."""
    if not isinstance(distribution, dist.Distribution):
        raise TypeError(
            f"{name} is {distribution!r}, not a NumPyro distribution. "
            "Pass an instance, such as numpyro.distributions.Normal(0.0, 1.0)."
        )


def require_continuous(distribution: dist.Distribution, name: str) -> None:
    """Refuse anything but a NumPyro distribution that is continuous apart from point masses."""
    require_distribution(distribution, name)
    # A support of this package's own would be costly to find.
    if (parts := getattr(distribution, "_parts", None)) is not None:
        for part in parts:
            require_continuous(part, f"A part of {name}")
        return
    if distribution.support is not None and distribution.support.is_discrete:
        raise ValueError(
            f"{name} is {type(distribution).__name__}, which is discrete. Use a continuous "
            "distribution; for point masses, put Delta components in a Mixture."
        )


def require_univariate(distribution: dist.Distribution, name: str) -> None:
    """Refuse anything but a NumPyro distribution of one number."""
    require_distribution(distribution, name)
    if distribution.event_shape != ():
        raise ValueError(
            f"{name} is {type(distribution).__name__} with event shape "
            f"{distribution.event_shape}, but must be univariate. Give one distribution for each "
            "variable, and join them with a Copula."
        )


def common_batch(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The batch shape to which all the named shapes broadcast."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"The batch shapes do not broadcast: {listed}. "
            "Give each parameter one value, or one value for each row."
        ) from None
