"""Marginals of any family, joined by a copula."""

import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray
from numpyro.distributions import constraints

from copulalik.numerics.logspace import as_float
from copulalik.numerics.rectangle.probability import mvn_logcdf
from copulalik.populations.box import Box
from copulalik.populations.checks import common_batch, require_univariate
from copulalik.populations.dependence import correlation
from copulalik.populations.dependence.base import Dependence, ScoreCell
from copulalik.populations.marginals.marginal import Marginal, as_marginal


class Copula(dist.Distribution):
    """K variables whose normal scores Φ⁻¹(Fₖ(tₖ)) are jointly normal with correlation `corr`.

    With `dependence`, the scores follow another copula, and the attribute `corr` is None.

    Args:
        marginals: one univariate NumPyro distribution for each variable.
        corr: a (..., K, K) correlation matrix. For K = 2, also a number, or one for each row.
        corr_cholesky: its lower Cholesky factor instead, as `LKJCholesky` draws it. With
            neither, the variables are independent.
        dependence: in place of both, one of `copulalik.dependence`, such as `Clayton(2.0)`.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    pytree_data_fields = ("marginals", "corr", "dependence")
    pytree_aux_fields = ("independent",)

    def __init__(
        self,
        marginals: Sequence[dist.Distribution],
        corr: ArrayLike | None = None,
        *,
        corr_cholesky: ArrayLike | None = None,
        dependence: Dependence | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if isinstance(marginals, dist.Distribution) or not (marginals := tuple(marginals)):
            raise ValueError("marginals must be a list with one distribution for each variable.")
        for k, marginal in enumerate(marginals):
            require_univariate(marginal, f"marginals[{k}]")
        if corr is not None and corr_cholesky is not None:
            raise ValueError("Both corr and corr_cholesky were given. Pass only one of them.")
        self.marginals, size = marginals, len(marginals)
        self.independent = corr is None and corr_cholesky is None and dependence is None
        self.dependence = dependence
        self.corr: Any = None
        if dependence is not None:
            _check_dependence(dependence, size, corr is None and corr_cholesky is None)
        elif corr is not None:
            self.corr = correlation.from_corr(corr, size)
        elif corr_cholesky is not None:
            self.corr = correlation.from_cholesky(corr_cholesky, size)
        else:
            self.corr = jnp.eye(size)
        shapes = {f"marginals[{k}]": m.batch_shape for k, m in enumerate(marginals)}
        if dependence is None:
            shapes["corr"] = self.corr.shape[:-2]
        else:
            shapes["dependence"] = dependence.batch_shape
        super().__init__(common_batch(shapes), (size,), validate_args=validate_args)

    @property
    def _parts(self) -> tuple[dist.Distribution, ...]:
        return self.marginals

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        low, high = zip(*(as_marginal(m).support() for m in self.marginals), strict=True)
        return constraints.independent(Box(_columns(low), _columns(high)), 1)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = self.shape(sample_shape)
        if self.dependence is None:
            white = jax.random.normal(key, shape)
            z = jnp.einsum("...ij,...j->...i", jnp.linalg.cholesky(self.corr), white)
        else:
            z = _draw_scores(self.dependence._with_code(shape[-1]), key, shape)
        return _columns([as_marginal(m).locate(z[..., k]) for k, m in enumerate(self.marginals)])

    def log_prob(self, value: ArrayLike, intermediates: list | None = None) -> Array:
        """Log density; in a variable that sits on a point mass, log probability."""
        value = as_float(value)
        if value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"value has shape {value.shape}, but there are {len(self.marginals)} marginals. "
                "Put the variables along the last axis."
            )
        marginals = [as_marginal(m) for m in self.marginals]
        if self.dependence is None:
            return _log_prob(marginals, self.corr, value)
        return _log_dependent(marginals, self.dependence._with_code(len(marginals)), value)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(_columns([m.mean for m in self.marginals]), self.shape())

    @property
    def variance(self) -> Array:
        return jnp.broadcast_to(_columns([m.variance for m in self.marginals]), self.shape())


def _check_dependence(dependence: Dependence, size: int, alone: bool) -> None:
    if not isinstance(dependence, Dependence):
        raise TypeError(
            f"dependence is {dependence!r}. Give a copula with its parameters, such as "
            "copulalik.dependence.Clayton(2.0)."
        )
    if not alone:
        raise ValueError("A correlation is for the Gaussian copula. Leave it out with dependence=.")
    if size < 2:
        raise ValueError("A dependence joins two variables or more, but there is one marginal.")
    dependence.check_size(size)


@functools.partial(jax.jit, static_argnums=2)
def _draw_scores(dependence: Dependence, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Normal scores under a copula, with the variables along the last axis."""
    keys = jax.random.split(key, math.prod(shape[:-1]))
    found = dependence._over(shape[:-1], lambda own, key: own._draw(key, shape[-1]), keys)
    return found.reshape(shape)


