"""The likelihood of rows about a curve (Pihajoki 2017, eq. 10).

At each point of the curve the scatter is a normal with no width along the tangent, so with normal
errors one integral along the curve is left. It is exact for scatter of any size.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from copulalik.likelihood.cells.cell import stacked
from copulalik.likelihood.cells.noise import Opaque
from copulalik.likelihood.closed.normal_row import error_covariance, log_normal_row
from copulalik.likelihood.closed.normal_truth import draw_true
from copulalik.likelihood.forms.base import Form, Object, require_normal_errors
from copulalik.likelihood.row import Row, Settings
from copulalik.numerics.gaussian import inert
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.quadrature.panels import PanelRule, Panels, refine
from copulalik.numerics.special import normal
from copulalik.populations.relations import feet
from copulalik.populations.relations.curve import Curve
from copulalik.populations.relations.frames import whiten
from copulalik.populations.relations.path import PIECES, Path

_REACH = 6.0  # widths from a peak to the breaks on either side


class CurveForm(Form):
    """A curve with scatter in its normal spaces."""

    path: Path
    scatter: Array
    log_total: Array

    def integrals(self, table: Row) -> int:
        require_normal_errors(table, "A curved relation")
        return 1

    def _normal(self, t: Array) -> tuple[Array, Array, Array]:
        """The mean, covariance and weight of the true values that leave the curve at `t`."""
        position, tangent, log_weight = self.path.at(t)
        # A trace of scatter along the tangent gives exact cells a peak that has a width.
        kept = jnp.sqrt(1 - jnp.finfo(t.dtype).eps ** 0.5)
        return position, self.scatter**2 * self.path.across(kept * tangent), log_weight

    def _log_terms(self, t: Array, row: Row, limits: Array, accuracy: int) -> Array:
        def term(t: Array) -> Array:
            mean, cov, log_weight = self._normal(t)
            if any(cell.limited for cell in row.cells):
                arguments = (mean, cov, row.cells, row.error_corr, limits, accuracy)
                return log_weight + log_normal_row(*arguments)
            return log_weight + _log_measured(mean, cov, row)

        return jax.vmap(term)(t.ravel()).reshape(t.shape)

    def _targets(self, row: Row) -> feet.Target:
        """Points at whose feet the integrand has a peak or, where it passes a limit, a step."""
        marks, censored = stacked(row.cells, "mark"), stacked(row.cells, "censored")
        points = [(marks, stacked(row.cells, "measured"))]
        for k, cell in enumerate(row.cells):
            alone = (jnp.arange(len(marks)) == k) & cell.censored
            if cell.limited:
                points.append((marks, alone))
            if cell.bracketed:
                both = jnp.isfinite(cell.upper - cell.lower)
                points.append((marks.at[k].set(jnp.where(both, cell.lower, 0.0)), alone & both))
        if len(points) > 1:
            points.append((marks, stacked(row.cells, "present") & censored.any()))
        # With the scatter made round, the exponent is a squared distance plus a squared lead.
        cov = self.scatter**2 * self.path.across(jnp.zeros_like(marks))
        cov += error_covariance(row.cells, row.error_corr)

        def target(value: Array, used: Array) -> feet.Target:
            root = whiten(inert(cov, ~used), jnp.diag(used.astype(cov.dtype)))[0]
            return feet.Target(value, root.T @ root)

        return jax.vmap(target)(*map(jnp.stack, zip(*points, strict=True)))

    def _blocks(
        self, row: Row, limits: Array, accuracy: int
    ) -> tuple[Array, Callable[..., Panels]]:
        """The block of each stretch of the curve, and a function that gives a block's panels."""
        scatter, row = jax.lax.stop_gradient((self.scatter, row))
        fixed = CurveForm(path := self.path.frozen(), scatter, self.log_total)
        targets, errors = fixed._targets(row), error_covariance(row.cells, row.error_corr)
        seen = jax.vmap(lambda target: feet.survey(path, target, PIECES * accuracy))(targets)
        blocks = feet.blocks_of(seen.capacity.sum(0))

        def reach(target: feet.Target, t: Array) -> Array:
            covector = jnp.sum(target.precision * path.at(t).tangent, -1)
            spread = jnp.sqrt(
                jnp.sum(covector[:, None] * (fixed._normal(t)[1] + errors) * covector)
            )
            return _REACH * jnp.nan_to_num(spread / jnp.abs(target.lead(path, t)[1]))

        def panels(block: Array) -> Panels:
            ends = seen.grid[0, jnp.stack([(blocks < block).sum(), (blocks <= block).sum()])]
            found = jax.vmap(lambda t, s: feet.find(path, t, s, blocks == block, 6))(targets, seen)
            index, used = feet.first_few(found.used.ravel(), feet.BLOCK - 1 + 2 * len(found.t))
            t = jnp.append(found.t.ravel()[index], ends)
            owner = jnp.append(index // found.t.shape[1], jnp.zeros(2, index.dtype))
            width = jax.vmap(reach)(jax.tree.map(lambda x: x[owner], targets), t)
            around = jnp.where(used, jnp.stack([t - width, t, t + width])[:, :-2], -jnp.inf)
            inwards = ends + jnp.array([1, -1]) * width[-2:]
            breaks = jnp.clip(jnp.concatenate([ends, inwards, around.ravel()]), *ends)
            rule = PanelRule(10 + 2 * accuracy, len(breaks) + 6 * accuracy - 6, 1e-6 / 30**accuracy)
            return refine(lambda t: (fixed._log_terms(t, row, limits, accuracy), ()), breaks, rule)

        return blocks, panels

    def log_row(self, row: Row, settings: Settings, limits: Array) -> Array:
        blocks, panels = self._blocks(row, limits, settings.accuracy)
        start, end = self.path.interval

        def of_block(block: Array) -> Array:
            t, log_weights = panels(block).pinned(start).pinned(end).nodes()
            return log_sum(self._log_terms(t, row, limits, settings.accuracy) + log_weights)

        return feet.log_total(of_block, blocks) - self.log_total

    def draw(self, row: Row, accuracy: int, limits: Array, key: Array, count: int) -> Array:
        blocks, panels = self._blocks(row, limits, accuracy)
        choice_key, key = jax.random.split(key)

        def add(block: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            own = panels(block)
            t, log_weights = jax.vmap(lambda i: own.piece(i, 8).nodes())(jnp.arange(8))
            terms = (self._log_terms(t, row, limits, accuracy) + log_weights).ravel()
            terms = jnp.append(jnp.nan_to_num(terms, nan=-jnp.inf), state[0])
            # The last entry stands for all the blocks before this one.
            block_key, shares = jax.random.fold_in(choice_key, block), jax.nn.softmax(terms)
            index = jax.random.choice(block_key, len(terms), (count,), p=shares)
            return log_sum(terms), jnp.where(index < t.size, t.ravel()[index], state[1])

        def one(t: Array, key: Array) -> Array:
            return draw_true(*self._normal(t)[:2], row.cells, row.error_corr, key)

        nothing = jnp.full((), -jnp.inf, self.scatter.dtype), jnp.full(count, self.path.interval[0])
        chosen = jax.lax.fori_loop(0, blocks[-1] + 1, add, nothing)[1]
        return jax.vmap(one)(chosen, jax.random.split(key, count))

    def simulate(self, so_far: Object) -> list[Object]:
        if so_far.true_values:  # the curve is a regression's response
            return super().simulate(so_far)
        path, (start, end) = self.path, self.path.interval

        def sampler(uniform: Array, white: Array) -> tuple[Array, Array]:
            position, tangent, log_weight = path.at(start + uniform * (end - start))
            away = jnp.sum(path.inverse * white, -1)
            true = position + self.scatter * (away - tangent * (tangent @ path.metric @ away))
            return true, log_weight + jnp.log(end - start) - self.log_total

        return so_far.with_curve(sampler)


def _log_measured(mean: Array, cov: Array, row: Row) -> Array:
    """`log_normal_row` without limits, in scalars, which vectorise over the nodes.

    Unlike `condition_entries` it takes no square roots, which saves a curve about 7% of its time.
    """
    cov, cells = cov + error_covariance(row.cells, row.error_corr), row.cells
    rest = [[cov[i, j] for j in range(i + 1)] for i in range(len(cells))]
    residual = [cell.mark - mean[k] for k, cell in enumerate(cells)]
    total = jnp.zeros((), cov.dtype)
    for j, cell in enumerate(cells):
        variance = jnp.where(cell.measured, rest[j][j], 1.0)
        precision = cell.measured / variance
        total -= (residual[j] ** 2 * precision + jnp.log(variance)) / 2
        total -= cell.measured * normal.LOG_SQRT_2PI
        for i in range(j + 1, len(cells)):
            residual[i] -= rest[i][j] * precision * residual[j]
            for k in range(j + 1, i + 1):
                rest[i][k] -= rest[i][j] * precision * rest[k][j]
    return total


def curve_form(population: Curve) -> Form:
    """The form of a curve, which all rows share."""
    path = population.path
    if isinstance(path.function, Partial):
        path = Path(Opaque(path.function), path.interval, path.root, path.inverse, path.along)
    return CurveForm(path, population.scatter, population.log_total)
