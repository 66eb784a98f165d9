"""Curved relations with scatter along the normal (Pihajoki 2017, §2.2 and §3.4)."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray
from numpyro.distributions import constraints

from copulalik.numerics.logspace import as_float, log_sum
from copulalik.numerics.roots import implicit_root
from copulalik.numerics.special.normal import LOG_SQRT_2PI
from copulalik.populations.checks import concrete, require_continuous, require_univariate
from copulalik.populations.relations import feet, frames
from copulalik.populations.relations.frames import as_array, as_number
from copulalik.populations.relations.path import PIECES, Path
from copulalik.populations.sliceable import as_sliceable


class Curve(dist.Distribution):
    """True values that leave a curve at right angles, by a normal amount in each such direction.

    The density sums over every point of the curve whose normal space holds the value (eq. 4), so
    it piles up towards centres of curvature. Parameters are shared by all rows.

    Args:
        function: a smooth JAX function from one number t to the K coordinates of a point. For
            y = g(x), that is `lambda t: jnp.array([t, g(t)])`. It may close over parameters.
        interval: the first and the last t. It should cover all the data.
        scatter: the standard deviation in each orthogonal direction.
        along: a distribution of t, which is cut to `interval`. The default is uniform in length.
        metric: the (K, K) matrix that defines lengths and right angles, or its diagonal.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.real_vector
    pytree_data_fields = ("path", "scatter", "log_total")

    def __init__(
        self,
        function: Callable[[Array], Array | Sequence[ArrayLike]],
        interval: ArrayLike,
        scatter: ArrayLike,
        *,
        along: dist.Distribution | None = None,
        metric: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        known, interval = concrete(interval), as_array(interval, "interval")
        if interval.shape != (2,) or (known is not None and not known[0] < known[1]):
            raise ValueError("interval must hold two numbers, the first t and a greater last t.")
        shape = jax.eval_shape(lambda t: jnp.asarray(function(t)), interval[0]).shape
        if len(shape) != 1 or shape[0] < 2:
            raise ValueError(
                f"function gives shape {shape} for one t, but must give all the coordinates of one "
                "point. For y = g(x), pass lambda t: jnp.array([t, g(t)])."
            )
        if along is not None:
            require_univariate(along, "along")
            require_continuous(along, "along")
            if along.batch_shape:
                raise ValueError("along must be one distribution, shared by all rows.")
        leaves = jax.tree.leaves(function)
        if not (isinstance(function, eqx.Module) and all(map(eqx.is_array_like, leaves))):
            function = jax.tree_util.Partial(lambda t, own=function: own(t))
        sliceable = None if along is None else as_sliceable(along)
        self.path = Path(function, interval, *frames.metric_roots(metric, shape[0]), sliceable)
        self.scatter = as_number(frames.as_scatter(scatter), "scatter")
        self.log_total = _log_total(self.path)
        if (total := concrete(self.log_total)) is not None and not np.isfinite(total):
            raise ValueError(
                "The curve or its derivative is not finite throughout interval, or along gives it "
                "no weight. Shorten the interval."
            )
        super().__init__((), shape, validate_args=validate_args)

    @property
    def length(self) -> Array:
        """The arc length under the metric."""
        path = self.path
        return jnp.exp(
            _log_total(Path(path.function, path.interval, path.root, path.inverse, None))
        )

    def points(self, count: int = 200) -> Array:
        """(count, K) points of the curve, evenly spaced in t.

        Args:
            count: how many, both ends included.
        """
        return jax.vmap(self.path.at)(self.path.grid(count - 1)).position

    def log_prob(self, value: ArrayLike, intermediates: list | None = None) -> Array:
        value = as_float(value)
        rows = value.reshape(-1, *self.event_shape)
        total = jax.lax.map(self._log_density, rows, batch_size=min(len(rows), 256))
        return total.reshape(value.shape[:-1])

    def _log_density(self, value: Array) -> Array:
        path, target = self.path, feet.Target(value, self.path.metric / self.scatter**2)
        fixed = path.frozen(), jax.lax.stop_gradient(target)
        seen = feet.survey(*fixed, 2 * PIECES)
        blocks = feet.blocks_of(seen.capacity)

        def term(t: Array, is_root: Array) -> Array:
            t = implicit_root(lambda s: jnp.where(is_root, target.lead(path, s)[0], s - t), t)
            # The slope of the lead is the volume that a step in t sweeps out at this distance.
            sweep = jnp.where(is_root, target.lead(path, t)[1], 1.0) * self.scatter**2
            position, _, log_weight = path.at(t)
            height = log_weight - target.inner(value - position, value - position) / 2
            return jnp.where(is_root, height - jnp.log(jnp.abs(sweep)), -jnp.inf)

        def of_block(block: Array) -> Array:
            found = feet.find(*fixed, seen, blocks == block, 8)
            return log_sum(jax.vmap(term)(found.t, found.is_root))

        total = feet.log_total(of_block, blocks) - self.log_total
        total += jnp.log(jnp.diagonal(path.root)).sum()
        total -= (len(value) - 1) * (jnp.log(self.scatter) + LOG_SQRT_2PI)
        return jnp.where(jnp.isnan(value).any(), jnp.nan, total)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        along_key, across_key = jax.random.split(key)
        path, count = self.path, int(np.prod(sample_shape))
        below = jnp.cumulative_sum(
            jax.nn.softmax(path.log_masses(32 * PIECES)), include_initial=True
        )
        share = jax.random.uniform(along_key, (count,), below.dtype)
        place = jax.vmap(path.at)(jnp.interp(share, below, path.grid(32 * PIECES)))
        noise = jax.random.normal(across_key, place.position.shape, below.dtype) @ path.inverse.T
        noise -= place.tangent * jnp.sum(place.tangent @ path.metric * noise, -1)[:, None]
        return (place.position + self.scatter * noise).reshape(*sample_shape, *self.event_shape)


def _log_total(path: Path) -> Array:
    return log_sum(path.log_masses(PIECES))


class _Orbit(eqx.Module):
    centre: Array
    major: Array
    minor: Array

    def __call__(self, anomaly: Array) -> Array:
        return self.centre + self.major * jnp.cos(anomaly) + self.minor * jnp.sin(anomaly)


class Ellipse(Curve):
    """An ellipse in a plane or in space, populated evenly along its length (Pihajoki 2017, §3.4).

    Args:
        centre: its 2 or 3 coordinates.
        semi_major, eccentricity: its size and shape.
        scatter: the standard deviation in each orthogonal direction. It need not be small.
        inclination, node, periapsis: in degrees, the inclination to the first two axes, the
            longitude of the ascending node and the angle from there to the major axis. In a plane
            only the last is needed, and is measured from the first axis.
    """

    def __init__(
        self,
        centre: ArrayLike,
        semi_major: ArrayLike,
        eccentricity: ArrayLike,
        scatter: ArrayLike,
        *,
        inclination: ArrayLike = 0.0,
        node: ArrayLike = 0.0,
        periapsis: ArrayLike = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        centre = as_array(centre, "centre")
        if centre.shape not in {(2,), (3,)}:
            raise ValueError(f"centre has shape {centre.shape}, but needs 2 or 3 coordinates.")
        if len(centre) == 2 and concrete(inclination) != 0:
            raise ValueError("An ellipse in a plane has no inclination. Give 3 coordinates.")
        known = concrete(semi_major), concrete(eccentricity)
        size, flattening = (
            as_number(semi_major, "semi_major"),
            as_number(eccentricity, "eccentricity"),
        )
        if (known[0] is not None and known[0] <= 0) or (
            known[1] is not None and not 0 <= known[1] < 1
        ):
            raise ValueError("semi_major must be positive, and eccentricity in [0, 1).")
        angles = {"node": node, "inclination": inclination, "periapsis": periapsis}
        first, second, third = (jnp.radians(as_number(x, name)) for name, x in angles.items())
        axes = (_turn(first) @ jnp.roll(_turn(second), 1, (0, 1)) @ _turn(third))[: len(centre)]
        orbit = _Orbit(centre, size * axes[:, 0], size * jnp.sqrt(1 - flattening**2) * axes[:, 1])
        # The seam is kept off the axes, on which round numbers would fall.
        super().__init__(orbit, np.array([1, 1 + 2 * np.pi]), scatter, validate_args=validate_args)


def _turn(angle: Array) -> Array:
    """A rotation about the third axis."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return jnp.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
