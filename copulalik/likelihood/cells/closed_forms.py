"""Densities of a family plus normal noise that need no quadrature."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from copulalik.likelihood.cells.cell import Cell
from copulalik.likelihood.cells.kernel import Noise, NoiseKernel, Truth, is_normal
from copulalik.numerics.special import normal
from copulalik.populations import families
from copulalik.populations.marginals.marginal import Continuous, Marginal, Part, PointMass


def _half_normal(x: Array, error: Array) -> Array:
    total = jnp.hypot(1.0, error)
    return normal.log_pdf(x / total) + jnp.log(2 / total) + normal.log_cdf(x / (error * total))


def _exponential(x: Array, error: Array) -> Array:
    """exp(e²/2 - x) Φ(x/e - e). For a large error the factors cancel, so use Mills's ratio."""
    u = x / error - error
    through_ratio = normal.log_pdf(x / error) + jnp.log(normal.mills_ratio(jnp.where(u < 0, -u, 0)))
    return jnp.where(u < 0, through_ratio, error**2 / 2 - x + normal.log_cdf(u))


def _laplace(x: Array, error: Array) -> Array:
    return jnp.logaddexp(_exponential(x, error), _exponential(-x, error)) - jnp.log(2.0)


def _uniform(x: Array, error: Array) -> Array:
    return normal.log_interval((x - 1) / error, x / error, 1 / error)


_DENSITIES: dict[type, Callable[[Array, Array], Array]] = {
    families.HalfNormalShape: _half_normal,
    families.ExponentialShape: _exponential,
    families.LaplaceShape: _laplace,
    families.UniformShape: _uniform,
}


def has_closed_density(part: Continuous) -> bool:
    """Whether `closed_log_density` knows the part's family."""
    return type(part.shape) in _DENSITIES


def closed_log_density(part: Continuous, y: Array, error: Array) -> Array:
    """Log density at `y` of the part plus normal noise."""
    size = jnp.abs(part.scale)
    return _DENSITIES[type(part.shape)]((y - part.loc) / part.scale, error / size) - jnp.log(size)


def is_normal_part(part: object) -> bool:
    return isinstance(part, Continuous) and isinstance(part.shape, families.NormalShape)


def has_closed_form(part: Part, noise: Noise, cell: Cell) -> bool:
    """Whether every cell of this column has a probability under `part` with no quadrature."""
    if not isinstance(part, Continuous):
        assert isinstance(part, PointMass), "a discrete variable has no errors"
        return True
    known = is_normal_part(part) or (has_closed_density(part) and not cell.limited)
    return known and is_normal(noise, cell)


def closed_log_report(part: Part, noise: Noise, cell: Cell) -> Array | None:
    """That log probability, for a cell with a positive error; None without a closed form."""
    if not has_closed_form(part, noise, cell):
        return None
    if not isinstance(part, Continuous):
        return NoiseKernel(noise, cell, Truth.plain(part.loc)).log_report()
    if is_normal_part(part):
        widened = cell.changed(error=jnp.hypot(part.scale, cell.error))
        return NoiseKernel(None, widened, Truth.plain(part.loc)).log_report()
    return closed_log_density(part, cell.mark, cell.error)


def is_normal_variable(marginal: Marginal, noise: Noise, cell: Cell) -> bool:
    """Whether the measured value is normal, because the true value and the error are."""
    return len(marginal.parts) == 1 and is_normal_part(marginal.parts[0]) and is_normal(noise, cell)
