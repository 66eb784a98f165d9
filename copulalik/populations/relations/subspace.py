"""Lines, planes and other affine subspaces with orthogonal scatter (Pihajoki 2017, §3.1-3.3)."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray
from numpyro.distributions import constraints

from copulalik.data.problems import listed
from copulalik.numerics.logspace import as_float
from copulalik.populations.checks import common_batch, concrete
from copulalik.populations.relations import frames
from copulalik.populations.relations.frames import as_array, transposed

LIMITS = ("censored", "linear", "log10", "ln")
FLAT = (
    "A relation that is flat along its length has no finite total, so it cannot be {}. Give it a "
    'proper population: along="normal" or "mixture" in fit_relation, or a distribution as along=.'
)


def limit_kinds(limits: str | Sequence[str], size: int) -> tuple[str, ...]:
    """How each variable's limits are read."""
    kinds = (limits,) * size if isinstance(limits, str) else tuple(limits)
    if len(kinds) != size or not set(kinds) <= set(LIMITS):
        raise ValueError(
            f"limits is {limits!r}. Give one of {listed(LIMITS)}, or one of them for each of the "
            f"{size} variables."
        )
    return kinds


class Subspace(dist.Distribution):
    """True values that scatter orthogonally about an affine subspace (Pihajoki 2017, eq. 28).

    With K variables and codimension k, the subspace has K - k dimensions. Describe it by `normal`,
    `direction` or both. Their rows are made orthonormal under the metric, in the order given.

    Args:
        point: (K,), any point of the subspace. Positions along it are measured from there.
        normal: (k, K) or (K,): the coefficients of the equations normal @ (x - point) = 0.
        direction: (K - k, K) or (K,): vectors that span the subspace.
        scatter: the standard deviation in every orthogonal direction.
        scatter_cov: in its place, the (k, k) covariance along the rows of `normal`.
        along: "flat", or the distribution of the positions along the rows of `direction`: a
            `Normal`, a `MultivariateNormal` or a `Mixture` of them. A flat relation is improper.
            Its density is that of the orthogonal distance, and it has no draws and no selection.
        metric: the (K, K) matrix that defines lengths and right angles, or its diagonal.
        limits: how the likelihood reads a limit, for all variables or for each. "censored" means
            that the measured value lay beyond it. "linear", "log10" and "ln" are the limit
            distributions of Appendix B: the true value, or the number whose logarithm it is, is
            uniform between 0 and the limit.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.real_vector
    pytree_data_fields = ("point", "normal", "direction", "offsets", "scatter_cov", "along", "root")
    pytree_aux_fields = ("limits",)

    def __init__(
        self,
        point: ArrayLike,
        *,
        normal: ArrayLike | None = None,
        direction: ArrayLike | None = None,
        scatter: ArrayLike | None = None,
        scatter_cov: ArrayLike | None = None,
        along: str | dist.Distribution = "flat",
        metric: ArrayLike | None = None,
        limits: str | Sequence[str] = "censored",
        validate_args: bool | None = None,
    ) -> None:
        self.point = as_array(point, "point")
        if not self.point.ndim or (size := self.point.shape[-1]) < 2:
            raise ValueError("point needs one coordinate for each of at least two variables.")
        self.root, inverse = frames.metric_roots(metric, size)
        across, within = _frame(normal, direction, self.root, inverse)
        # `normal` takes a displacement to orthogonal distances, and `offsets` takes them back.
        self.normal, self.offsets = across @ self.root, across @ inverse.T
        self.direction, self.limits = within @ inverse.T, limit_kinds(limits, size)
        self.scatter_cov = _covariance(scatter, scatter_cov, self.codim, normal is not None)
        self.along = _along(along, size - self.codim, direction is not None or size == 2)
        shapes = {
            "point": self.point.shape[:-1],
            "normal": self.normal.shape[:-2],
            "direction": self.direction.shape[:-2],
            "scatter": self.scatter_cov.shape[:-2],
            "along": () if self.along is None else self.along.batch_shape,
        }
        super().__init__(common_batch(shapes), (size,), validate_args=validate_args)

    @property
    def codim(self) -> int:
        """The number of directions orthogonal to the relation."""
        return self.normal.shape[-2]

    @property
    def is_flat(self) -> bool:
        """Whether the population is improper."""
        return self.along is None

    def coordinates(self, value: ArrayLike) -> tuple[Array, Array]:
        """Positions along the relation, (..., K - k), and orthogonal distances, (..., k).

        Args:
            value: (..., K) points.
        """
        shift = (as_float(value) - self.point)[..., None]
        along = self.direction @ self.root.T @ self.root @ shift
        return along[..., 0], (self.normal @ shift)[..., 0]

    def log_prob(self, value: ArrayLike, intermediates: list | None = None) -> Array:
        position, distance = self.coordinates(value)
        across = dist.MultivariateNormal(0.0, self.scatter_cov, validate_args=False)
        if self.along is None:
            return across.log_prob(distance)
        along = self.along.log_prob(position if self.along.event_shape else position[..., 0])
        return across.log_prob(distance) + along + jnp.log(jnp.diagonal(self.root)).sum()

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        if self.along is None:
            raise ValueError(FLAT.format("sampled or put through a selection"))
        along_key, across_key = jax.random.split(key)
        shape = (*sample_shape, *self.batch_shape)
        position = self.along.expand(shape).sample(along_key).reshape(*shape, 1, -1)
        variances, axes = jnp.linalg.eigh(self.scatter_cov)  # it may be singular
        noise = jax.random.normal(across_key, (*shape, self.codim), variances.dtype)
        distance = (noise * jnp.sqrt(jnp.abs(variances)))[..., None, :] @ transposed(axes)
        return self.point + (position @ self.direction + distance @ self.offsets)[..., 0, :]


class Hyperplane(Subspace):
    """The line or plane normal · x = offset, with orthogonal scatter (Pihajoki 2017, eq. 19).

    y = a + b x is `Hyperplane([-b, 1], a, scatter)`. Positions along it start at the point nearest
    the origin.

    Args:
        normal: (K,) coefficients. It need not be a unit vector.
        offset: the right-hand side.
        scatter: the standard deviation of the orthogonal distance.
        **options: those of `Subspace`.
    """

    def __init__(
        self, normal: ArrayLike, offset: ArrayLike, scatter: ArrayLike, **options: Any
    ) -> None:
        normal = as_array(normal, "normal")
        if not normal.ndim:
            raise ValueError("normal needs one coefficient for each variable.")
        _require_independent(normal[..., None, :], "normal")
        _, inverse = frames.metric_roots(options.get("metric"), normal.shape[-1])
        towards = normal @ inverse @ inverse.T
        point = towards * (as_array(offset, "offset") / jnp.sum(normal * towards, -1))[..., None]
        super().__init__(point, normal=normal[..., None, :], scatter=scatter, **options)


def _require_independent(rows: Array, name: str) -> None:
    if (known := concrete(rows)) is None:
        return
    length = np.linalg.norm(known, axis=-1, keepdims=True)
    if not length.all() or (np.linalg.matrix_rank(known / length) < known.shape[-2]).any():
        raise ValueError(f"The rows of {name} must be linearly independent, and none may be zero.")


def _frame(
    normal: ArrayLike | None, direction: ArrayLike | None, root: Array, inverse: Array
) -> tuple[Array, Array]:
    """Orthonormal rows across and along the relation, in Euclidean coordinates."""
    size, given = len(root), {}
    for name, rows, change in (("normal", normal, inverse), ("direction", direction, root.T)):
        if rows is None:
            continue
        rows = jnp.atleast_2d(as_array(rows, name))
        if rows.shape[-1] != size or not 0 < rows.shape[-2] < size:
            raise ValueError(
                f"{name} has shape {rows.shape}. Give between 1 and {size - 1} rows of {size}."
            )
        _require_independent(rows @ change, name)
        given[name] = frames.orthonormal(rows @ change)
    if not given:
        raise ValueError("Describe the subspace by normal=, direction= or both.")
    if len(given) == 1:
        (rows,) = given.values()
        return given.get("normal", rest := frames.complement(rows)), given.get("direction", rest)
    across, within = given.values()
    overlap = concrete(within @ transposed(across))
    if across.shape[-2] + within.shape[-2] != size or (
        overlap is not None and np.abs(overlap).max() > 1e-5
    ):
        raise ValueError(
            f"normal and direction describe different subspaces. They need {size} rows between "
            "them, and normal @ direction.T must be 0."
        )
    return across, within


def _covariance(
    scatter: ArrayLike | None, cov: ArrayLike | None, codim: int, has_axes: bool
) -> Array:
    if (scatter is None) == (cov is None):
        raise ValueError("Give either scatter= or scatter_cov=.")
    if scatter is not None:
        return frames.as_scatter(scatter)[..., None, None] ** 2 * jnp.eye(codim)
    assert cov is not None
    cov = as_array(cov, "scatter_cov")
    if cov.shape[-2:] != (codim, codim) or not (has_axes or codim == 1):
        raise ValueError(
            f"scatter_cov has shape {cov.shape}. It must be ({codim}, {codim}), and needs normal= "
            "to say which axes it refers to."
        )
    if (known := concrete(cov)) is not None:
        slack = 1e-6 * np.abs(known).max()
        lopsided = np.abs(known - np.swapaxes(known, -1, -2)).max() > slack
        if lopsided or np.linalg.eigvalsh(known).min() < -slack:
            raise ValueError("scatter_cov must be symmetric and positive semidefinite.")
    return cov


def _along(
    along: str | dist.Distribution, dimension: int, has_axes: bool
) -> dist.Distribution | None:
    if isinstance(along, str) and along == "flat":
        return None
    if not isinstance(along, dist.Distribution) or np.prod(along.event_shape) != dimension:
        raise ValueError(
            f'along must be "flat", or a distribution of the {dimension} coordinate'
            f"{'s' * (dimension > 1)} along the relation, such as a "
            f"{'MultivariateNormal' if dimension > 1 else 'Normal'}."
        )
    if not has_axes:
        raise ValueError("along needs direction= to say which axes it refers to.")
    return along
