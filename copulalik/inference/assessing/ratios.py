"""Likelihood ratio tests and profiles."""

import warnings
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from copulalik.data.problems import listed
from copulalik.inference.assessing import simulating
from copulalik.inference.assessing.holding import Likelihood, Maximum, entries_named, held_values
from copulalik.inference.assessing.simulating import Simulator
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Fit, FitWarning
from copulalik.inference.result.profile import Profile
from copulalik.inference.result.verdicts import HypothesisTest

_TABLES = 199
_HIGHER = 0.01  # in log likelihood, by which another maximum matters
_STALLED = "A search did not converge, so this result may be wrong. Check the fit."


def _top(fit: Fit, likelihood: Likelihood, *others: np.ndarray) -> Maximum:
    top = likelihood.best([*likelihood.starts(fit._fitted()[1]), *others])
    if top is None:
        raise ValueError("The likelihood is not finite at the fit's result. See its warnings.")
    return top


def _doubt(message: str) -> tuple[str]:
    warnings.warn(message, FitWarning, stacklevel=4)
    return (f"Warning: {message}",)


def _above(height: float) -> str:
    return (
        f"A log likelihood of {height:.3f} was met, above the fit's, so the fit had missed the "
        "highest maximum. Fit again with more starts=."
    )


def _chi2(statistic: float, df: int) -> float:
    return float(chdtrc(df, statistic)) if df else float(statistic < 1e-5)


def test(
    fit: Fit, null: Fit | Mapping[str, ArrayLike], bootstrap: int | None, seed: int
) -> HypothesisTest:
    """`Fit.test`."""
    if bootstrap is not None:
        checks.require_counts(0, bootstrap=bootstrap)
    if not isinstance(null, Fit) and (simpler := fit._simpler(null)) is not None:
        title = ", ".join(f"{key} = {value!s}" for key, value in null.items())
        full = fit if fit.inference == "mle" else fit._simpler({})
        assert full is not None
        return _against(full, simpler, title, bootstrap, seed)
    if isinstance(null, Fit):
        return _against(fit, null, null.title or "the simpler fit", bootstrap, seed)
    return _of_held(fit, null, bootstrap, seed)


def _of_held(
    fit: Fit, given: Mapping[str, ArrayLike], bootstrap: int | None, seed: int
) -> HypothesisTest:
    likelihood, (held, target) = Likelihood.of(fit, "A test"), held_values(fit, given)
    top, middle = _top(fit, likelihood), likelihood.problem.initial()
    starts = likelihood.starts(top.z)
    holding = likelihood.holding(held, starts[-1])
    if (low := likelihood.best([*starts, middle], holding, target)) is None:
        names = listed([entry.label for entry in held], 8)
        raise ValueError(f"The model has no likelihood with {names} at {target.tolist()}.")
    notes: tuple[str, ...] = ()
    if low.log_likelihood > top.log_likelihood + _HIGHER:
        top = _top(fit, likelihood, low.z)
        notes += _doubt(_above(top.log_likelihood))
    notes += () if top.reached and low.reached else _doubt(_STALLED)
    notes += ("The test maximises the likelihood, without priors.",) * (
        fit.inference not in ("mle", "em")
    )
    statistic, df = max(2 * (top.log_likelihood - low.log_likelihood), 0.0), len(held)
    edges = int(holding.on_edge(low.z, target).sum())
    # χ² fails if other parameters lose their meaning, as a break does between equal slopes.
    lost = likelihood.unfelt(low.z, holding) > likelihood.unfelt(starts[-1], holding)
    title = ", ".join(f"{e.label} = {value:g}" for e, value in zip(held, target, strict=True))
    if bootstrap is None:
        bootstrap = _TABLES * (lost or edges > 1)
    if bootstrap:
        simulator = Simulator(likelihood.problem, low.z, seed)

        def of_mock() -> float:
            own = Likelihood(
                simulator.on(likelihood.problem, simulator.drawn()),
                likelihood.level,
                likelihood.widths,
            )
            null = own.best([low.z], holding, target)
            free = null and own.best([*starts, null.z])
            return (
                2 * max(free.log_likelihood - null.log_likelihood, 0.0) if null and free else np.nan
            )

        return _simulated(statistic, df, of_mock, bootstrap, title, notes)
    if edges == 1:
        p, kind = (_chi2(statistic, df - 1) + _chi2(statistic, df)) / 2, "boundary"
        p = 1.0 if statistic < 1e-5 else p
        law = (
            f"The value lies on an edge, so the null is an even mixture of χ² with {df - 1} and "
            f"{df} degrees of freedom (Self & Liang 1987)."
        )
    else:
        p, kind, law = _chi2(statistic, df), "chi2", _wilks(df)
    notes += (
        _doubt("χ² does not hold for this test. Leave bootstrap= out.") if lost or edges > 1 else ()
    )
    return _result(statistic, p, kind, df, np.zeros(0), title, (law, *notes))


