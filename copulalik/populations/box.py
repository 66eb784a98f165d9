"""A NumPyro support whose bounds may be infinite, element by element."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints, transforms


class Box(constraints.Constraint):
    """lower_bound <= x <= upper_bound."""

    def __init__(self, lower_bound: Array, upper_bound: Array) -> None:
        self.lower_bound, self.upper_bound = lower_bound, upper_bound

    def __call__(self, x: ArrayLike) -> Array:
        return jnp.isfinite(x) & (x >= self.lower_bound) & (x <= self.upper_bound)

    def __repr__(self) -> str:
        return f"Box({self.lower_bound}, {self.upper_bound})"

    def feasible_like(self, prototype: ArrayLike) -> Array:
        return BoxTransform(self)(jnp.zeros_like(prototype))

    def tree_flatten(self) -> tuple:
        return (self.lower_bound, self.upper_bound), (("lower_bound", "upper_bound"), {})


class BoxTransform(transforms.Transform):
    """Maps the real line onto a `Box`, so that NUTS and SVI can sample within it."""

    domain = constraints.real

    def __init__(self, box: Box) -> None:
        self.box = box

    @property
    def codomain(self) -> Box:
        return self.box

    def _ends(self) -> tuple[Array, Array, Array, Array]:
        """Which ends are finite, and those ends with harmless stand-ins for the others."""
        low, high = self.box.lower_bound, self.box.upper_bound
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        return has_low, has_high, jnp.where(has_low, low, 0.0), jnp.where(has_high, high, 0.0)

    def __call__(self, x: ArrayLike) -> Array:
        has_low, has_high, low, high = self._ends()
        distance = jnp.exp(jnp.where(has_low ^ has_high, x, 0.0))
        between = low + (high - low) * jax.nn.sigmoid(x)
        return jnp.select(
            [has_low & has_high, has_low, has_high], [between, low + distance, high - distance], x
        )

    def _inverse(self, y: ArrayLike) -> Array:
        has_low, has_high, low, high = self._ends()
        up = jnp.log(jnp.where(has_low, y - low, 1.0))
        down = jnp.log(jnp.where(has_high, high - y, 1.0))
        return jnp.select([has_low, has_high], [up - down, down], y)

    def log_abs_det_jacobian(
        self, x: ArrayLike, y: ArrayLike, intermediates: list | None = None
    ) -> Array:
        has_low, has_high, low, high = self._ends()
        both = has_low & has_high
        between = jnp.log(jnp.where(both, high - low, 1.0)) + x - 2 * jax.nn.softplus(x)
        return jnp.select([both, has_low | has_high], [between, x], 0.0)

    def tree_flatten(self) -> tuple:
        return (self.box,), (("box",), {})


transforms.biject_to.register(Box, BoxTransform)
