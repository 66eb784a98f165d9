"""Find the jumps that would make a gradient through fixed draws wrong. A check gives NaN or 0."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Scalar

from copulalik._jax.closures import hoist
from copulalik.populations.marginals.marginal import Marginal
from copulalik.selection.gates import FunctionGate

ADVICE = (
    "Fixed draws do not feel a sharp edge move, so the gradient would be wrong. Write the edge as "
    "a Truncation or a LinearCut, joined to the rest with &; smooth it; or find the probability "
    "from simulate_survey(...).injections()."
)
_PIECES, _ROUNDS = 16, 5


def nan_if_jump(
    rule: FunctionGate, values: Float[Array, "points variables"], log_pass: Float[Array, " points"]
) -> Scalar:
    """NaN if the function has a jump between some of the `values`.

    Along a few segments, close in on the greatest bend. A jump keeps its height on the way.
    """
    evaluate, closed, _ = hoist(rule.log_pass, values[0])
    # The gradient must be NaN too, though the function may pass none on.
    inputs = [values[0].sum(), *(x.ravel()[0] for x in closed if x.size and x.dtype.kind == "f")]
    linked = sum(jnp.where(jnp.isfinite(x), x, 0.0) for x in inputs)
    closed, values, log_pass = jax.lax.stop_gradient((closed, values, log_pass))
    peak = jnp.where(jnp.isfinite(log_pass.max()), log_pass.max(), 0.0)
    low, high = values[jnp.argmin(log_pass)], values[jnp.argmax(log_pass)]
    shares = (np.arange(_PIECES + 1) / _PIECES).astype(values.dtype)

    def narrower(_step: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        start, span, _, height = state
        points = start + shares[:, None] * span
        heights = jnp.exp(jax.vmap(lambda v: evaluate(closed, v))(points) - peak)
        bend = jnp.argmax(jnp.abs(jnp.diff(heights, 2)))
        start += span * (bend / _PIECES).astype(span.dtype)
        return start, span * (2 / _PIECES), height, jnp.ptp(heights)

    def has_jump(start: Array, end: Array) -> Array:
        state = (start, end - start, peak, peak)
        *_, before, after = jax.lax.fori_loop(0, _ROUNDS + 1, narrower, state)
        return (after > before / 2) & (after > 1e-3)

    starts = jnp.stack([low, low, high, values[2]])
    found = jax.vmap(has_jump)(starts, jnp.stack([high, values[0], values[1], values[3]]))
    return jnp.where(found.any(), jnp.nan, jnp.zeros_like(peak)) * linked


def nan_if_hole(marginal: Marginal) -> Array:
    """NaN if the parts of a mixture leave a hole between them, which its quantiles leap across."""
    low, high = map(jnp.stack, zip(*(part.support() for part in marginal.parts), strict=True))
    bridged = ((low < low[:, None]) & (high >= low[:, None])).any(1) | (low == low.min())
    return jnp.where(bridged.all(), jnp.zeros((), low.dtype), jnp.nan)
