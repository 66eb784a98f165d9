"""What a fit rests on, in sentences for its summary: the likelihood, the weights and the errors."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from copulalik.data.problems import listed
from copulalik.inference.model import sites
from copulalik.inference.model.model_info import ModelInfo
from copulalik.inference.objective import Objective

_IN_ERRORS = " and the errors"
SANDWICH = "Standard errors are sandwich estimates, which take each row for one sampled object."


def of_likelihood(info: ModelInfo, given: Sequence[str] = (), remark: str = "") -> str:
    """What the log likelihood covers, and so which fits it can be compared with."""
    names, conditions = info.covered, [listed(given)] * bool(given)
    conditions += ["selection"] * info.selected
    covered = listed(names) + " jointly" * (len(names) > 1)
    if conditions:
        covered += f", given {' and '.join(conditions)}"
    if info.improper:
        remark = (
            "A flat relation is an improper density, so compare it only with flat fits of the "
            "same rows, codim, metric and reading of limits."
        )
    return f"The log likelihood covers {covered}. {remark}".strip()


def of_objective(objective: Objective) -> str | None:
    """What was maximised, unless that is simply the likelihood or the posterior."""
    names = [sites.shown(name).replace(" ", ".") for name in objective.priors or ()]
    added = [f"the log prior of {listed([n.removesuffix('_prior') for n in names])}"] * bool(names)
    added += ["a lasso penalty"] * (objective.lasso is not None)
    if not added:
        return None
    return f"The maximum includes {' and '.join(added)}, which the log likelihood leaves out."


def of_weights(weights: Iterable[np.ndarray], in_errors: bool) -> str:
    """How the weights count, with their sum and Kish's effective number of rows."""
    weight = np.concatenate([np.ravel(array) for array in weights]).astype(float)
    total, squares = weight.sum(), weight @ weight
    return (
        f"Weights count as repeats of a row in the log likelihood{_IN_ERRORS * in_errors}. They "
        f"sum to {total:.6g}, and are worth {total**2 / (squares or 1):.0f} rows of equal weight."
    )


def with_resampled_errors(basis: Mapping[str, str]) -> dict[str, str]:
    """The sentences of a fit whose errors have been replaced by those of a bootstrap."""
    return {key: text.replace(_IN_ERRORS, "") for key, text in basis.items()}
