"""A circle on the sphere, with scatter that wraps around it (Pihajoki 2017, §3.5)."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray
from numpyro.distributions import constraints

from copulalik.numerics.logspace import as_float, log_sum
from copulalik.numerics.special import elementary, normal
from copulalik.populations.checks import concrete
from copulalik.populations.relations.frames import as_number, as_scatter

_WIDE = 0.8  # radians of scatter, below which the two nearest turns hold all but 1e-13


def local_axes(longitude: Array, latitude: Array) -> tuple[Array, Array, Array]:
    """The unit vectors east, north and up, (..., 3), at a position in radians."""
    cos, sin, level, rise = (
        jnp.cos(longitude),
        jnp.sin(longitude),
        jnp.cos(latitude),
        jnp.sin(latitude),
    )
    return (
        jnp.stack([-sin, cos, jnp.zeros_like(cos)], -1),
        jnp.stack([-rise * cos, -rise * sin, level], -1),
        jnp.stack([level * cos, level * sin, rise], -1),
    )


def as_position(vector: Array) -> Array:
    """Longitude in [0, 360) and latitude, in degrees, (..., 2)."""
    x, y, z = jnp.moveaxis(vector, -1, 0)
    longitude = jnp.degrees(jnp.arctan2(y, x)) % 360
    return jnp.stack([longitude, jnp.degrees(jnp.arctan2(z, jnp.hypot(x, y)))], -1)


def wrapped(angle: Array) -> Array:
    """The same angle in [-π, π]."""
    return angle - 2 * math.pi * jnp.round(angle / (2 * math.pi))


def log_wrapped_normal(angle: Array, scale: Array) -> Array:
    """A normal density summed over whole turns; when it is wide, by its Fourier series."""

    def narrow() -> Array:
        near, width = wrapped(angle), jnp.minimum(scale, _WIDE)
        other = jnp.exp(-2 * math.pi * (math.pi - jnp.abs(near)) / width**2)
        return normal.log_pdf(near / width) + elementary.log1p(other) - jnp.log(width)

    def wide() -> Array:
        k = jnp.arange(1, 12)
        waves = jnp.cos(angle[..., None] * k) @ jnp.exp(-((k * jnp.maximum(scale, _WIDE)) ** 2) / 2)
        return jnp.log1p(2 * waves) - math.log(2 * math.pi)

    return jax.lax.cond(scale < _WIDE, narrow, wide)


def log_area(latitude: Array) -> Array:
    """Steradians for each degree of longitude and of latitude, at a latitude in radians."""
    return jnp.log(jnp.abs(jnp.cos(latitude))) + 2 * math.log(math.pi / 180)


def log_ring(centre: Array, radius: Array, scatter: Array, position: Array) -> Array:
    """The density per steradian at a position in radians: eq. 66, over the length of its ring."""
    up = local_axes(position[..., 0], position[..., 1])[2]
    sine = jnp.linalg.norm(jnp.cross(up, centre), axis=-1)
    polar = jnp.arctan2(sine, jnp.sum(up * centre, -1))
    sides = log_wrapped_normal(jnp.stack([polar - radius, polar + radius]), scatter)
    return log_sum(sides, 0) - jnp.log(2 * math.pi * sine)


class SkyCircle(dist.Distribution):
    """Positions (longitude, latitude) spread evenly round a circle, and scattered across it.

    Scatter runs along great circles through the centre, past it and round the sphere if it is
    large. All angles are in degrees. The density is for each degree of longitude and of latitude,
    and repeats every 360° of longitude. Parameters are shared by all rows.

    Args:
        longitude, latitude: of the centre.
        radius: the angle from the centre to the circle; 90 for a great circle.
        scatter: the standard deviation of that angle.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.real_vector
    pytree_data_fields = ("longitude", "latitude", "radius", "scatter")

    def __init__(
        self,
        longitude: ArrayLike,
        latitude: ArrayLike,
        radius: ArrayLike,
        scatter: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.longitude = as_number(longitude, "longitude")
        self.latitude = as_number(latitude, "latitude")
        self.radius = as_number(radius, "radius")
        self.scatter = as_number(as_scatter(scatter), "scatter")
        for name, value, low, high in (("latitude", latitude, -90, 90), ("radius", radius, 0, 180)):
            if (known := concrete(value)) is not None and not low <= known <= high:
                raise ValueError(f"{name} is {known:g}, but must lie from {low} to {high} degrees.")
        super().__init__((), (2,), validate_args=validate_args)

    @property
    def centre(self) -> Array:
        """The centre as a unit vector."""
        return local_axes(jnp.radians(self.longitude), jnp.radians(self.latitude))[2]

    def _at(self, azimuth: Array, polar: Array) -> Array:
        east, north, up = local_axes(jnp.radians(self.longitude), jnp.radians(self.latitude))
        azimuth, polar = azimuth[..., None], jnp.radians(polar)[..., None]
        outwards = jnp.cos(azimuth) * north + jnp.sin(azimuth) * east
        return as_position(jnp.cos(polar) * up + jnp.sin(polar) * outwards)

    def points(self, count: int = 200) -> Array:
        """(count, 2) positions round the circle.

        Args:
            count: how many. The last repeats the first.
        """
        return self._at(jnp.linspace(0, 2 * math.pi, count), self.radius)

    def log_prob(self, value: ArrayLike, intermediates: list | None = None) -> Array:
        value = as_float(value)
        position, radius, scatter = map(jnp.radians, (value, self.radius, self.scatter))
        total = log_ring(self.centre, radius, scatter, position) + log_area(position[..., 1])
        return jnp.where(jnp.abs(value[..., 1]) > 90, -jnp.inf, total)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        along_key, across_key = jax.random.split(key)
        azimuth = jax.random.uniform(along_key, sample_shape, maxval=2 * math.pi)
        polar = self.radius + self.scatter * jax.random.normal(across_key, sample_shape)
        return self._at(azimuth, polar)