def _against(fit: Fit, null: Fit, title: str, bootstrap: int | None, seed: int) -> HypothesisTest:
    """A test against a simpler fit, whose parameters need not be among those of `fit`."""
    if {fit.inference, null.inference} - {"mle", "em"}:
        raise ValueError('A test between two models compares maxima. Fit with inference="mle".')
    Likelihood.of(fit, "A test")
    (problem, _), (simple, point) = fit._fitted(), null._fitted()
    fit._require_nested(null)
    if (df := problem.size - simple.size) < 1 or {*problem.info.covered} != {*simple.info.covered}:
        raise ValueError(
            "The null must be a fit of the same variables with fewer parameters. For models that "
            "are not nested, use compare."
        )
    simulator = Simulator(simple, point, seed)
    simulator.arguments(problem, simulator.tables)  # which refuses other rows
    statistic, notes = 2 * (fit.log_likelihood - null.log_likelihood), tuple[str, ...]()
    if statistic < -2 * _HIGHER:
        raise ValueError(
            "The null is the more likely, so it is not nested, or the fit missed its maximum."
        )
    statistic = max(statistic, 0.0)
    if bootstrap == 0:
        return _result(
            statistic, _chi2(statistic, df), "chi2", df, np.zeros(0), title, (_wilks(df),)
        )

    def of_mock() -> float:
        mocks = simulator.drawn()
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            heights = [_refitted(own, simulator, mocks) for own in (fit, null)]
        return float(np.maximum(2 * (heights[0] - heights[1]), 0.0))

    return _simulated(statistic, df, of_mock, bootstrap or _TABLES, title, notes)


def _refitted(fit: Fit, simulator: Simulator, mocks: simulating.Tables) -> float:
    """The log likelihood that the search behind `fit` reaches on the mocks."""
    try:
        if (again := fit._on_mocks(mocks)) is not None:
            return again.log_likelihood
    except ValueError:  # the mock cannot determine the model
        return np.nan
    problem, old = simulator.on(fit._fitted()[0], mocks), Likelihood.of(fit, "A test")
    others = (
        problem.initial(offset=0.7 * simulator.rng.normal(size=problem.size)) for _ in range(2)
    )
    top = Likelihood(problem, old.level, old.widths).best(
        [*old.starts(fit._fitted()[1]), problem.initial(), *others]
    )
    return top.log_likelihood if top else np.nan


def _wilks(df: int) -> str:
    return f"The null is χ² with {df} degree{'s' * (df > 1)} of freedom."


def _simulated(
    statistic: float,
    df: int,
    of_mock: Callable[[], float],
    tables: int,
    title: str,
    notes: tuple[str, ...],
) -> HypothesisTest:
    p, simulated, note = simulating.p_value(statistic, of_mock, tables)
    return _result(statistic, p, "bootstrap", df, simulated, title, (note, *notes))


def _result(
    statistic: float,
    p: float,
    null: str,
    df: int,
    simulated: np.ndarray,
    title: str,
    notes: tuple[str, ...],
) -> HypothesisTest:
    title = f"Likelihood ratio test of {title}"
    return HypothesisTest(
        statistic=statistic,
        p_value=p,
        null=null,
        df=df,
        simulated=simulated,
        title=title,
        notes=notes,
    )


def profile(fit: Fit, name: str) -> Profile:
    """`Fit.profile`."""
    likelihood, held = Likelihood.of(fit, "A profile"), entries_named(fit, name)
    if len(held) > 1:
        raise ValueError(
            f"A profile is of one number. Choose from {listed([e.label for e in held], 12)}."
        )
    top = _top(fit, likelihood)
    revived = likelihood.starts(top.z)[1:]
    holding = likelihood.holding(held, [top.z, *revived][-1])
    estimate = float(holding.values(top.z)[0][0])
    met, told = {estimate: top}, set[str]()

    def at(value: float) -> tuple[float, float]:
        """The search starts from the nearest value on the way from the estimate."""
        on_way = [known for known in met if (known - estimate) * (value - known) >= 0]
        z = met[min(on_way, key=lambda known: abs(known - value))].z
        z, reached, _ = holding.nearest(z, aim := np.array([value]))
        value = value if holding.meets(reached, aim) else float(reached[0])
        if value not in met:
            if (found := likelihood.best([z, *revived], holding, [value])) is None:
                return value, np.inf
            met[value] = found
        fall = top.log_likelihood - met[value].log_likelihood
        if not told and (fall < -_HIGHER or (fall < 4 and not met[value].reached)):
            told.update(_doubt(_above(met[value].log_likelihood) if fall < 0 else _STALLED))
        return value, max(2 * fall, 0.0)

    return Profile(held[0].label, estimate, held[0].unit, at)
