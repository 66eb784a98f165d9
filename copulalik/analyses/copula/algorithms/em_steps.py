"""The compiled steps of Monte Carlo ECM. Draws come in blocks, so any sample size shares them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from copulalik.analyses.copula.algorithms import direct
from copulalik.inference.model import sites
from copulalik.inference.objective import Loss, Point, Vector, as_point
from copulalik.likelihood.closed import gaps
from copulalik.likelihood.row import map_columns
from copulalik.numerics.gaussian import condition_precision
from copulalik.populations.copula import Copula
from copulalik.populations.marginals.marginal import Marginal, as_marginal

Precision = Float[Array, "variables variables"]
Places = Int[Array, "variables gaps"]  # the rows of each column's gaps; beyond the table for none
Draws = Float[Array, "variables gaps block"]


def matched_noise(rng: np.random.Generator, count: int, size: int, rows: int) -> np.ndarray:
    """(count, size, rows) normal draws, whose mean and covariance in each row are exact.

    Only higher moments are left to chance, so with normal marginals EM has no Monte Carlo error.
    """
    half = rng.standard_normal((rows, size, count // 2))
    factor = np.linalg.cholesky(half @ half.swapaxes(1, 2) / (count // 2))
    half = np.linalg.inv(factor) @ half
    return np.concatenate([half, -half], -1).T


def _marginals_in(run: sites.Run) -> list[Marginal]:
    (table,) = run.tables().values()
    population = table.population
    parts = population.marginals if isinstance(population, Copula) else [population]
    return list(map(as_marginal, parts))


class Steps:
    """The E-step, the draws of the gaps, and the expected log likelihood that they give."""

    def __init__(self, task: direct.CopulaProblem) -> None:
        self.problem, data = task.problem, task.problem.arguments[0][0]
        with self.problem.precision():
            self.table = gaps.Gaps.of(data.value, data.weight)
        value, count = np.asarray(self.table.value), np.asarray(self.table.count)
        missing, size = np.isnan(value) & (count > 0)[:, None], value.shape[1]
        # Sizes are rounded up, so that similar tables share their programs.
        self.width = min(size, max(8, -(-int(count.max()) // 8) * 8))
        length = min(len(value), 2 ** int(missing.sum(0).max()).bit_length())
        first = np.argsort(~missing, axis=0, kind="stable")[:length]
        real = np.take_along_axis(missing, first, 0)
        self.places = np.where(real, first, len(value)).T.astype(np.int32)  # each column's gaps
        self.block = 2 * max(10, self.width + 2)

    def _call(
        self,
        function: Callable[..., PyTree],
        z: Vector,
        corr: np.ndarray,
        *rest: np.ndarray | Array,
    ) -> PyTree:
        dtype = self.problem.dtype
        args = z.astype(dtype), np.linalg.inv(corr).astype(dtype), self.table, self.places, *rest
        role = function.__name__, self.width, self.places.shape
        return self.problem.program(role, function, *args)(*args)

    def _scored(self, run: sites.Run, table: gaps.Gaps) -> tuple[list[Marginal], Array, Array]:
        marginals = _marginals_in(run)
        scores, log_slopes = gaps.scored(marginals, table.value.T)
        return marginals, scores.T, log_slopes.sum(0) @ table.weight

    def _expect(
        self, z: Array, precision: Precision, table: gaps.Gaps, _: Array, arrays: list[Array]
    ) -> tuple[Array, Array]:
        _marginals, scores, log_slope = self._scored(self.problem.run(z, arrays), table)
        log_density, products = gaps.log_scores(precision, scores, table)
        return log_density + log_slope, products

    def expect(self, z: Vector, corr: np.ndarray) -> tuple[float, np.ndarray]:
        """The log likelihood, and the expected mean outer product of the scores."""
        log_likelihood, products = self._call(self._expect, z, corr)
        return float(log_likelihood), np.asarray(products, float)

    def _draw(
        self,
        z: Array,
        precision: Precision,
        table: gaps.Gaps,
        places: Places,
        noise: Float[Array, "block gaps rows"],
        arrays: list[Array],
    ) -> Array:
        marginals, scores, _ = self._scored(self.problem.run(z, arrays), table)
        columns, rank = gaps.gap_columns(table.missing, self.width)
        mean, cov, _ = condition_precision(precision, scores, columns, table.count)
        idle = jnp.eye(self.width, dtype=bool)[..., None] & (cov == 0)
        factor = jnp.linalg.cholesky(jnp.where(idle, 1.0, cov).transpose(2, 0, 1))
        drawn = (mean + jnp.einsum("nij,bjn->bin", factor, noise)).transpose(1, 2, 0)
        # Only the gaps of `whole` are read.
        whole = drawn[jnp.maximum(rank - 1, 0).T, jnp.arange(len(scores))]
        wanted = whole.at[jnp.arange(len(marginals))[:, None], places].get(
            mode="fill", fill_value=0
        )
        values = jnp.stack(map_columns(Marginal.locate, zip(marginals, wanted, strict=True)))
        return jnp.where(places[..., None] < len(scores), values, jnp.nan)

    def draw(
        self, z: Vector, corr: np.ndarray, blocks: int, rng: np.random.Generator
    ) -> list[Draws]:
        """Blocks of values for the gaps, each (K, gaps, block), by the paper's Algorithm 1."""
        noise = matched_noise(rng, blocks * self.block, self.width, len(self.table.value))
        parts = np.split(noise.astype(self.problem.dtype), blocks)
        return [self._call(self._draw, z, corr, part) for part in parts]

    def _complete(
        self,
        z: Array,
        precision: Precision,
        table: gaps.Gaps,
        places: Places,
        draws: Draws,
        arrays: list[Array],
    ) -> Array:
        def loss(z: Array) -> Array:
            marginals, seen, log_slope = self._scored(self.problem.run(z, arrays), table)
            drawn, log_slopes = gaps.scored(marginals, draws)
            scores = jnp.broadcast_to(seen.T[..., None], (*seen.T.shape, self.block))
            scores = scores.at[jnp.arange(len(marginals))[:, None], places].add(drawn, mode="drop")
            misfit = (scores * jnp.tensordot(precision, scores, 1)).sum(0).mean(-1) @ table.weight
            weight = table.weight.at[places].get(mode="fill", fill_value=0)
            return misfit / 2 - log_slope - (weight * log_slopes.mean(-1)).sum()

        value, grad = jax.value_and_grad(loss)(z)
        return jnp.append(grad, value)

    def surrogate(self, corr: np.ndarray, draws: list[Draws]) -> Loss:
        """Minus EM's Q function of the marginals (Kertel & Pauly 2022, eq. 14).

        It is the mean log likelihood of the completed tables, and not the fit's objective.
        """

        def loss(z: Vector) -> Point:
            results = [self._call(self._complete, z, corr, block) for block in draws]
            mean = np.mean(results, 0, dtype=float)
            return as_point(z, mean[-1], mean[:-1], np.nan)

        return loss