@jax.jit
def _log_dependent(marginals: list[Marginal], dependence: Dependence, value: Array) -> Array:
    """Σₖ log fₖ(tₖ) + log c(F₁(t₁), ...). A value on an atom is an interval of scores."""
    total, cells = jnp.zeros((), value.dtype), []
    for marginal, t in zip(marginals, jnp.moveaxis(value, -1, 0), strict=True):
        atom, score, own, interval = (
            marginal.is_atom(t),
            marginal.score(t),
            marginal.log_prob(t),
            None,
        )
        if marginal.has_atoms:
            if not dependence.closed:
                raise ValueError(
                    f"{dependence.name} is known by its density alone, so a value on a point mass "
                    "needs an integral. Use log_likelihood."
                )
            bottom, top = marginal.score_range(t)
            bounded = jnp.isfinite(bottom) & jnp.isfinite(top)
            interval = bottom, top, jnp.where(bounded, top, 1.0) - jnp.where(bounded, bottom, 0.0)
        total += jnp.where(atom, 0.0, jnp.where(jnp.isinf(score), -jnp.inf, own))
        cells.append(ScoreCell(~atom, jnp.where(atom | jnp.isinf(score), 0.0, score), interval))
    shape = jnp.broadcast_shapes(total.shape, dependence.batch_shape)
    flat = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), cells)
    joint = dependence._over(shape, lambda own, cells: own.log_probability(cells), flat)
    return jnp.where(jnp.isneginf(total), -jnp.inf, total + joint.reshape(shape))


def _columns(arrays: Sequence[ArrayLike]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*arrays), -1)


@jax.jit
def _log_prob(
    marginals: list[Marginal],
    corr: Float[Array, "*#batch size size"],
    value: Float[Array, "*#batch size"],
) -> Float[Array, "*batch"]:
    """Σₖ log fₖ(tₖ) + log N(z; 0, corr) - Σₖ log φ(zₖ), where zₖ = Φ⁻¹(Fₖ(tₖ))."""
    cells = list(zip(marginals, jnp.moveaxis(value, -1, 0), strict=True))
    own = _columns([m.log_prob(t) for m, t in cells])
    z = _columns([m.score(t) for m, t in cells])
    eye = jnp.eye(len(marginals), dtype=bool)
    stepped = [k for k, m in enumerate(marginals) if m.has_atoms]
    atom = _columns([m.is_atom(t) for m, t in cells]) if stepped else jnp.zeros(len(eye), bool)

    # On a closed edge the score is infinite, and any correlation takes the density to zero.
    lost = ~atom & jnp.isinf(z) & ((corr != 0) & ~eye).any(-1)
    z = jnp.where(atom | jnp.isinf(z), 0.0, z)
    factor = jnp.linalg.cholesky(jnp.where(atom[..., None] | atom[..., None, :], eye, corr))
    whiten = solve_triangular(factor, jnp.broadcast_to(eye, factor.shape) * 1.0, lower=True)
    white = jnp.einsum("...ij,...j->...i", whiten, z)
    log_pivots = jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1))
    total = (jnp.where(atom, 0.0, own) + 0.5 * (z - white) * (z + white) - log_pivots).sum(-1)
    if stepped:
        # A value on an atom says only that its score lies within the jump.
        bottom, top = zip(*(cells[k][0].score_range(cells[k][1]) for k in stepped), strict=True)
        loading = whiten @ jnp.where(atom[..., None], 0.0, corr[..., stepped])
        mean = jnp.einsum("...ij,...i->...j", loading, white)
        cov = corr[..., stepped, :][..., stepped] - jnp.swapaxes(loading, -1, -2) @ loading
        total += _log_box(_columns(bottom) - mean, _columns(top) - mean, cov, atom[..., stepped])
    return jnp.where((lost | jnp.isneginf(own)).any(-1), -jnp.inf, total)


def _log_box(lower: Array, upper: Array, cov: Array, active: Array) -> Array:
    """Log probability that the active coordinates of a centred normal lie within the bounds."""
    eye = jnp.eye(cov.shape[-1], dtype=bool)
    cov = jnp.where(active[..., None] & active[..., None, :], cov, eye)
    lower, upper = jnp.where(active, lower, -jnp.inf), jnp.where(active, upper, jnp.inf)
    return mvn_logcdf(upper, cov, lower=lower)
