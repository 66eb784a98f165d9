"""The toy models of Hinton, Kim & Davis (2017): python -m benchmarks.selection_bias [realisations]

Each table has 100 rows, and the priors are flat. At that size a posterior is skewed, so its mean
differs from the truth even where the likelihood is right. Bias is therefore judged by the score at
the truth, whose expectation is 0 exactly if the likelihood is right, and by the maximum of the
likelihood of all the realisations together.
"""

import sys
import warnings
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import copulalik as cl
from benchmarks.timing import print_table
from copulalik.inference.model.problem import self_contained

ROWS, INJECTIONS = 100, 100_000
TRUTH = {"mu": 100.0, "sigma": 10.0, "mu_y": 30.0, "sigma_y": 5.0}
RANGES = {"mu": (0, 200), "sigma": (0, 50), "mu_y": (0, 60), "sigma_y": (0, 25)}
CUT = cl.LinearCut([1, 0.2], 92)
APPROXIMATE = cl.Approximate(cl.Truncation([92 - 4, None]))  # eq. 24
SAMPLING: dict[str, Any] = {"draws": 750, "warmup": 200, "chains": 2, "progress": False}


def population(*p: Any) -> dist.Distribution:
    x = dist.Normal(*p[:2])
    return x if len(p) == 2 else cl.Copula([x, dist.Normal(*p[2:])])


@self_contained
def model(data: cl.Measurements, options: dict[str, Any]) -> None:
    names = list(TRUTH)[: 2 * len(data.names)]
    values = (numpyro.sample(name, dist.Uniform(*RANGES[name])) for name in names)
    cl.observe("data", population(*values), data, **options)


def realisations(size: int, selection: Any, count: int) -> list[cl.Measurements]:
    truth = population(*list(TRUTH.values())[: 2 * size])
    data = cl.simulate_survey(truth, 2 * ROWS * count + 200, selection, seed=size).data
    return [data[i * ROWS : (i + 1) * ROWS] for i in range(count)]


def start(data: cl.Measurements) -> dict[str, float]:
    return dict(list(TRUTH.items())[: 2 * len(data.names)])


def sample(tables: list[cl.Measurements], selection: Any) -> list[cl.Fit]:
    options = {"selection": selection}
    return [
        cl.nuts(model, data, options, init=start(data), seed=seed, **SAMPLING)
        for seed, data in enumerate(tables)
    ]


def bias(tables: list[cl.Measurements], selection: Any) -> list[str]:
    """The joint maximum less the truth, and the largest mean score in units of its error."""
    whole = cl.Measurements(np.concatenate([data.value for data in tables]))
    fit = cl.mle(model, whole, {"selection": selection}, init=start(whole))
    truth = np.array(list(start(whole).values()))

    def totals(p: jax.Array) -> jax.Array:
        rows = cl.log_likelihood(population(*p), whole, selection=selection)
        return rows.reshape(len(tables), ROWS).sum(1)

    scores = np.asarray(jax.jit(jax.jacfwd(totals))(truth))
    worst = np.abs(scores.mean(0) / scores.std(0, ddof=1)).max() * np.sqrt(len(tables))
    shifts = [f"{fit.params[n] - TRUTH[n]:+.2f} ± {fit.stderr[n]:.2f}" for n in ("mu", "sigma")]
    return [*shifts, f"{worst:.1f}"]


def stacked(fits: list[cl.Fit]) -> list[str]:
    """The median of the stacked chains, and how often the central 68% holds the truth."""
    cells = []
    for name in ("mu", "sigma"):
        draws = np.array([fit.draws[name].ravel() for fit in fits])
        held = np.abs((draws < TRUTH[name]).mean(1) - 0.5) < 0.34
        cells.append(f"{np.median(draws):.2f} ({held.mean():.0%})")
    return cells


def apart(fits: list[cl.Fit], reference: list[cl.Fit]) -> list[str]:
    """The mean and the scatter of the differences of the estimates, in standard errors."""
    pairs = list(zip(fits, reference, strict=True))
    gaps = np.array([[(a.params[n] - b.params[n]) / b.stderr[n] for n in TRUTH] for a, b in pairs])
    return [f"{gap.mean():+.3f} ± {gap.std():.3f}" for gap in gaps.T]


def main(count: int = 100) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cl.FitWarning)  # they are counted below
    wide = population(98.0, 13.0, 30.0, 6.5)
    injections = cl.simulate_survey(wide, INJECTIONS, CUT, seed=9).injections()
    above, cut = cl.Truncation(85), realisations(2, CUT, count)
    cases = {
        "1: complete": (realisations(1, None, count), None),
        "2: uncorrected": (realisations(1, above, count), None),
        "2: corrected": (realisations(1, above, count), above),
        "3: uncorrected": (cut, None),
        "3: approximate": (cut, APPROXIMATE),
        "3: closed form": (cut, CUT),
    }
    rows, fits = [], {}
    for name, (tables, selection) in cases.items():
        fits[name] = sample(tables, selection)
        rows.append([name, *bias(tables, selection), *stacked(fits[name])])
    header = ["model", "bias of μ", "bias of σ", "score / error", "stacked μ", "stacked σ"]
    print_table(f"{count} realisations of {ROWS} rows; μ = 100, σ = 10", header, rows)

    maxima = [
        [cl.mle(model, data, {"selection": own}, init=start(data)) for data in cut]
        for own in (injections, CUT)
    ]
    others = {
        "reweighted to the closed form": [cl.reweight(f, CUT) for f in fits["3: approximate"]]
    }
    tuned = cl.tune_approximation(
        fits["3: approximate"][0], CUT, lambda edge: cl.Truncation([edge, None]), 88.0
    )
    better = sample(cut, tuned.selection)
    others["tuned, and reweighted to the closed form"] = [cl.reweight(f, CUT) for f in better]
    some = better[: max(count // 20, 2)]  # each draw takes a pass over the injections
    others[f"tuned, and reweighted to injections (first {len(some)})"] = [
        cl.reweight(fit, injections) for fit in some
    ]
    rows = [["injections (maxima)", *apart(*maxima), "", sum(bool(f.warnings) for f in maxima[0])]]
    for name, own in others.items():
        weights = [fit.reweighting.ess for fit in own if fit.reweighting]
        size = f"{np.median(weights):.0f}" if weights else ""
        warned = sum(bool(fit.warnings) for fit in own)
        rows.append([name, *apart(own, fits["3: closed form"][: len(own)]), size, warned])
    header = ["route", "μ", "σ", "μ_y", "σ_y", "effective weights", "warned"]
    print_table("Model 3: estimates less those of the closed form, in sd", header, rows)
    print(
        f"\nTuning moves the edge to {tuned.parameters[0]:.2f}, and the spread of the log weights "
        f"from {tuned.spread_before:.2f} to {tuned.spread:.2f}."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
