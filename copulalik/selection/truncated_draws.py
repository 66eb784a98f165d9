"""Draw one variable's true and measured value inside their bounds, with a smooth weight.

Truncating each draw, in place of rejecting it, is the separation of variables of Genz (1992). The
weight then moves smoothly with the parameters, even under a sharp cut.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from copulalik.likelihood.cells.cell import Cell
from copulalik.likelihood.cells.kernel import Noise, is_additive, standard_law
from copulalik.likelihood.forms.normal import normal_marginal
from copulalik.numerics import truncated_normal
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.special import normal
from copulalik.populations.dependence.base import Dependence, ScoreCell
from copulalik.populations.marginals.marginal import Marginal, as_marginal

T = TypeVar("T")
Bounds = tuple[Array, Array] | None  # None is known to bound nothing


class Drawn(NamedTuple):
    """A value, its standard normal score given the earlier values, and its log weight."""

    value: Array
    white: Array
    log_weight: Array


def _either(first: Array, one: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(first, a, b), one, other)


def within(*all_bounds: Bounds) -> Bounds:
    """The intersection."""
    result = None
    for bounds in all_bounds:
        if result is None or bounds is None:
            result = result or bounds
            continue
        lower = jnp.where(bounds[0] > result[0], bounds[0], result[0])
        result = lower, jnp.where(bounds[1] < result[1], bounds[1], result[1])
    return result


def _affine(x: Array, centre: Array, unit: Array) -> Array:
    """(x - centre) / unit, where an infinite x passes no gradient."""
    return jnp.where(jnp.isinf(x), x, (jnp.where(jnp.isinf(x), 0.0, x) - centre) / unit)


class ScoredMarginal(NamedTuple):
    """A marginal whose normal score has this mean and standard deviation, or else follows `given`.

    That is a copula, the scores of its earlier variables, and its number of variables.
    """

    marginal: Marginal
    mean: Array
    sd: Array
    given: tuple[Dependence, list[Array], int] | None = None

    def _cells(self) -> list[ScoreCell]:
        assert self.given is not None
        _, earlier, size = self.given
        gaps = [ScoreCell(False, jnp.zeros_like(self.mean))] * (size - len(earlier))
        return [*(ScoreCell(True, score) for score in earlier), *gaps]

    def white_of(self, score: Array) -> Array:
        """The normal score of the distribution function given the earlier values."""
        if self.given is None:
            return _affine(score, self.mean, self.sd)
        finite = jnp.where(jnp.isinf(score), 0.0, score)
        white = self.given[0]._whiten(self._cells(), len(self.given[1]), finite)
        return jnp.where(jnp.isinf(score), score, white)

    def score_of(self, white: Array) -> Array:
        """The inverse of `white_of`."""
        if self.given is None:
            return self.mean + self.sd * white
        return self.given[0]._unwhiten(self._cells(), len(self.given[1]), white)

    def _log_ratio(self, score: Array, white: Array) -> Array:
        """The log factor that the earlier values put on the marginal's density."""
        if self.given is None:
            return (score - white) * (score + white) / 2 - jnp.log(self.sd)
        (dependence, earlier, _), cells = self.given, self._cells()
        before = dependence.log_probability(cells)
        cells[len(earlier)] = ScoreCell(True, score)
        return dependence.log_probability(cells) - before

    def draw(self, bounds: Bounds, u: Array) -> Drawn:
        """The quantile `u` of the part within the bounds, weighted by that part's probability."""
        if bounds is None:
            white, log_mass = normal.score(jnp.log(u), jnp.log1p(-u)), jnp.zeros_like(u)
            return Drawn(self.marginal.locate(self.score_of(white)), white, log_mass)
        marginal = self.marginal
        start = marginal.score_range(bounds[0])[0] if marginal.has_atoms else None
        scores = marginal.score(bounds[0]) if start is None else start, marginal.score(bounds[1])
        lower, upper = map(self.white_of, scores)
        empty = ~(lower < upper)
        lower, upper = jnp.where(empty, -1.0, lower), jnp.where(empty, 1.0, upper)
        white, log_mass = truncated_normal.quantile(lower, upper, u)
        value = marginal.locate(self.score_of(white))
        return Drawn(value, white, jnp.where(empty, -jnp.inf, log_mass))

    def at(self, value: Array) -> Drawn:
        """A given value, weighted by its density."""
        score, log_density = self.marginal.score(value), self.marginal.log_prob(value)
        possible = jnp.isfinite(score) & jnp.isfinite(log_density)
        score = jnp.where(possible, score, 0.0)
        white = self.white_of(score)
        log_density += self._log_ratio(score, white)
        return Drawn(value, white, jnp.where(possible, log_density, -jnp.inf))


class Step(NamedTuple):
    """One variable of one simulated object."""

    true: Array
    measured: Array
    white: Array
    noise_white: Array
    log_weight: Array


