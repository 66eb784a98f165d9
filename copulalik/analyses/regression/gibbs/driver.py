"""`regress(..., inference="gibbs")`: from the model's parameters to the sampler's, and back."""

from collections.abc import Callable, Collection, Mapping

import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from copulalik.analyses.regression.design import RegressionDesign, Units, as_names
from copulalik.analyses.regression.gibbs.chains import as_fit, run_chains
from copulalik.analyses.regression.gibbs.sweep import GibbsState
from copulalik.analyses.regression.model import SPREAD, SPREAD_CORR
from copulalik.analyses.regression.priors import DEFAULT, KELLY
from copulalik.data import Measurements
from copulalik.data.fields import standardised
from copulalik.inference.model.problem import Problem
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Fit

_PLAIN = {"method": ("auto", "exact"), "noise": (None,)}
_FAR = 10.0  # standard deviations of a predictor


def _require_conjugate(
    data: Measurements, design: RegressionDesign, given: bool, likelihood: dict
) -> None:
    obstacles = {
        "row weights": data.weight is not None and (data.weight != 1).any(),
        "posterior samples": data.draws is not None,
        "asymmetric errors": any(data.layout.asymmetric),
        "Student-t scatter": design.student,
        "outliers": design.outliers,
        "predictors=": design.predictors is not None,
        "fixed values or priors of your own": given,
    }
    for name in likelihood.keys() - {"accuracy"}:
        obstacles[f"{name}="] = not any(
            likelihood[name] is plain or (isinstance(plain, str) and likelihood[name] == plain)
            for plain in _PLAIN.get(name, (None,))
        )
    if found := [name for name, present in obstacles.items() if present]:
        raise ValueError(f'The Gibbs sampler cannot handle {found[0]}. Use inference="nuts".')


def _scales_and_corr(cov: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviations and the correlation matrix."""
    scale = np.sqrt(np.diagonal(cov, 0, -2, -1))
    return scale, cov / scale[..., None] / scale[..., None, :]


def _start(
    design: RegressionDesign, units: Units, init: Mapping[str, ArrayLike], rng: np.random.Generator
) -> GibbsState:
    """A state in standard units, scattered about the starting values."""
    axes, size, latent = design.axes(), len(as_names(design.x)), list(design.latent)
    p = {n: np.reshape(init[design.site(n)], design.full_shape(axes[n])) for n in axes}
    (x_centre, y_centre), (x_unit, y_unit) = (np.split(a, [size]) for a in units[:2])
    level = p["intercept"] + p["slope"] @ x_centre - y_centre
    line = np.column_stack([level, (p["slope"] * x_unit)[:, design.exact + latent]])
    scatter, count = p["scatter"] / y_unit * np.exp(0.3 * rng.normal()), design.components
    means = (p.get("x_mean", np.zeros((1, 0))) - x_centre[latent]) / x_unit[latent]
    scales = p.get("x_scale", np.zeros((1, 0))) / x_unit[latent]
    fields = (
        line / y_unit[:, None] + 0.2 * scatter[:, None] * rng.normal(size=line.shape),
        np.diag(scatter**2),
        p.get("x_weight", np.ones(count)),
        means + 0.3 * scales * rng.normal(size=means.shape),
        scales[..., None] ** 2 * np.eye(len(latent)),
        np.zeros((len(latent), len(design.exact))),
        np.eye(len(latent)),
    )
    return GibbsState._make(fields)


def _sites(s: GibbsState, design: RegressionDesign, units: Units) -> dict[str, np.ndarray]:
    """The model's sites, in the data's units."""
    size, latent = len(as_names(design.x)), list(design.latent)
    (x_centre, y_centre), (x_unit, y_unit) = (np.split(a, [size]) for a in units[:2])
    slope = s.line[..., 1 + np.argsort(design.exact + latent)] * y_unit[:, None] / x_unit
    scatter, scale, spread = map(_scales_and_corr, (s.scatter, s.covs, s.spread))
    values = {
        "intercept": y_centre + y_unit * s.line[..., 0] - slope @ x_centre,
        "slope": slope,
        "scatter": scatter[0] * y_unit,
        "scatter_corr": scatter[1],
        "x_weight": s.weights,
        "x_mean": x_centre[latent] + s.means * x_unit[latent],
        "x_scale": scale[0] * x_unit[latent],
        "x_corr": scale[1],
        "x_slope": s.trend * x_unit[latent, None] / x_unit[design.exact],
        SPREAD: spread[0] * x_unit[latent],
        SPREAD_CORR: spread[1],
    }
    return {design.site(name): value for name, value in values.items()}


def gibbs(
    model: Callable[..., object],
    *args: PyTree,
    init: Mapping[str, ArrayLike],
    monitor: Collection[str],
    draws: int = 1000,
    warmup: int = 100,
    chains: int = 4,
    thin: int = 10,
    progress: bool = True,
    seed: int = 0,
) -> Fit:
    """Sample the regression model. `draws` and `warmup` count every `thin`-th sweep."""
    checks.require_counts(1, chains=chains, thin=thin)
    checks.require_counts(0, warmup=warmup)
    checks.require_counts(4, draws=draws)
    data, exact, design, units, fixed, priors, likelihood = args
    _require_conjugate(data, design, bool(fixed or priors), likelihood)
    problem, rng = Problem(model, args, fit_params=False), np.random.default_rng(seed)
    exact = (exact - units.centre[design.exact]) / units.spread[design.exact]
    # An empty row adds nothing, and far from the rest its draws would pin the line where it is.
    kept = ~data.missing.all(1) | (np.abs(exact) < _FAR).all(1)
    data, exact = data[kept], exact[kept]
    centre, unit = units.centre[design.modelled], units.spread[design.modelled]
    states = run_chains(
        data.replace(**standardised(data, centre, unit)),
        exact,
        KELLY if design.kelly else DEFAULT,
        [_start(design, units, init, rng) for _ in range(chains)],
        rng,
        draws=draws,
        warmup=warmup,
        thin=thin,
        progress=progress,
    )
    return checks.finish(as_fit(problem, _sites(states, design, units), monitor), False)
