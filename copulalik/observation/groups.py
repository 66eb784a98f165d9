"""`Groups`: rows whose true values share effects that vary from group to group."""

import functools
from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float

from copulalik.data.measurements import Measurements
from copulalik.numerics.logspace import as_float

Change = Callable[[dist.Distribution, Float[Array, "rows size"]], dist.Distribution]


class Groups(eqx.Module):
    """Each group has standard normal effects u, which the likelihood integrates out.

    Pass it as `groups=` to `observe` or `log_likelihood`. `Groups("host", {"y": 0.3})` gives each
    host an offset in y, with a standard deviation of 0.3.

    Args:
        label: the label of the table that names each row's group.
        effect: by variable, how far one unit of each effect moves the true value: a number,
            (size,) or (N, size). Or else a function from the population and each row's (N, size)
            effects to the population of each row, which is more general and slower.
        size: how many effects a function takes.
    """

    label: str = eqx.field(static=True)
    effect: dict[str, Array] | Change
    size: int = eqx.field(static=True)

    def __init__(self, label: str, effect: Mapping[str, ArrayLike] | Change, size: int = 1) -> None:
        self.label, self.size = label, size
        if isinstance(effect, Mapping) and effect:
            self.effect = {name: jnp.atleast_1d(as_float(a)) for name, a in effect.items()}
            self.size = max(a.shape[-1] for a in self.effect.values())
        elif isinstance(effect, eqx.Module) and callable(effect):
            self.effect = effect
        elif callable(effect):
            # A new object each time: the function may read values that have changed since.
            self.effect = jax.tree_util.Partial(functools.partial(effect))
        else:
            raise TypeError('effect is a dict by variable, such as {"y": scatter}, or a function.')

    def shifts(self, data: Measurements) -> Float[Array, "rows variables size"] | None:
        """How far each effect moves each cell; None if the effect is a function.

        Args:
            data: the table.
        """
        if not isinstance(self.effect, dict):
            return None
        data._positions(tuple(self.effect))
        shape = len(data), self.size
        for name, given in self.effect.items():
            if given.shape not in (shape, shape[1:]) or given.shape == shape[:1] != (1,):
                raise ValueError(
                    f"The groups' effect on {name!r} has shape {given.shape}. Give (size,) or "
                    f"({len(data)}, size), with one size for all variables."
                )
        return jnp.stack([jnp.broadcast_to(self.effect.get(n, 0.0), shape) for n in data.names], 1)
