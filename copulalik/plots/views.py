"""What one panel of a line plot shows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from copulalik.inference.result.fit import Fit
from copulalik.plots.canvas import Look
from copulalik.plots.cells import DrawnCells

POINTS = 101
Names = str | Sequence[str] | None


class Curves(NamedTuple):
    """Points (M, 2) of the line, and the two edges (2, M, 2) of each band that is known."""

    line: np.ndarray
    confidence: np.ndarray | None = None
    prediction: np.ndarray | None = None


class Layer(NamedTuple):
    """Rows of two variables, and their curves for given (2, 2) axis limits."""

    cells: DrawnCells
    curves: Callable[[np.ndarray], Curves]
    look: Look


class View(NamedTuple):
    """One panel, with the names of its categories if these lie along x."""

    layers: list[Layer]
    ticks: tuple[str, ...] = ()


def lacks_errors(fit: Fit) -> bool:
    """Whether the fit has no usable uncertainty, so that the line is drawn alone."""
    return not (fit.draws or fit.converged)


def curve(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Points from their coordinates."""
    return np.stack(np.broadcast_arrays(x, y), -1)


def centre_of(whole: DrawnCells) -> np.ndarray:
    """Each variable's mean position."""
    return np.ma.masked_invalid(whole.point).mean(0).filled(0.0)
