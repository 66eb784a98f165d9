"""Quantile residuals (Dunn & Smyth 1996), and a test of fit that is built on them.

A cell's residual is the normal score of its place in the fitted distribution, given the cells
before it in its row. That place is a ratio of two likelihoods, so any population has it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import log_ndtr, ndtri_exp

from copulalik.data import Measurements
from copulalik.data.problems import listed
from copulalik.inference.assessing import cells, simulating
from copulalik.inference.assessing.holding import Likelihood
from copulalik.inference.model import sites
from copulalik.inference.model.problem import Problem
from copulalik.inference.objective import Vector
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Fit
from copulalik.inference.result.verdicts import HypothesisTest
from copulalik.observation.observed import Observed
from copulalik.ranks.cells import Bounds
from copulalik.ranks.kaplan_meier import middles


class Checked(NamedTuple):
    """The table whose residuals are wanted."""

    site: str
    names: tuple[str, ...]  # of the variables that get residuals
    discrete: np.ndarray  # of all the site's variables


def checked(fit: Fit, site: str | None) -> Checked:
    """Or an error, if the fit has no residuals."""
    observed, problem = fit.observed(site), fit._fitted()[0]
    if problem.info.improper:
        raise ValueError(
            'A flat relation has no distribution. Use .distances(), or along="normal".'
        )
    observed._refuse_samples()
    with problem.precision():
        kinds = cells.discrete(observed)
    return Checked(site or next(iter(problem.info.methods)), fit._responses(observed), kinds)


def _each_row_alone(observed: Observed) -> Observed:
    """Without weights, and with each row given its own group and its own share of any errors."""
    data, changes = observed.data, dict[str, object](weight=None)
    count, ties = len(data), data.ties._replace(most_limits=None)
    if observed.groups is not None:
        k = [name for name, _ in ties.labels].index(observed.groups.label)
        labels = (
            *ties.labels[:k],
            (observed.groups.label, tuple(range(count))),
            *ties.labels[k + 1 :],
        )
        ties = ties._replace(labels=labels)
        changes["label_codes"] = (
            jnp.asarray(data.label_codes).at[:, k].set(np.arange(count, dtype=np.int32))
        )
    if ties.shared:
        if data.error_minus is not None:
            raise ValueError("Residuals cannot add shared errors to unequal error bars.")
        corr = np.eye(len(data.names)) if data.error_corr is None else data.error_corr
        cov = (
            data.error[:, :, None] * corr * data.error[:, None]
            + data.systematics @ data.systematics.mT
        )
        error = jnp.sqrt(jnp.diagonal(cov, axis1=1, axis2=2))
        if len(ties.shared) > 1 or data.error_corr is not None:
            unit = jnp.where(error > 0, error, jnp.inf)
            changes["error_corr"] = jnp.where(
                np.eye(len(data.names)), 1.0, cov / unit[:, None] / unit[..., None]
            )
        noisy = tuple(
            own or name in ties.shared
            for name, own in zip(data.names, data.layout.noisy, strict=True)
        )
        changes |= {
            "error": error,
            "systematics": None,
            "layout": data.layout._replace(noisy=noisy),
        }
        ties = ties._replace(shared=(), source_sets=())
    return observed.replace(data=data._with({**changes, "ties": ties}))


def _log_shares(observed: Observed, k: int) -> Array:
    """(3, N): that cell `k` is at most its upper end, at least its lower end, and as it is."""
    observed = _each_row_alone(observed)
    data = cells.only(observed.data, np.arange(len(observed.noise)) <= k)
    own = np.arange(len(data.names)) == k
    low, high = (jnp.where(data.measured, data.value, end) for end in (data.lower, data.upper))
    layout = data.layout._replace(limited=tuple((own | data.layout.limited).tolist()))

    def log_rows(bounds: Array) -> Array:
        fields = {"value": jnp.nan * low, "lower": bounds[0], "upper": bounds[1]}
        fields = {key: jnp.where(own, new, getattr(data, key)) for key, new in fields.items()}
        return cells.log_rows(observed, data._with({**fields, "layout": layout}))

    below, above = jnp.full_like(low, -jnp.inf), jnp.full_like(low, jnp.inf)
    asked = [(below, high), (low, above), (data.lower, data.upper), (below, above)]
    found = jax.lax.map(log_rows, jnp.array(asked))
    return found[:3] - found[3]


def _at(
    problem: Problem, z: Vector, table: Checked, rng: np.random.Generator
) -> tuple[np.ndarray, Measurements]:
    """The residuals at these parameters, and the site's table."""

    def shares(z: Array, arrays: list[Array]) -> tuple[list[Array], Measurements]:
        observed = sites.observed_in(problem.run(z, arrays).sites[table.site]["fn"])
        assert observed is not None
        return [
            _log_shares(observed, observed.data.names.index(n)) for n in table.names
        ], observed.data

    z = z.astype(problem.dtype)
    program = problem.program(("residuals", table.site, table.names), shares, z, lasting=False)
    found, data = jax.device_get(program(z))
    picked = [data.names.index(name) for name in table.names]
    at_most, at_least, within = np.minimum(np.transpose(found, (1, 2, 0)), 0.0).astype(float)
    with np.errstate(all="ignore"):
        overlap = np.log(np.maximum(np.exp(at_most) + np.expm1(at_least), 0.0))
        overlap = np.minimum(overlap, np.minimum(at_most, at_least))
        within = np.where(
            data.measured[:, picked], np.where(table.discrete[picked], overlap, -np.inf), within
        )
        place = rng.random(within.shape)  # within what a limit or a count leaves open
        below, above = (
            end + np.log1p(-part * np.minimum(np.exp(within - end), 1))
            for end, part in ((at_most, place), (at_least, 1 - place))
        )
        scores = np.where(below < above, ndtri_exp(below), -ndtri_exp(above))
    idle = data.missing[:, picked] | (False if data.weight is None else data.weight[:, None] == 0)
    return np.where(idle, np.nan, scores), data


