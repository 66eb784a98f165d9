"""The likelihood of positions about a circle on the sphere (Pihajoki 2017, §3.5).

An error is normal in the equal-area projection about the measured position, so that equal errors
on the sky make a von Mises-Fisher distribution, and no pole is special. The integral runs over the
great circles through the centre, and along each of them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from copulalik.likelihood.cells.cell import stacked
from copulalik.likelihood.closed.normal_row import error_covariance
from copulalik.likelihood.forms.base import Form, require_normal_errors
from copulalik.likelihood.row import Row, Settings
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.quadrature.panels import PanelRule, Panels, refine
from copulalik.populations.relations import sky_circle
from copulalik.populations.relations.frames import whiten
from copulalik.populations.relations.sky_circle import (
    SkyCircle,
    local_axes,
    log_wrapped_normal,
    wrapped,
)


class _View(NamedTuple):
    """A measured position, with axes that point away from the centre, sideways and up."""

    polar: Array
    axes: Array  # (3, 3)
    whitening: Array  # (2, 2), lower triangular
    log_det: Array
    sideways: Array  # the error in that direction

    def vector(self, azimuth: Array, polar: Array) -> tuple[Array, Array, Array]:
        """The point at an azimuth from the measured one, and a signed angle from the centre."""
        swing = 2 * jnp.sin(polar) * jnp.sin(azimuth / 2) ** 2
        return (
            jnp.sin(polar - self.polar) - jnp.cos(self.polar) * swing,
            jnp.sin(polar) * jnp.sin(azimuth),
            jnp.cos(polar - self.polar) - jnp.sin(self.polar) * swing,
        )

    def residual(self, azimuth: Array, polar: Array) -> tuple[Array, Array]:
        """That point's offset from the measured one, in errors."""
        x, y, z = self.vector(azimuth, polar)
        stretch, w = jnp.sqrt(2 / (1 + z)), self.whitening
        return stretch * w[0, 0] * x, stretch * (w[1, 0] * x + w[1, 1] * y)


