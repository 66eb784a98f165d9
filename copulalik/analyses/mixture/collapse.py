"""Find the components of a fitted mixture that have lost their rows or their width."""

from typing import NamedTuple

import numpy as np

from copulalik.analyses.mixture.model import FACTORS
from copulalik.data import Measurements
from copulalik.inference.result.fit import Fit

_NO_WIDTH = 1e-6  # in spreads of the table


class Collapse(NamedTuple):
    """One such component."""

    component: int
    unbounded: bool  # whether the likelihood can grow without end as it shrinks
    message: str


def collapses(fit: Fit, data: Measurements) -> list[Collapse]:
    """Those of a fit of `mixture_model`."""
    if fit.problem is None or fit.point is None:
        return []
    weight, size, found = fit.params["weight"], len(data.names), []
    span, diagonal = fit.problem.info.slots[FACTORS].span, np.equal(*np.tril_indices(size))
    errors = 0 * fit.point if fit.point_root is None else np.linalg.norm(fit.point_root, axis=1)
    widths, errors = (
        np.abs(x[span]).reshape(len(weight), -1)[:, diagonal] for x in (fit.point, errors)
    )
    flat = (widths < np.maximum(0.02 * errors, _NO_WIDTH)).any(1) & (not fit.draws)
    exact = any(data.layout.exact) or data.draws is not None
    for c, rows in enumerate(weight * (fit.n_rows or len(data))):
        if len(weight) > 1 and rows < size + 1:
            fault = f"it holds only {rows:.2g} rows. Fit fewer components, or look for outliers"
        elif flat[c] and exact and widths[c].min() < _NO_WIDTH:
            fault = (
                "it has no width in some direction. On values without errors the likelihood then "
                "has no bound. Fit fewer components, or give the values their errors"
            )
        elif flat[c]:
            fault = (
                "it has no width in some direction, where the errors explain all the scatter. Its "
                'standard errors there are not valid; inference="nuts" gives an upper limit'
            )
        else:
            continue
        unbounded = bool(exact and (widths[c].min() < _NO_WIDTH or rows < size + 1))
        found.append(Collapse(c, unbounded, f"Component {c} has collapsed: {fault}."))
    return found
