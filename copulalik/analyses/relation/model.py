"""The NumPyro model of a linear relation, in coordinates that favour no axis.

The relation is tilted and shifted away from the data's principal axes. Only a relation at right
angles to those is out of reach, so vertical lines and planes through the origin are ordinary.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from copulalik.data import Measurements
from copulalik.inference.model.problem import self_contained
from copulalik.observation.observed import observe
from copulalik.populations.mixture import Mixture
from copulalik.populations.relations import frames
from copulalik.populations.relations.subspace import Subspace


class Guess(NamedTuple):
    """A first relation, whose axes and sizes make every parameter of order 1."""

    centre: np.ndarray  # (K,)
    root: np.ndarray  # (K, K), from displacements to Euclidean coordinates
    inverse: np.ndarray
    axes: np.ndarray  # (K, K), orthonormal rows in those coordinates, the narrowest first
    widths: np.ndarray  # (K,), along the axes
    floor: np.ndarray  # a scatter so far below the errors that the data cannot tell it from 0


class Choices(NamedTuple):
    """What is fitted. `measure` is "volume" for draws, and "slope" or "angle" for a mode."""

    codim: int
    components: int  # 0 for a flat relation
    isotropic: bool
    limits: tuple[str, ...]
    measure: str


def _free(name: str, shape: tuple[int, ...] = (), scale: float = 1.0) -> Array:
    """A parameter whose prior is stated elsewhere. `scale` spreads the starting points."""
    return numpyro.sample(name, dist.Normal(0.0, scale).expand(shape).to_event().mask(False))


def _triangle(values: Array, size: int) -> Array:
    """A Cholesky factor, from the logs of its diagonal followed by the entries below."""
    diagonal = jnp.exp(values[:size])
    return jnp.diag(diagonal).at[np.tril_indices(size, -1)].set(values[size:])


def _scatter(guess: Guess, choices: Choices, prior: dist.Distribution | None) -> Array:
    """The covariance, with Jeffreys' prior levelled off below `guess.floor` to keep it proper."""
    codim, widths, sampled = (
        choices.codim,
        guess.widths[: choices.codim],
        choices.measure == "volume",
    )
    if prior is not None:
        return numpyro.sample("scatter", prior) ** 2 * jnp.eye(codim)
    if choices.isotropic:
        scatter = jnp.sqrt(jnp.mean(widths**2)) * jnp.exp(_free("_scatter"))
        log_prior = sampled * jnp.log(scatter) - jnp.log(scatter**2 + guess.floor**2) / 2
        numpyro.factor("scatter_prior", log_prior)
        numpyro.deterministic("scatter", scatter)
        return scatter**2 * jnp.eye(codim)
    values = _free("_scatter", (codim * (codim + 1) // 2,))
    root = widths[:, None] * _triangle(values, codim)
    cov = root @ root.T
    log_det = frames.whiten(cov + guess.floor**2 * jnp.eye(codim), cov)[1]
    jacobian = values[:codim] @ (codim - jnp.arange(codim))
    numpyro.factor("scatter_prior", jacobian - codim * log_det if sampled else -log_det)
    numpyro.deterministic("scatter", jnp.sqrt(jnp.abs(jnp.linalg.eigvalsh(cov))))
    return cov


def _along(guess: Guess, choices: Choices) -> tuple[dist.Distribution, Array, Array]:
    """The distribution of positions, with its mean and covariance. Its priors are weak."""
    widths, count = guess.widths[choices.codim :], choices.components
    size, shape = len(widths), (count, len(widths) * (len(widths) + 1) // 2)
    reach = (10.0, 2.0) if count == 1 else (1.5, 0.7)
    means = numpyro.sample("_centre", dist.Normal(0, reach[0]).expand((count, size)).to_event())
    values = numpyro.sample("_spread", dist.Normal(0, reach[1]).expand(shape).to_event())
    means = widths * means
    roots = widths[:, None] * jax.vmap(_triangle, (0, None))(values, size) / np.sqrt(count)
    parts = [dist.MultivariateNormal(m, scale_tril=r) for m, r in zip(means, roots, strict=True)]
    if count == 1:
        return parts[0], means[0], roots[0] @ roots[0].T
    weights = numpyro.sample("_weights", dist.Dirichlet(jnp.full(count, 2.0)))
    apart = means - weights @ means
    covs = roots @ frames.transposed(roots) + apart[:, :, None] * apart[:, None]
    return Mixture(weights, parts), weights @ means, jnp.tensordot(weights, covs, 1)


def _report_slopes(relation: Subspace) -> Array:
    """Solve for the last k variables. The result is log |det| of their coefficients."""
    codim, cov = relation.codim, relation.scatter_cov
    last = relation.normal[:, -codim:]
    solved = 1 / last if codim == 1 else jnp.linalg.inv(last)
    slope, vertical = -solved @ relation.normal[:, :-codim], solved @ cov @ solved.T
    numpyro.deterministic("intercept", jnp.squeeze(solved @ relation.normal @ relation.point))
    numpyro.deterministic("slope", jnp.squeeze(slope))
    spread = jnp.sqrt(jnp.diagonal(vertical))
    numpyro.deterministic("vertical_scatter", jnp.squeeze(spread))
    if codim > 1:
        numpyro.deterministic("vertical_corr", vertical / spread / spread[:, None])
    return jnp.log(jnp.abs(last[0, 0])) if codim == 1 else jnp.linalg.slogdet(last)[1]


@self_contained
def relation_model(
    data: Measurements,
    guess: Guess,
    choices: Choices,
    scatter_prior: dist.Distribution | None,
    likelihood: dict[str, Any],
) -> None:
    """An affine subspace, under the prior that rotations and shifts leave unchanged (eq. 36)."""
    codim, size = choices.codim, len(guess.centre)
    narrow, wide = guess.axes[:codim], guess.axes[codim:]
    ratio = guess.widths[:codim, None] / guess.widths[codim:]
    tilt = _free("_slope", ratio.shape) * jnp.minimum(ratio, 1.0)
    across, within = frames.orthonormal(narrow + tilt @ wide), wide - tilt.T @ narrow
    shift = guess.widths[:codim] * _free("_intercept", (codim,))
    point = guess.centre + guess.inverse @ (shift @ across)
    cov = _scatter(guess, choices, scatter_prior)
    along, mean, spread = _along(guess, choices) if choices.components else ("flat", None, None)
    relation = Subspace(
        point,
        normal=across @ guess.root,
        direction=within @ guess.inverse.T,
        scatter_cov=cov,
        along=along,
        metric=guess.root.T @ guess.root,
        limits=choices.limits,
    )

    # One measure on subspaces, as a density in the tilt, in the slopes or in itself.
    log_upright = _report_slopes(relation)
    if choices.measure == "volume":
        log_det = frames.whiten(jnp.eye(codim) + tilt @ tilt.T, tilt)[1]
        numpyro.factor("relation_prior", -size * log_det)
    elif choices.measure == "slope":
        numpyro.factor("relation_prior", (size + 1) * log_upright)

    if codim == 1:
        numpyro.deterministic("normal", relation.normal[0])
        numpyro.deterministic("offset", relation.normal[0] @ point)
    elif codim == size - 1:
        numpyro.deterministic("direction", relation.direction[0])
    if spread is not None and mean is not None:
        numpyro.deterministic("centre", point + mean @ relation.direction)
        numpyro.deterministic("spread", jnp.squeeze(jnp.sqrt(jnp.linalg.eigvalsh(spread))))
    elif codim > 1:
        numpyro.deterministic("point", point)
    observe("data", relation, data, **likelihood)
