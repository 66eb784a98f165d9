"""Linear gates on normal values: each is one more censored variable of a larger normal."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Scalar

from copulalik.likelihood.cells.cell import stacked
from copulalik.likelihood.forms.base import Form, has_normal_errors
from copulalik.likelihood.row import Row, unmarked
from copulalik.numerics.gaussian import condition
from copulalik.numerics.logspace import log_sum
from copulalik.numerics.rectangle.probability import log_rectangle
from copulalik.selection.gates import Cut, Gate, LinearGate, Ramp


def applies(form: Form, row: Row, gates: Sequence[Gate]) -> bool:
    """Whether the closed form covers the case."""
    logistic = sum(isinstance(gate, Ramp) and gate.logistic for gate in gates)
    linear = all(isinstance(gate, LinearGate) for gate in gates) and logistic < 2
    return linear and has_normal_errors(row) and unmarked(form).normal_components() is not None


@functools.cache
def _logistic_scales(accuracy: int) -> tuple[np.ndarray, np.ndarray]:
    """The logistic law as normals whose half-widths follow Kolmogorov's (Stefanski 1991)."""
    scales = np.exp(np.linspace(np.log(0.5), np.log(10.0 + 2 * accuracy), 16 + 16 * accuracy))
    k = np.arange(1, 40)[:, None]
    weights = np.sum((-1.0) ** (k + 1) * (k * scales) ** 2 * np.exp(-((k * scales) ** 2) / 2), 0)
    return scales, np.log(weights / weights.sum())


def log_row(
    form: Form,
    row: Row,
    given_gates: Sequence[Gate],
    is_open: Sequence[Bool[Array, ""]],
    most: int,
    limits: Array | None,
    accuracy: int,
) -> Scalar:
    """The log probability of the row's cells and of passing its open gates.

    `most` and `limits` bound the number of limits and open gates together.
    """
    cells, size = row.cells, len(row.cells)
    gates = [gate for gate in given_gates if isinstance(gate, Cut | Ramp)]  # all, as it `applies`
    errors = stacked(cells, "error") * np.array([cell.noisy for cell in cells])
    eye = jnp.eye(size, dtype=errors.dtype)
    noise = (eye if row.error_corr is None else row.error_corr) * errors * errors[:, None]
    weights = jnp.stack([gate.total(eye) - gate.offset for gate in gates])
    on_true = jnp.concatenate([eye, weights])
    on_noise = on_true * np.array([True] * size + [not gate.true for gate in gates])[:, None]
    shift = jnp.stack([*[jnp.zeros_like(errors[0])] * size, *(gate.offset for gate in gates)])

    limited = [k for k, cell in enumerate(cells) if cell.limited]
    bounds = [(cells[k].lower, cells[k].upper) for k in limited]
    for gate, active in zip(gates, is_open, strict=True):
        if isinstance(gate, Cut):
            first, last = gate.bounds()
        else:
            rising = gate.width > 0
            first, last = jnp.where(rising, 0.0, -jnp.inf), jnp.where(rising, jnp.inf, 0.0)
        bounds.append((jnp.where(active, first, -jnp.inf), jnp.where(active, last, jnp.inf)))
    lower, upper = (jnp.stack(side) for side in zip(*bounds, strict=True))
    index = np.array([*limited, *range(size, size + len(gates))])
    known, marks = (jnp.pad(stacked(cells, f), (0, len(gates))) for f in ("measured", "mark"))
    bounded = (lower > -jnp.inf) | (upper < jnp.inf)

    zero = jnp.zeros_like(errors[0])
    widths = jnp.stack([zero] * len(limited) + [getattr(gate, "width", zero) for gate in gates])
    logistic = np.array([False] * len(limited) + [getattr(g, "logistic", False) for g in gates])
    # More cuts than unknown values make the covariance singular. A trace of blur mends that.
    blur = 1 + eye[0, 0] * jnp.finfo(eye.dtype).eps ** 0.6 * (bounded.sum() > 1)

    def of_component(log_weight: ArrayLike, mean: Array, cov: Array) -> Array:
        joint = _sandwich(on_true, cov) + _sandwich(on_noise, noise)
        given = condition(jnp.sum(on_true * mean, -1) + shift, joint, marks, known)
        centre, cov = given.mean[index], given.cov[np.ix_(index, index)]

        def at(scale: Array | float) -> Array:
            own = blur * jnp.diagonal(cov) + (jnp.where(logistic, scale, 1.0) * widths) ** 2
            full = jnp.where(np.eye(len(index), dtype=bool), jnp.where(bounded, own, 1.0), cov)
            return log_rectangle(
                lower - centre, upper - centre, full, count=limits, most=most, accuracy=accuracy
            )

        if not logistic.any():
            return log_weight + given.log_density + at(1.0)
        scales, log_shares = (jnp.asarray(x, eye.dtype) for x in _logistic_scales(accuracy))
        return log_weight + given.log_density + log_sum(jax.vmap(at)(scales) + log_shares)

    laws = form.normal_components()
    assert laws is not None
    if len(laws) == 1:
        return of_component(*laws[0])
    return log_sum(jax.vmap(of_component)(*map(jnp.stack, zip(*laws, strict=True))))


def _sandwich(rows: Array, cov: Array) -> Array:
    """rows @ cov @ rowsᵀ as plain arithmetic, which fuses over a table's rows."""
    left = jnp.sum(rows[:, :, None] * cov, 1)
    return jnp.sum(left[:, None, :] * rows, -1)
