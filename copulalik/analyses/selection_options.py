"""The `selection=` option of the ready-made analyses."""

import numpy as np

from copulalik._jax import programs
from copulalik.data import Measurements
from copulalik.data.problems import listed
from copulalik.inference.result.fit import Fit
from copulalik.likelihood.cells.noise import NoiseOption, with_noise
from copulalik.selection.base import Selection, SelectionOption, as_selection
from copulalik.selection.selected import Selected


def checked(
    selection: SelectionOption | None,
    data: Measurements,
    noise: NoiseOption,
    order: tuple[str, ...] = (),
) -> Selection | None:
    """The selection, once every row is known to pass it. `order` is that of the user's table."""
    if selection is None:
        return None
    selection = as_selection(selection)
    if selection.positional and order and order != data.names:
        raise ValueError(
            f"The selection takes its variables by position, but the table has {listed(order)} "
            f"and the fit {listed(data.names)}. Name them in the selection, as in "
            f"Truncation({{{data.names[-1]!r}: ...}})."
        )
    with programs.precision(np.dtype(float)):
        Selected(selection, *with_noise(data, noise)).check_rows()
    return selection


def selection_of(fit: Fit) -> Selection | None:
    """The selection of a ready-made analysis, from the options that are its last argument."""
    return fit._fitted()[0].arguments[0][-1].get("selection")


def require_no_effect(selection: Selection | None, data: Measurements) -> None:
    """Refuse to impute cells of which the selection says something."""
    if narrowed(selection, data, "imputation") is not data:
        raise ValueError(
            "The selection acts on a variable with limits or gaps, which impute would fill without "
            "regard to it. Use .true_values(draws=...), which allows for it."
        )


def narrowed(selection: Selection | None, data: Measurements, purpose: str) -> Measurements:
    """The table with its limits and gaps narrowed to what the selection lets through."""
    if selection is None:
        return data
    with programs.precision(np.dtype(float)):
        return Selected(selection, data, (None,) * len(data.names)).narrowed(purpose)
