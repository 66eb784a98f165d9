"""How far each row, or each set of tied rows, moves the estimates."""

import numpy as np

from copulalik.inference.errors import sandwich
from copulalik.inference.errors.resampling import Counts, Used, resampled_maxima
from copulalik.inference.errors.uncertainty import covariance_root, has_maximum
from copulalik.inference.model.weights import row_weights
from copulalik.inference.planning.planner import as_fitted
from copulalik.inference.result.arviz_export import pointwise
from copulalik.inference.result.fit import Fit
from copulalik.inference.result.summary import entries
from copulalik.inference.result.verdicts import Influence

_REFITTED = 100  # rows, beyond which only those that move the fit most are left out in earnest


def influence(fit: Fit) -> Influence:
    """`Fit.influence`."""
    weights = row_weights(fit._fitted()[0])
    if len(weights) != 1 or np.count_nonzero(weight := next(iter(weights.values()))) < 2:
        raise ValueError("Influence needs one table, with rows or groups that are independent.")
    change = _over_draws(fit) if fit.draws else _at_maximum(fit, weights, weight > 0)
    found = {
        label: np.moveaxis(change[name], 0, -1)[index] / np.asarray(fit.stderr[name])[index]
        for name in fit._shown()
        for label, index in entries(fit, name)
        if np.asarray(fit.stderr[name])[index] > 0
    }
    scaled, labels = np.array(list(found.values())), list(found)
    worst = np.abs(scaled).argmax(0)
    return Influence(
        rows=np.flatnonzero(weight > 0),
        change=change,
        largest=scaled[worst, np.arange(len(worst))],
        entry=tuple(labels[k] for k in worst),
    )


def _over_draws(fit: Fit) -> dict[str, np.ndarray]:
    """By importance weights, truncated as by Ionides (2008)."""
    ((terms, _),) = pointwise(fit).values()
    terms = np.concatenate(terms)
    ratios = np.exp(terms.min(0) - terms)
    ratios = np.minimum(ratios, ratios.mean(0) * np.sqrt(len(ratios)))
    ratios /= ratios.sum(0)
    return {
        n: np.tensordot(ratios.T, np.concatenate(a) - fit.params[n], 1)
        for n, a in fit.draws.items()
    }


def _at_maximum(
    fit: Fit, weights: dict[str, np.ndarray], used: np.ndarray
) -> dict[str, np.ndarray]:
    if not has_maximum(fit):
        raise ValueError("Influence needs draws or a regular maximum. See the fit's warnings.")
    (problem, point), root = fit._fitted(), covariance_root(fit.replace(point_root=None))
    steps = -sandwich.row_scores(as_fitted(fit), point, root, weights)
    points = point + steps @ root.T  # one step of Newton's, which understates a large change
    chosen = np.argsort(-np.linalg.norm(steps, axis=1))[:_REFITTED]
    rows, done = np.flatnonzero(used)[chosen], 0

    def without_one(used: Used, size: int, _: np.random.Generator) -> Counts:
        nonlocal done
        own, done = rows[done : done + size], (done + size) % len(rows)
        return (np.arange(len(used)) != own[:, None]) * used.astype(np.int32)

    exact = resampled_maxima(fit, without_one, len(rows), np.random.default_rng(0)).result
    points[chosen] = np.where(np.isnan(exact), points[chosen], exact)
    values = problem.values(points)
    return {name: values[name] - fit.params[name] for name in fit.params}