class DrawBounds(NamedTuple):
    """What is asked of one variable. Unless `valued`, its cell is known to hold no value."""

    cell: Cell
    noise: Noise
    noise_mean: Array
    noise_sd: Array
    true: Bounds
    measured: Bounds
    valued: bool

    def error_law(self) -> ScoredMarginal:
        """Of (measured - true) / error."""
        law = standard_law(self.noise, self.cell) or normal_marginal(0.0, 1.0)
        return ScoredMarginal(law, self.noise_mean, self.noise_sd)


def _exact(law: ScoredMarginal, task: DrawBounds, u: Array) -> Step:
    cell, bounds = task.cell, within(task.true, task.measured)
    point = cell.measured & ~cell.blurred
    if task.valued and law.marginal.has_atoms:  # such a value fixes only a range of scores
        atom = point & law.marginal.is_atom(cell.mark)
        here = jnp.where(atom, cell.mark, -jnp.inf), jnp.where(atom, cell.mark, jnp.inf)
        bounds, point = within(bounds, here), point & ~atom
    drawn = law.draw(bounds, u[0])
    if task.valued:
        value = jnp.where(point, cell.mark, jax.lax.stop_gradient(drawn.value))
        drawn = _either(point, law.at(value), drawn)
    spare = normal.score(jnp.log(u[1]), jnp.log1p(-u[1]))
    return Step(drawn.value, drawn.value, drawn.white, spare, drawn.log_weight)


def _noise_first(law: ScoredMarginal, task: DrawBounds, u: Array, blurred: Array) -> Step:
    """Drawing the error first leaves a smooth weight however small it is."""
    error = task.error_law().draw(None, u[1])
    shift = jnp.where(blurred, task.cell.error * error.value, 0.0)
    moved = task.measured and (task.measured[0] - shift, task.measured[1] - shift)
    true = law.draw(within(task.true, moved), u[0])
    return Step(true.value, true.value + shift, true.white, error.white, true.log_weight)


def _truth_first(law: ScoredMarginal, task: DrawBounds, u: Array) -> Step:
    cell, true = task.cell, law.draw(task.true, u[0])
    if is_additive(task.noise):
        errors, centre, unit = task.error_law(), true.value, cell.error
    else:
        given = as_marginal(task.noise(true.value, cell.error))  # type: ignore[misc,operator]
        errors = ScoredMarginal(given, task.noise_mean, task.noise_sd)
        centre, unit = jnp.zeros_like(cell.error), jnp.ones_like(cell.error)
    ends = task.measured
    bounds = ends and (_affine(ends[0], centre, unit), _affine(ends[1], centre, unit))
    drawn = errors.draw(bounds, u[1])
    if task.valued:
        seen = errors.at(jnp.where(cell.measured, (cell.mark - centre) / unit, drawn.value))
        drawn = _either(cell.measured, seen._replace(log_weight=seen[2] - jnp.log(unit)), drawn)
    measured = centre + unit * drawn.value
    return Step(true.value, measured, true.white, drawn.white, true.log_weight + drawn.log_weight)


def _from_both(law: ScoredMarginal, task: DrawBounds, u: Array) -> Step:
    """Given a measured value, half the draws follow the population and half the error.

    Weighting by their mixture (Veach & Guibas 1995) works whichever of the two is narrower.
    """
    cell, errors = task.cell, task.error_law()
    lower, upper = within(task.true, law.marginal.support())  # type: ignore[misc]
    own = law.draw(task.true, u[0])
    reach = _affine(-upper, -cell.mark, cell.error), _affine(-lower, -cell.mark, cell.error)
    error = errors.draw(reach, u[0])
    empty = jnp.isneginf(own.log_weight) | jnp.isneginf(error.log_weight)
    value = jnp.where((u[1] < 0.5) | empty, own.value, cell.mark - cell.error * error.value)
    true, seen = law.at(value), errors.at((cell.mark - value) / cell.error)
    logs = jnp.stack([true.log_weight, seen.log_weight - jnp.log(cell.error)])
    empty |= jnp.isneginf(logs).any()
    logs, masses = jnp.where(empty, 0.0, jnp.stack([logs, jnp.stack([own[2], error[2]])]))
    log_weight = logs.sum() - log_sum(logs - masses) + jnp.log(2.0)
    return Step(value, cell.mark, true.white, seen.white, jnp.where(empty, -jnp.inf, log_weight))


def step(law: ScoredMarginal, task: DrawBounds, u: Array) -> Step:
    """The variable at the two uniform numbers `u`."""
    cell = task.cell
    if not cell.noisy:
        return _exact(law, task, u)
    blurred, one = cell.error > 0, jnp.ones_like(cell.error)
    bars = cell.bars and tuple(jnp.where(blurred, bar, one) for bar in cell.bars)
    safe = task._replace(cell=cell.changed(error=jnp.where(blurred, cell.error, one), bars=bars))
    if not is_additive(task.noise) or law.marginal.has_atoms:  # only noise smooths a point mass
        result = _truth_first(law, safe, u)
    else:
        result = _noise_first(law, safe, u, blurred)
        if not task.valued:
            return result
        result = _either(cell.measured, _from_both(law, safe, u), result)
    return _either(blurred, result, _exact(law, task, u)) if cell.exact else result