def residuals(fit: Fit, seed: int, site: str | None) -> np.ndarray:
    """`Fit.residuals`."""
    return _at(*fit._fitted(), checked(fit, site), np.random.default_rng(seed))[0]


def positions(data: Measurements) -> dict[str, np.ndarray]:
    """By variable, each value, limit or middle of an interval; NaN for a gap."""
    ends = (np.where(data.measured, data.value, end) for end in (data.lower, data.upper))
    with np.errstate(invalid="ignore"):
        points = np.where(data.missing, np.nan, middles(Bounds(*ends)))
    return dict(zip(data.names, points.T, strict=True))


def given(fit: Fit, data: Measurements, name: str) -> dict[str, np.ndarray]:
    """What the residuals of `name` must not follow: exact predictors, and earlier variables."""
    own = positions(data)
    known = positions(getattr(fit, "data", data))
    earlier = {key: own[key] for key in data.names[: data.names.index(name)]}
    return {key: at for key, at in known.items() if key not in own} | earlier


def _misfit(scores: np.ndarray, others: list[np.ndarray]) -> float:
    """Anderson and Darling's statistic, plus its like for the running sums along the `others`."""
    z = np.sort(np.clip(scores[~np.isnan(scores)], -8, 8))
    steps = 2 * np.arange(len(z)) + 1
    shape = -len(z) - steps @ (log_ndtr(z) + log_ndtr(-z[::-1])) / max(len(z), 1)
    trends = []
    for along in others:
        used = ~np.isnan(scores + along)
        where, own = np.unique(along[used], return_inverse=True)[1], np.clip(scores[used], -8, 8)
        if where.max(initial=0):
            sums, share = (
                np.bincount(where, own - own.mean()).cumsum()[:-1],
                np.bincount(where) / len(own),
            )
            passed = share.cumsum()[:-1]
            trends.append(share[:-1] @ (sums**2 / passed / (1 - passed)) / len(own))
    return float(shape + sum(trends))


def goodness_of_fit(fit: Fit, tables: int, seed: int, site: str | None) -> HypothesisTest:
    """`Fit.goodness_of_fit`."""
    checks.require_counts(1, tables=tables)
    table, rng = checked(fit, site), np.random.default_rng([seed, 1])
    likelihood = Likelihood.of(fit, "A test of fit")

    def misfit(own: Likelihood, start: Vector) -> tuple[float, Vector]:
        if (top := own.best(own.starts(start))) is None:
            return np.nan, start
        scores, data = _at(own.problem, top.z, table, rng)
        each = zip(scores.T, table.names, strict=True)
        return sum(_misfit(z, list(given(fit, data, name).values())) for z, name in each), top.z

    def of_mock() -> float:
        problem = simulator.on(likelihood.problem, simulator.drawn())
        return misfit(Likelihood(problem, likelihood.level, likelihood.widths), z)[0]

    statistic, z = misfit(likelihood, fit._fitted()[1])
    simulator = simulating.Simulator(likelihood.problem, z, seed)
    p, simulated, note = simulating.p_value(statistic, of_mock, tables)
    return HypothesisTest(
        statistic=statistic,
        p_value=p,
        null="bootstrap",
        df=None,
        simulated=simulated,
        title=f"Goodness of fit of {listed(table.names)}",
        notes=(
            "It measures how far the residuals are from normal, and from having no trend.",
            note,
        ),
    )
