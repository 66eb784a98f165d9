"""Priors of a regression that need no units, and coordinates in which they are easy to sample."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints, transforms

from copulalik.analyses.regression.gibbs.sweep import ConjugatePriors

DEFAULT, KELLY = ConjugatePriors(False, 4.0, 3), ConjugatePriors(True, 1.0, 0)


class Width(transforms.Transform):
    """A width that adds in quadrature to errors of size `knee`: knee · sinh(softplus(z) / steps).

    It is logarithmic where the width dwarfs the errors or is lost in them, and linear between. A
    plain logarithm would give a width near 0 a wall so steep that trajectories diverge.
    """

    codomain = constraints.positive

    def __init__(self, knee: Array, steps: Array) -> None:
        self.knee, self.steps = knee, steps

    def __call__(self, z: ArrayLike) -> Array:
        return self.knee * jnp.sinh(jax.nn.softplus(z) / self.steps)

    def _inverse(self, width: ArrayLike) -> Array:
        soft = self.steps * jnp.arcsinh(width / self.knee)
        return soft + jnp.log(-jnp.expm1(-soft))

    def log_abs_det_jacobian(
        self, z: Array, width: ArrayLike, intermediates: object = None
    ) -> Array:
        return jnp.log(jnp.hypot(self.knee, width) / self.steps) - jax.nn.softplus(-z)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.knee, self.steps), (("knee", "steps"), {})


def _inverse_and_log_det(matrices: Array) -> tuple[Array, Array]:
    if matrices.shape[-1] == 1:
        return 1 / matrices, jnp.log(matrices[..., 0, 0])
    return jnp.linalg.inv(matrices), jnp.linalg.slogdet(matrices)[1]


def log_hierarchy(family: ConjugatePriors, means: Array, covs: Array, spread: Array) -> Array:
    """Kelly's (2007, §6.1) prior on K means and covariances, up to a constant.

    The means are normal about a centre with covariance `spread`. That and the covariances are
    inverse Wishart with one scale matrix. The centre and the scale have flat priors, and are
    integrated out.
    """
    count, size = means.shape
    df = size + family.extra_df
    inverses, log_dets = _inverse_and_log_det(jnp.concatenate([spread[None], covs]))
    gaps = means - means.mean(0)
    squares = jnp.sum(inverses[0] * gaps[:, :, None] * gaps[:, None])
    pooled = ((count + 1) * df + size + 1) * _inverse_and_log_det(inverses.sum(0))[1]
    return -(squares + (count - 1) * log_dets[0] + (df + size + 1) * log_dets.sum() + pooled) / 2


class Recombined(transforms.Transform):
    """z @ matrix, for a triangular matrix: from a polynomial about the data to one about 0."""

    domain = codomain = constraints.real_vector

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def __call__(self, z: ArrayLike) -> Array:
        return jnp.asarray(z) @ self.matrix

    def _inverse(self, slopes: ArrayLike) -> Array:
        return jnp.asarray(slopes) @ jax.scipy.linalg.solve_triangular(
            self.matrix, jnp.eye(len(self.matrix), dtype=self.matrix.dtype), lower=True
        )

    def log_abs_det_jacobian(
        self, z: Array, slopes: ArrayLike, intermediates: object = None
    ) -> Array:
        return jnp.full(z.shape[:-1], jnp.log(jnp.diagonal(self.matrix)).sum())

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.matrix,), (("matrix",), {})
