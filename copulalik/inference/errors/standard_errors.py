"""Standard errors by the delta method, and the reasons why some may not exist."""

import numpy as np

from copulalik.data.problems import listed
from copulalik.inference.model.problem import Problem
from copulalik.inference.objective import Vector
from copulalik.inference.optimise.curvature import Curvature

_LOADING = 1e-3  # share of a quantity's error along a null direction that makes it unknown


@np.errstate(all="ignore")
def estimates(
    problem: Problem, z: Vector, shape: Curvature
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Each site's value and standard error, which is NaN where the curvature gives none."""
    values, jacobians = problem.linearised(z)
    held = shape.kind("edge") | shape.kind("flat")
    # At a boundary a transform's slope may have rounded to zero, so look a step away too.
    sides = [shape.probes[i].sides for i in np.flatnonzero(held)]
    nearby = [[problem.linearised(side.z)[0] for side in pair] for pair in sides]
    errors = {}
    for name, jacobian in jacobians.items():
        unknown = (jacobian[..., held] != 0).any(-1)
        for ahead, behind in nearby:
            unknown |= np.abs(ahead[name] - behind[name]) > 1e-12 * np.abs(values[name])
        reach = np.linalg.norm(jacobian * shape.widths, axis=-1)
        unknown |= np.linalg.norm(jacobian @ shape.null, axis=-1) > _LOADING * reach
        errors[name] = np.where(unknown, np.nan, np.linalg.norm(jacobian @ shape.root, axis=-1))
    return values, errors


def faults(problem: Problem, shape: Curvature) -> list[str]:
    """In plain words, whatever keeps a point of this curvature from being an ordinary maximum."""
    found = []
    if names := problem.owners(shape.kind("edge")):
        found.append(
            f"The fit lies on a boundary of {listed(names)}, or runs off to infinity there. No "
            "standard error exists for it, and the others hold it fixed. Fix its value, or "
            "sample with NUTS."
        )
    loose = (np.abs(shape.null) > 0.01 * shape.widths[:, None]).any(-1) | shape.kind("flat")
    if names := problem.owners(loose):
        found.append(
            f"The Hessian is singular: the data do not determine {listed(names)}, whose standard "
            "errors are NaN. Fix or remove a parameter, or give it a prior and sample with NUTS."
        )
    return found
