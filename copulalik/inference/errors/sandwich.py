"""Standard errors from how much each row moves the result (Huber 1967; White 1982).

With H the Hessian and s a row's weighted score, the covariance is H⁻¹ (Σ s sᵀ) H⁻¹. It takes a row
for one sampled object whatever its weight, where H⁻¹ alone takes a weight for so many repeats.
"""

from collections.abc import Iterator, Mapping
from typing import Literal, TypeVar, get_args

import jax
import numpy as np
from jax import Array

from copulalik.data.problems import listed
from copulalik.inference.model import arguments
from copulalik.inference.model.problem import Problem
from copulalik.inference.model.sites import log_rows
from copulalik.inference.model.weights import row_weights, too_few_sets
from copulalik.inference.objective import LASSO, Root, Vector
from copulalik.inference.planning.planner import as_fitted
from copulalik.inference.result.fit import Fit, visible

Errors = Literal["hessian", "sandwich"] | None
AnyFit = TypeVar("AnyFit", bound=Fit)
Arrays = Mapping[str, np.ndarray]
MOST_CURVATURE = 250  # parameters, beyond which the Hessian would cost more than the fit
_DIFFERENT = 1.5  # the ratio of the two errors that earns a warning
_DRAWS = 500  # on which a posterior is checked
_MOST_ENTRIES = 45  # of a parameter that is checked in a posterior


def require_known(errors: Errors, inference: str = "mle") -> None:
    """Refuse an `errors=` that is unknown, or that is given to a sampler."""
    known = get_args(get_args(Errors)[0])
    if errors is not None and not (isinstance(errors, str) and errors in known):
        raise ValueError(f"errors={errors!r} is unknown. Choose from {listed(known)}.")
    if errors is not None and inference in ("nuts", "gibbs"):
        raise ValueError(
            f'errors="{errors}" describes a maximum, and a sampler\'s errors are the spread of its '
            'draws. Use inference="mle" or inference="map".'
        )


def require_possible(problem: Problem, errors: Errors) -> None:
    """Refuse the sandwich, before the search, for a model that has none."""
    require_known(errors)
    if errors == "sandwich" and (reason := _obstacle(problem, row_weights(problem))):
        raise ValueError(f'errors="sandwich" does not apply: {reason}.')


def _obstacle(problem: Problem, weights: Arrays) -> str | None:
    counts = {name: int(np.count_nonzero(weight)) for name, weight in weights.items()}
    if problem.info.tied and max(counts.values()) <= problem.size:
        return too_few_sets(max(counts.values()), problem.size)
    if single := [name for name, count in counts.items() if count == 1]:
        return (
            f"it measures the spread between independent rows, and {listed(single)} is a single "
            "term. Observe one value for each row, or state an outside constraint as a prior"
        )
    if (rows := sum(map(np.count_nonzero, _by_table(weights)))) <= problem.size:
        return f"it needs more rows than the {problem.size} parameters, and there are {rows}"
    if LASSO in problem.info.priors:
        return "a penalty leaves no smooth maximum. Use bootstrap(fit) or fit.replicates()"
    if "ratio" in problem.info.methods.values() and not problem.info.closed_form:
        return 'the likelihood of method="ratio" is rugged. Use method="moment"'
    return None


def _by_table(by_site: Arrays) -> list[np.ndarray]:
    """Sites of one length added together. That suits the same objects, and harms no others."""
    arrays = [np.asarray(array, float) for array in by_site.values() if array.ndim]
    lengths = sorted({len(a) for a in arrays})
    return [np.sum([a for a in arrays if len(a) == n], 0) for n in lengths]


class _Rows:
    """The rows that hold data, of all tables one after another."""

    def __init__(self, weights: Arrays) -> None:
        tables = _by_table(weights)
        shared_by = _by_table({name: weight > 0 for name, weight in weights.items()})
        self.used = [table > 0 for table in tables]
        each = zip(tables, shared_by, self.used, strict=True)
        self.weight = np.concatenate([table[used] / count[used] for table, count, used in each])

    def centred(self, by_site: Arrays) -> np.ndarray:
        """Terms about the mean of their table, from which a prior or another table pulls away."""
        kept = [table[used] for table, used in zip(_by_table(by_site), self.used, strict=True)]
        return np.concatenate([terms - terms.mean() for terms in kept if len(terms)])


def _terms(problem: Problem, z: Array, arrays: list[Array]) -> dict[str, Array]:
    return {name: log_rows(site) for name, site in problem.run(z, arrays).data_sites().items()}


def _scores(problem: Problem, z: Vector, root: Root, rows: _Rows) -> np.ndarray:
    """(N, M) slopes of the rows' log likelihoods along the columns of `root`."""

    def slopes(z: Array, direction: Array, arrays: list[Array]) -> dict[str, Array]:
        return jax.jvp(lambda z: _terms(problem, z, arrays), (z,), (direction,))[1]

    z = z.astype(problem.dtype)
    program = problem.program("row slopes", slopes, z, z)
    found = [rows.centred(program(z, column.astype(problem.dtype))) for column in root.T]
    return np.stack(found, 1)


