"""A prior that states the coordinates in which it is searched and sampled."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import biject_to, constraints, transforms


class _Image(constraints.Constraint):
    """The image of a transform, which samplers then use."""

    def __init__(self, transform: transforms.Transform) -> None:
        self.transform = transform

    @property
    def event_dim(self) -> int:
        return self.transform.codomain.event_dim

    def __call__(self, x: ArrayLike) -> ArrayLike:
        return self.transform.codomain(x)

    def feasible_like(self, prototype: ArrayLike) -> ArrayLike:
        return self.transform.codomain.feasible_like(prototype)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.transform,), (("transform",), {})


biject_to.register(_Image, lambda constraint: constraint.transform)


class ReparameterisedPrior(dist.Distribution):
    """A flat prior, or `law`, sampled in the coordinates that `transform` maps from."""

    pytree_data_fields = ("transform", "law")

    def __init__(
        self,
        transform: transforms.Transform,
        shape: tuple[int, ...],
        law: dist.Distribution | None = None,
    ) -> None:
        self.transform, self.law, split = transform, law, len(shape) - transform.codomain.event_dim
        super().__init__(shape[:split], shape[split:], validate_args=False)

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return _Image(self.transform)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        zeros = jnp.zeros(self.batch_shape)
        return zeros if self.law is None else zeros + self.law.log_prob(value)
