"""What a maximum needs where a sharp break lies among exact predictors."""

import numpy as np

from copulalik.analyses.regression.design import RegressionDesign, Units
from copulalik.inference.errors import sandwich
from copulalik.inference.errors.uncertainty import covariance_root
from copulalik.inference.model.problem import Problem
from copulalik.inference.result.fit import Fit, visible


def has_kinks(design: RegressionDesign) -> bool:
    """Whether the likelihood has a kink wherever a break passes a row."""
    return bool(design.breaks) and not design.bend and 0 not in design.latent


def with_smooth_errors(fit: Fit, design: RegressionDesign) -> Fit:
    """Standard errors with each row held in its segment, as in Muggeo (2003).

    A maximum often lies on a kink, whose curvature would make the errors far too small.
    """
    problem = fit._fitted()[0]
    place = np.reshape(fit.params["break"], design.full_shape(design.axes()["break"]))
    given, named = problem.arguments
    held = [a._replace(anchor=place) if isinstance(a, Units) else a for a in given]
    smooth = Problem(problem.model, tuple(held), named, dtype=problem.dtype)
    root = covariance_root(fit.replace(problem=smooth, point_root=None))
    if root.shape[1] < problem.size:
        return fit
    fit = fit.replace(stderr=visible(sandwich.stderr_from(fit, root)), point_root=root)
    return sandwich.with_sandwich(fit) if fit.errors == "sandwich" else fit