def row_scores(problem: Problem, z: Vector, root: Root, weights: Arrays) -> np.ndarray:
    """The same for the rows that these `row_weights` give any weight."""
    return _scores(problem, z, root, _Rows(weights))


def _root_of(scores: np.ndarray) -> np.ndarray:
    """A square root of Σ s sᵀ."""
    return np.transpose(np.linalg.qr(scores, mode="r"))


def stderr_from(fit: Fit, root: Root) -> dict[str, np.ndarray]:
    """The delta method with another covariance. An error that was unknown stays so."""
    problem, point = fit._fitted()
    jacobians = problem.linearised(point)[1]
    return {
        name: np.where(np.isnan(old), np.nan, np.linalg.norm(jacobians[name] @ root, axis=-1))
        for name, old in fit.stderr.items()
    }


def with_sandwich(fit: AnyFit) -> AnyFit:
    """A fit whose errors came from the Hessian, with the sandwich in their place."""
    if (root := fit.point_root) is None or not root.size:
        return fit
    problem, point = fit._fitted()
    root = root @ _root_of(_scores(as_fitted(fit), point, root, _Rows(row_weights(problem))))
    return fit.replace(stderr=visible(stderr_from(fit, root)), point_root=root, errors="sandwich")


def _at_maximum(fit: Fit, root: Root, rows: _Rows) -> Iterator[Arrays]:
    """Sandwich errors with a row as one object, and then as so many repeats."""
    scores = _scores(as_fitted(fit), fit._fitted()[1], root, rows)
    for repeats in (np.ones(len(scores)), rows.weight):
        yield stderr_from(fit, root @ _root_of(scores / np.sqrt(repeats)[:, None]))


def _over_draws(fit: Fit, points: np.ndarray, rows: _Rows) -> Iterator[Arrays]:
    """The same for posterior means, which a row moves by its covariance with the parameter."""
    problem = as_fitted(fit)
    points = np.concatenate(points).astype(problem.dtype)
    picked = np.arange(0, len(points), max(len(points) // _DRAWS, 1))
    small = [name for name, value in fit.params.items() if np.size(value) <= _MOST_ENTRIES]
    draws = {name: np.concatenate(fit.draws[name])[picked] * 1.0 for name in small}
    # In units of their own spread, so that the chance spread of these few draws cancels.
    scaled = {name: (a - a.mean(0)) / a.var(0) * fit.stderr[name] ** 2 for name, a in draws.items()}
    program = problem.program("rows' terms", lambda z, a: _terms(problem, z, a), points[0])
    moves = {name: np.zeros((*a.shape[1:], len(rows.weight))) for name, a in draws.items()}
    for i, z in enumerate(points[picked]):
        terms = rows.centred(program(z)) / len(picked)
        for name, move in moves.items():
            move += np.multiply.outer(scaled[name][i], terms)
    for repeats in (1.0, rows.weight):
        yield {name: np.sqrt((move**2 / repeats).sum(-1)) for name, move in moves.items()}


@np.errstate(all="ignore")
def weight_warnings(fit: Fit, weights: Arrays) -> list[str]:
    """A warning if weights that cannot be counts make the errors differ from the sandwich."""
    by_row = [weight for weight in weights.values() if weight.ndim]
    if all(np.allclose(weight, np.round(weight), 1e-9, 0) for weight in by_row):
        return []
    if fit.point_draws is not None:
        sandwich, repeated = _over_draws(fit, fit.point_draws, _Rows(weights))
    elif fit.point_root is not None and fit.point_root.size:
        sandwich, repeated = _at_maximum(fit, fit.point_root, _Rows(weights))
    else:
        return []
    ratios = {}
    for name, error in sandwich.items():
        ratio = np.ravel(error / fit.stderr[name])
        # A misfit or a prior parts the two errors as well. The weights must do half of it.
        share = 1 + ratio**2 - np.ravel(repeated[name] / fit.stderr[name]) ** 2
        larger = (ratio > _DIFFERENT) & (share > _DIFFERENT)
        smaller = (ratio < 1 / _DIFFERENT) & (share < 1 / _DIFFERENT) & (ratio > 0)
        if (larger | smaller).any():
            ratios[name] = max(ratio[larger | smaller], key=_factor)
    if not ratios:
        return []
    name = max(ratios, key=lambda name: _factor(ratios[name]))
    wrong = f"{_factor(ratios[name]):.3g} times too {'small' if ratios[name] > 1 else 'large'}"
    return [
        "The weights are not whole numbers, but the errors count them as repeats of a row. If they "
        f"are sampling weights, such as 1/Vmax, the error of {name!r} is {wrong}. "
        + _remedy(fit, weights)
    ]


def _factor(ratio: float) -> float:
    return max(ratio, 1 / ratio)


def _remedy(fit: Fit, weights: Arrays) -> str:
    problem = fit._fitted()[0]
    maximum = 'inference="map"' if arguments.ready_made(problem.model) else "map_estimate"
    if _obstacle(problem, weights) or problem.size > MOST_CURVATURE:
        return f"Take the errors from bootstrap(fit){f' after {maximum}' * bool(fit.draws)}."
    if fit.draws:
        return f'Fit with {maximum} and errors="sandwich".'
    return 'Fit with errors="sandwich", or with errors="hessian" if they do count repeats.'
