"""Single entries in `fixed=`, such as "slope[age]", and the coordinates of those left free."""

from collections.abc import Mapping, Sequence
from itertools import product

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints, transforms

from copulalik.data.problems import listed

Held = tuple[tuple[int, float], ...]  # positions in the flattened parameter, and their values
Ticks = Sequence[Sequence[str]]  # the names along each axis


def split(
    fixed: Mapping[str, ArrayLike], ticks: Mapping[str, Ticks]
) -> tuple[dict, dict[str, Held]]:
    """The parameters that are fixed whole, and the entries of those in `ticks` that are not."""
    whole, arrays = {}, dict[str, np.ndarray]()
    for key, value in fixed.items():
        name = key.partition("[")[0] if isinstance(key, str) else key
        if name == key or not ticks.get(name):
            whole[key] = value
            continue
        shape = tuple(map(len, ticks[name]))
        places = {
            f"{name}[{', '.join(names)}]": index
            for names, index in zip(product(*ticks[name]), np.ndindex(shape), strict=True)
        }
        index = {label.replace(", ", ","): own for label, own in places.items()}.get(
            key.replace(", ", ",")
        )
        if index is None or name in fixed:
            raise ValueError(
                f"fixed names {key!r}. Give {name!r} whole, or some of {listed(places, 12)}."
            )
        if np.ndim(value) or not np.isfinite(value):
            raise ValueError(f"fixed[{key!r}] is {value!r}, but must be one number.")
        array = arrays.setdefault(name, np.full(shape, np.nan))
        array[index] = value
        if name.endswith("corr"):
            if index[-1] == index[-2] or not abs(array[index]) < 1:
                raise ValueError(f"fixed[{key!r}] must join two variables, and lie within (-1, 1).")
            array[(*index[:-2], index[-1], index[-2])] = value
            array[..., np.eye(shape[-1], dtype=bool)] = 1.0
    whole |= {name: array for name, array in arrays.items() if not np.isnan(array).any()}
    return whole, {
        name: tuple((k, x) for k, x in enumerate(array.ravel().tolist()) if not np.isnan(x))
        for name, array in arrays.items()
        if name not in whole
    }


def spread(held: Held, shape: tuple[int, ...]) -> np.ndarray:
    """The held values in the parameter's shape, with NaN where it is free."""
    values = np.full(shape, np.nan)
    for k, value in held:
        values.flat[k] = value
    return values


class HeldEntries(transforms.Transform):
    """A transform that acts entry by entry, with coordinates only for those that are free."""

    domain = constraints.real_vector

    def __init__(self, each: transforms.Transform, held: Held, shape: tuple[int, ...]) -> None:
        self.each, self.held, self.shape = each, held, shape

    @property
    def codomain(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.independent(constraints.real, len(self.shape))

    @property
    def free(self) -> np.ndarray:
        return np.isnan(spread(self.held, self.shape))

    def _filled(self, z: ArrayLike) -> Array:
        return jnp.zeros(self.shape, jnp.result_type(z)).at[self.free].set(z)

    def __call__(self, z: ArrayLike) -> Array:
        held = np.nan_to_num(spread(self.held, self.shape))
        return jnp.where(self.free, self.each(self._filled(z)), held)

    def _inverse(self, value: ArrayLike) -> Array:
        return jnp.asarray(self.each.inv(value))[self.free]

    def log_abs_det_jacobian(
        self, z: Array, value: ArrayLike, intermediates: object = None
    ) -> Array:
        terms = self.each.log_abs_det_jacobian(full := self._filled(z), self.each(full))
        return jnp.broadcast_to(terms, self.shape)[self.free].sum()

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.shape

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (int(self.free.sum()),)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.each,), (("each",), {"held": self.held, "shape": self.shape})


class HeldCorrelations(transforms.Transform):
    """A correlation matrix from the partial correlations of its free pairs.

    Its Cholesky factor is built entry by entry. Where no matrix has the held values, it is NaN.
    """

    domain, codomain = constraints.real_vector, constraints.corr_matrix

    def __init__(self, held: Held, size: int) -> None:
        self.held, self.size = held, size

    @property
    def free(self) -> np.ndarray:
        return np.tril(np.isnan(spread(self.held, (self.size, self.size))), -1)

    def _factor(self, z: ArrayLike) -> tuple[Array, Array]:
        """With the log Jacobian."""
        held, partials = spread(self.held, (self.size, self.size)), iter(jnp.tanh(z))
        factor, total = jnp.eye(self.size, dtype=jnp.result_type(z)), jnp.zeros(())
        for i, j in zip(*np.tril_indices(self.size, -1), strict=True):
            left = factor[i, i]  # the length that the row has still to spend
            if np.isnan(held[i, j]):
                entry = (partial := next(partials)) * left
                total += jnp.log(factor[j, j] * left * (1 - partial**2))
            else:
                entry = (held[i, j] - factor[i, :j] @ factor[j, :j]) / factor[j, j]
            factor = factor.at[i, j].set(entry).at[i, i].set(jnp.sqrt(left**2 - entry**2))
        return factor, total

    def __call__(self, z: ArrayLike) -> Array:
        factor, held = self._factor(z)[0], spread(self.held, (self.size, self.size))
        return jnp.where(np.isnan(held), factor @ factor.T, np.nan_to_num(held) + 0 * factor.sum())

    def _inverse(self, corr: ArrayLike) -> Array:
        factor = jnp.linalg.cholesky(jnp.asarray(corr))
        left = jnp.sqrt(jnp.cumsum(factor[:, ::-1] ** 2, 1)[:, ::-1])
        return jnp.arctanh(factor[self.free] / left[self.free])

    def log_abs_det_jacobian(
        self, z: Array, corr: ArrayLike, intermediates: object = None
    ) -> Array:
        return self._factor(z)[1]

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.size, self.size

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (int(self.free.sum()),)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {"held": self.held, "size": self.size})
