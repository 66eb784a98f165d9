"""Notice when float32 is too coarse for a fit."""

import jax
import numpy as np
from jaxtyping import PyTree

from copulalik._jax.programs import is_numeric_array
from copulalik.data.float32_check import locations, unresolved
from copulalik.data.problems import refuse
from copulalik.inference.model import arguments

_REMEDY = "Subtract a typical value and divide by a typical spread, or fit in float64"


def check_arguments(given: PyTree) -> None:
    """Refuse columns whose numbers float32 cannot tell apart, or cannot square."""
    for table in arguments.tables_in(given):
        lost = unresolved(locations(table), np.asarray(table.error))
        refuse(lost, table.names, "float32 cannot resolve its values", _REMEDY)
    counts = arguments.row_counts(given) - {0}
    for array in filter(is_numeric_array, jax.tree.leaves(given, is_leaf=arguments.is_table)):
        by_row = array.dtype.kind == "f" and array.ndim and len(array) in counts
        if by_row and unresolved(np.asarray(array)).any():
            raise ValueError(
                f"float32 cannot resolve the values of an argument of shape {array.shape}, such as "
                f"an exact predictor. {_REMEDY}."
            )


def faults(whitened_gradient: np.ndarray) -> list[str]:
    """A warning if the float64 gradient puts the maximum over 0.1 standard errors away."""
    if (distance := np.linalg.norm(whitened_gradient)) <= 0.1:
        return []
    return [
        f"Rounding to float32 leaves the result {distance:.2g} standard errors from the maximum. "
        f"{_REMEDY}."
    ]


def sampling_faults(potential: float) -> list[str]:
    """A warning if the log density is too large to keep the digits that decide acceptance."""
    if (step := np.spacing(np.float32(abs(potential)))) <= 0.25:
        return []
    return [
        f"In float32 this log density moves in steps of {step:.2g}, which distorts the draws. "
        "Sample in float64."
    ]
