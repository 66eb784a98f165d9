"""Gates with no closed form, by quasi-Monte Carlo with fixed points.

An object is built one variable at a time, and mixtures are summed, so the estimate is a smooth
function of the parameters and its gradient is that of its value.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Scalar

from copulalik.likelihood.cells.counts import Counts
from copulalik.likelihood.cells.mock import add_noise
from copulalik.likelihood.forms.base import (
    BY_INJECTIONS,
    CopulaForm,
    CurveSampler,
    Form,
    MixtureForm,
)
from copulalik.likelihood.row import Row
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.quadrature.qmc_points import sobol
from copulalik.numerics.special import normal
from copulalik.populations.marginals.marginal import Marginal
from copulalik.selection import discontinuities
from copulalik.selection.gates import Cut, FunctionGate, Gate
from copulalik.selection.truncated_draws import (
    Bounds,
    DrawBounds,
    ScoredMarginal,
    Step,
    step,
    within,
)

BLOCKS = 16  # of one Sobol' sequence. Rows take turns, so that their errors cancel
_POINTS = 512  # in a block, at accuracy 1


def _factor(corr: Array | None, size: int, dtype: np.dtype) -> list[list[Array]]:
    """Rows of the Cholesky factor, kept off zero where a variable follows from earlier ones."""
    corr = jnp.eye(size, dtype=dtype) if corr is None else corr
    rows: list[list[Array]] = []
    for i in range(size):
        row: list[Array] = []
        for j in range(i):
            row.append((corr[i, j] - _dot(row, rows[j])) / rows[j][j])
        rows.append([*row, jnp.sqrt(jnp.maximum(1 - _dot(row, row), jnp.finfo(dtype).eps))])
    return rows


def _dot(first: Sequence[Array], second: Sequence[Array]) -> Array:
    return sum(a * b for a, b in zip(first, second, strict=False))  # type: ignore[return-value]


class _Object(NamedTuple):
    """A `SimulatedObject` of one row, made from the uniform numbers `u`."""

    row: Row
    gates: Sequence[Gate]
    is_open: Sequence[Array]
    valued: bool
    u: Float[Array, "variables+1 2"]
    steps: tuple[Step, ...]  # the variables drawn so far
    log_weight: Array
    atoms: Array  # how many of their exact values sit on a point mass

    @property
    def true_values(self) -> list[Array]:
        return [one.true for one in self.steps]

    def weighted(self, log_weight: Array) -> "_Object":
        return self._replace(log_weight=self.log_weight + log_weight)

    def _cuts(self, k: int, steps: tuple[Step, ...], true: bool) -> Bounds:
        """A cut bounds the last of its variables that the row leaves unknown."""
        cells, found = self.row.cells, []
        values = [s.true if true else s.measured for s in steps] + [c.mark for c in cells[k:]]
        for gate, active in zip(self.gates, self.is_open, strict=True):
            if not isinstance(gate, Cut) or gate.true != true or k not in gate.used:
                continue
            if not self.valued and k != gate.used[-1]:
                continue
            for j in gate.used[gate.used.index(k) :] if self.valued else ():
                unknown = ~cells[j].measured | (true & cells[j].blurred)
                active &= unknown if j == k else ~unknown
            lower, upper = gate.solved(k, values)
            found.append((jnp.where(active, lower, -jnp.inf), jnp.where(active, upper, jnp.inf)))
        return within(*found)

    def _add(self, law: ScoredMarginal) -> "_Object":
        steps, k = self.steps, len(self.steps)
        cell, factor = self.row.cells[k], _factor(self.row.error_corr, k + 1, self.u.dtype)[k]
        sums = [g for g in self.gates if isinstance(g, Cut) and len(g.used) > 1 and k in g.used]
        if law.marginal.has_atoms and any(gate.true or cell.exact for gate in sums):
            raise ValueError(
                "A linear cut on a point mass without an error has no smooth integral. Give the "
                "variable errors, or use a narrow Completeness curve in place of the cut."
            )
        counted = isinstance(self.row.noises[k], Counts) and cell.noisy
        for gate in (g for g in self.gates if k in g.used and (law.marginal.discrete or counted)):
            boxed = isinstance(gate, Cut) and len(gate.used) == 1
            if not boxed and (law.marginal.discrete or not gate.true):
                raise ValueError(
                    "On counts or a discrete variable, only a Truncation has a smooth integral. "
                    + BY_INJECTIONS
                )
        reported = (cell.lower, cell.upper) if cell.limited else None
        bounds = self._cuts(k, steps, True), within(reported, self._cuts(k, steps, False))
        given = _dot(factor, [s.noise_white for s in steps]), factor[-1]
        new = step(
            law, DrawBounds(cell, self.row.noises[k], *given, *bounds, self.valued), self.u[k]
        )
        atom = law.marginal.is_atom(cell.value) & ~cell.blurred
        return self._replace(steps=(*steps, new), atoms=self.atoms + atom).weighted(new.log_weight)

    def with_copula(self, form: CopulaForm) -> list["_Object"]:
        so_far, first, dtype = self, len(self.steps), self.u.dtype
        if len(form.marginals) == 1 and len(form.marginals[0].parts) > 1:
            (whole,) = form.marginals
            parts = [
                CopulaForm((Marginal((jnp.zeros((), dtype),), (p,)),), None) for p in whole.parts
            ]
            return MixtureForm(jnp.stack(whole.log_weights), tuple(parts)).simulate(self)
        factor = _factor(form.corr, len(form.marginals), dtype)
        scores: list[Array] = []
        for marginal, row in zip(form.marginals, factor, strict=True):
            law = ScoredMarginal(
                marginal, _dot(row, [s.white for s in so_far.steps[first:]]), row[-1]
            )
            if form.dependence is not None and scores:
                law = law._replace(given=(form.dependence, list(scores), len(factor)))
            so_far = so_far._add(law)
            scores.append(law.score_of(so_far.steps[-1].white))
            if len(marginal.parts) > 1:
                so_far = so_far.weighted(discontinuities.nan_if_hole(marginal))
        return [so_far]

    def with_curve(self, sampler: CurveSampler) -> list["_Object"]:
        boxed = not self.valued and any(cell.limited for cell in self.row.cells)
        if boxed or any(isinstance(gate, Cut) for gate in self.gates):
            raise ValueError(
                "On a curve, a selection is either a box on measured values or smooth throughout. "
                + BY_INJECTIONS
            )
        white, scores = normal.score(jnp.log(self.u[:-1]), jnp.log1p(-self.u[:-1])).T
        true, log_weight = sampler(self.u[-1, 0], white)
        factor, steps = _factor(self.row.error_corr, len(true), true.dtype), []
        for k, (noise, cell) in enumerate(zip(self.row.noises, self.row.cells, strict=True)):
            measured = add_noise(noise, cell, true[k], _dot(factor[k], list(scores)))
            steps.append(Step(true[k], measured, white[k], scores[k], 0.0 * white[k]))
        # Rows that need more than a factor of their own give NaN, and then an error.
        log_weight += jnp.nan if self.valued else 0.0
        return [self._replace(steps=tuple(steps)).weighted(log_weight)]


def shifts(count: int, size: int, accuracy: int) -> np.ndarray:
    """For each of `count` rows, the bits that turn the first block of points into its own."""
    cells = _cells(size, accuracy).reshape(BLOCKS, -1, 2 * size + 2)
    return (cells[:, 0] ^ cells[0, 0])[np.arange(count) % BLOCKS]


def _cells(size: int, accuracy: int) -> np.ndarray:
    total = BLOCKS * _POINTS * 4 ** (accuracy - 1)
    return (sobol(total, 2 * size + 2) * total).astype(np.int32)


def _terms(
    form: Form, row: Row, gates: Sequence[Gate], opened: Sequence[Array], valued: bool, u: Array
) -> tuple[Array, Array, Array]:
    """For each point and component: the log weight, and the true and the measured values."""

    def one(u: Array) -> tuple[Array, Array, Array]:
        nothing = (), jnp.zeros((), u.dtype), jnp.zeros((), jnp.int32)
        objects = form.simulate(_Object(row, gates, opened, valued, u, *nothing))
        found = [(one.steps, one.log_weight, one.atoms) for one in objects]
        steps, log_weights, atoms = jax.tree.map(lambda *x: jnp.stack(x), *found)
        # A probability outweighs any density.
        most = jnp.where(jnp.isneginf(log_weights), 0, atoms).max()
        true, measured = (jnp.stack([s[field] for s in steps], -1) for field in (0, 1))
        return jnp.where(atoms < most, -jnp.inf, log_weights), true, measured

    log_weights, true, measured = jax.vmap(one)(u)
    return log_weights.ravel(), *(x.reshape(-1, len(row.cells)) for x in (true, measured))  # type: ignore[return-value]


def log_share(
    form: Form,
    row: Row,
    gates: Sequence[Gate],
    is_open: Sequence[Array],
    shift: Int[Array, " coordinates"],
    valued: bool,
    accuracy: int,
) -> Scalar:
    """The log probability of passing the open gates, given the row's cells if it is `valued`.

    Otherwise the cells hold only bounds, and their probability is included.
    """
    size, dtype = len(row.cells), row.cells[0].value.dtype
    cells = _cells(size, accuracy)
    u = ((cells[: len(cells) // BLOCKS] ^ shift).astype(dtype) + 0.5) / len(cells)
    # The leading coordinates are the most even, so the true values take them.
    u = jnp.stack([u[:, : size + 1], u[:, size + 1 :]], -1)
    if valued and any(isinstance(gate, Cut) for gate in gates):
        both = [jnp.stack([active, jnp.zeros_like(active)]) for active in is_open]
        twice = jax.vmap(lambda opened: _terms(form, row, gates, opened, True, u))(both)
        (log_weights, plain), true, measured = twice[0], twice[1][0], twice[2][0]
    else:
        log_weights, true, measured = _terms(form, row, gates, is_open, valued, u)
        plain = log_weights
    fault = jnp.zeros((), dtype)
    for gate, active in zip(gates, is_open, strict=True):
        if isinstance(gate, Cut):
            continue
        values = true if gate.true else measured
        log_pass = jax.vmap(gate.log_pass)(values)
        log_weights += jnp.where(active, log_pass, 0.0)
        if isinstance(gate, FunctionGate):
            fault += jnp.where(active, discontinuities.nan_if_jump(gate, values, log_pass), 0.0)
    whole = log_sum(plain) if valued else np.log(len(u))
    return log_sum(log_weights) - jnp.where(jnp.isneginf(whole), 0.0, whole) + fault