class SkyCircleForm(Form):
    """A circle about a unit vector. Angles are in radians."""

    centre: Array
    radius: Array
    scatter: Array

    def integrals(self, table: Row) -> int:
        require_normal_errors(table, "A circle on the sphere")
        if any(cell.limited for cell in table.cells):
            raise ValueError(
                "A circle on the sphere takes no limits on longitude or latitude, nor a selection "
                "that bounds them. Leave such rows out."
            )
        return int(any(cell.noisy for cell in table.cells))

    def _view(self, row: Row) -> _View:
        longitude, latitude = jnp.radians(stacked(row.cells, "mark"))
        east, north, up = local_axes(longitude, latitude)
        eps = jnp.finfo(up.dtype).eps
        away = -jnp.stack([east @ self.centre, north @ self.centre])
        central = away @ away < eps**2
        away = jnp.where(central, eps, away)
        sine = jnp.linalg.norm(away)
        turn = jnp.array([[away[0], away[1]], [-away[1], away[0]]]) / sine
        scaled = turn * jnp.radians(jnp.array([jnp.cos(latitude), 1.0]))
        cov = scaled @ error_covariance(row.cells, row.error_corr) @ scaled.T
        # A trace of error gives an exact cell a peak that has a width.
        cov += (
            eps**0.5 * jnp.minimum(self.scatter, 0.1) ** 2 + eps**0.75 * jnp.trace(cov)
        ) * jnp.eye(2)
        axes = jnp.vstack([turn @ jnp.stack([east, north]), up])
        polar = jnp.arctan2(sine, up @ self.centre)
        return _View(polar, axes, *whiten(cov, jnp.eye(2)), jnp.sqrt(cov[1, 1]))

    def _crossings(self, view: _View, azimuth: Array) -> tuple[Array, Array, Array]:
        """For either side of the centre: its radius, and the true angle's rough mean and spread."""
        nearest = jnp.arctan2(jnp.sin(view.polar) * jnp.cos(azimuth), jnp.cos(view.polar))
        offset, slope = jax.jvp(
            lambda polar: view.residual(azimuth, polar), (nearest,), (jnp.ones_like(nearest),)
        )
        precision = slope[0] ** 2 + slope[1] ** 2
        aim = nearest - (offset[0] * slope[0] + offset[1] * slope[1]) / precision
        radius = self.radius * jnp.array([1, -1]).reshape(2, *(1,) * azimuth.ndim)
        share = 1 / (1 + precision * self.scatter**2)
        return radius, aim + share * wrapped(radius - aim), self.scatter * jnp.sqrt(share)

    def _log_sides(self, view: _View, azimuth: Array, accuracy: int) -> Array:
        """The integral along each great circle, (2, ...), for either side of the centre."""
        radius, mean, spread = self._crossings(view, azimuth)
        nodes, weights = np.polynomial.hermite_e.hermegauss(1 + 4 * accuracy)
        z, log_weights = (
            jnp.asarray(x, mean.dtype).reshape(-1, *(1,) * mean.ndim)
            for x in (nodes, np.log(weights) + nodes**2 / 2)
        )
        polar = mean + spread * z
        first, second = view.residual(azimuth, polar)
        terms = log_wrapped_normal(polar - radius, self.scatter) - (first**2 + second**2) / 2
        return log_sum(terms + log_weights, 0) + jnp.log(spread)

    def _panels(self, view: _View, accuracy: int) -> Panels:
        fixed, view = jax.lax.stop_gradient((self, view))
        quarter = math.pi / 2
        reach = jnp.minimum(6 * view.sideways / jnp.sin(view.polar), quarter / 2)
        breaks = jnp.array([-quarter, -reach, 0, reach, quarter])
        rule = PanelRule(10 + 2 * accuracy, 2 + 4 * accuracy, 1e-6 / 30**accuracy)
        return refine(lambda x: (log_sum(fixed._log_sides(view, x, accuracy), 0), ()), breaks, rule)

    def log_row(self, row: Row, settings: Settings, limits: Array) -> Array:
        position = jnp.radians(stacked(row.cells, "mark"))
        if self.integrals(row):
            view = self._view(row)
            azimuth, log_weights = self._panels(view, settings.accuracy).nodes()
            total = log_sum(self._log_sides(view, azimuth, settings.accuracy) + log_weights)
            total -= view.log_det + 2 * math.log(2 * math.pi)
        else:
            total = sky_circle.log_ring(self.centre, self.radius, self.scatter, position)
        return jnp.where(_is_position(row), total + sky_circle.log_area(position[1]), jnp.nan)

    def draw(self, row: Row, accuracy: int, limits: Array, key: Array, count: int) -> Array:
        view = self._view(row)
        panels = self._panels(view, accuracy)
        nodes = jax.vmap(lambda i: panels.piece(i, 8).nodes())(jnp.arange(8))
        azimuth, log_weights = map(jnp.ravel, nodes)
        shares = jax.nn.softmax((self._log_sides(view, azimuth, accuracy) + log_weights).ravel())
        choice_key, key = jax.random.split(key)
        side, node = jnp.divmod(
            jax.random.choice(choice_key, len(shares), (count,), p=shares), len(azimuth)
        )
        _, mean, spread = self._crossings(view, azimuth)
        polar = mean[side, node] + spread[node] * jax.random.normal(key, (count,), mean.dtype)
        drawn = sky_circle.as_position(jnp.stack(view.vector(azimuth[node], polar), -1) @ view.axes)
        marks = stacked(row.cells, "mark")
        drawn = marks + jnp.degrees(wrapped(jnp.radians(drawn - marks)))  # on the measured turn
        drawn = jnp.where(stacked(row.cells, "blurred"), drawn, marks)
        return jnp.where(_is_position(row), drawn, jnp.nan)


def _is_position(row: Row) -> Array:
    longitude, latitude = row.cells
    return longitude.measured & (jnp.abs(latitude.value) <= 90 + 8 * latitude.error)


def sky_circle_form(population: SkyCircle) -> Form:
    """The form of a circle on the sphere, which all rows share."""
    return SkyCircleForm(
        population.centre, jnp.radians(population.radius), jnp.radians(population.scatter)
    )
