"""How often each test rejects a true null at 5%: python -m benchmarks.null_rates [TEST ...]

Every table has limits. A bootstrap takes up to 19 mock tables, which is exact at that level.
"""

import sys
import warnings
from collections.abc import Callable

import jax
import numpy as np

import copulalik as cl
from benchmarks.timing import print_table

Test = Callable[[np.random.Generator], dict[str, float]]  # p-values by name
QUIET = {"inference": "mle", "progress": False, "check_accuracy": False}


def table(
    value: np.ndarray, limit: np.ndarray | list, error: list | float = 0, **more: dict
) -> cl.Measurements:
    below, names = value < limit, ["x", "y", "z"][: value.shape[1]]
    upper = np.where(below, limit, np.nan)
    return cl.Measurements(np.where(below, np.nan, value), error, upper=upper, names=names, **more)


def ranks(rng: np.random.Generator) -> dict[str, float]:
    value, limit = rng.normal(size=(50, 2)), rng.normal(-0.7, 0.5, (50, 2))
    data = table(value, limit, labels={"type": np.arange(50) % 2})
    tau = cl.kendall(data, "x", "y", permutations=199)
    found = {"Kendall": tau.p_value, "Kendall by permutation": tau.p_permutation}
    for test in ("logrank", "gehan", "peto"):
        own = cl.two_sample(data, "x", by="type", test=test, permutations=199)
        found |= {test: own.p_value, f"{test} by permutation": own.p_permutation}
    low = np.floor(2 * value[:, 0] + (shift := rng.random(50))) / 2 - shift / 2
    binned = cl.Measurements(np.full(50, np.nan), lower=low, upper=low + 0.5, labels=data.labels)
    found["logrank, intervals"] = cl.two_sample(binned, "x1", by="type", permutations=0).p_value
    sloped = table(value + np.outer(value[:, 0], [0, 1]), limit + np.array([-np.inf, 0]))
    low, high = cl.theil_sen(sloped, "x", "y").interval
    return found | {"Theil–Sen interval": float(low <= 1 <= high)}


def partial(rng: np.random.Generator) -> dict[str, float]:
    """A survey with flux limits, in which distance alone ties two luminosities."""
    distance = rng.normal(size=(100, 1))
    found = {}
    for name, tie in (("weak", 0.3), ("strong", 1.5)):
        value = np.hstack([tie * distance + rng.normal(size=(100, 2)), distance])
        limit = (tie + 0.3) * distance + np.array([-0.7, -0.7, -np.inf])
        own = cl.kendall(table(value, limit), "x", "y", given="z")
        found[f"partial τ, {name} ties"] = own.p_value
        found[f"partial τ by permutation, {name} ties"] = own.p_permutation
    return found


def line(
    rng: np.random.Generator, slope: float, scatter: float, rows: int = 100
) -> cl.Measurements:
    x = rng.normal(size=rows)
    y = slope * x + rng.normal(0, width := np.hypot(scatter, 0.3), rows)
    limit = -0.8 * np.hypot(slope, width)
    return table(np.column_stack([x, y]), [-np.inf, limit], [0, 0.3])


def ratios(rng: np.random.Generator) -> dict[str, float]:
    return {
        "slope = 0": cl.regress(line(rng, 0, 0.5), "x", "y", **QUIET).test(slope=0).p_value,
        "scatter = 0": cl.regress(line(rng, 1, 0), "x", "y", **QUIET).test(scatter=0).p_value,
        "corr = 0": cl.fit_copula(line(rng, 0, 0.5), "normal", **QUIET).test(corr=0).p_value,
    }


def _mocks(rng: np.random.Generator) -> dict[str, int]:
    return {"bootstrap": 19, "seed": int(rng.integers(2**31))}


def edge(rng: np.random.Generator) -> dict[str, float]:
    few, many = (cl.regress(line(rng, 1, 0, rows), "x", "y", **QUIET) for rows in (100, 2000))
    return {
        "scatter = 0 by bootstrap": few.test(scatter=0, **_mocks(rng)).p_value,
        "scatter = 0, 2,000 rows": many.test(scatter=0).p_value,
    }


def breaks(rng: np.random.Generator) -> dict[str, float]:
    fit = cl.regress(line(rng, 1, 0.5), "x", "y", breaks=1, **QUIET)
    return {"no break": fit.test(breaks=0, **_mocks(rng)).p_value}


def components(rng: np.random.Generator) -> dict[str, float]:
    fit = cl.fit_mixture(table(rng.normal(size=(100, 1)), [-1.0], 0.4), 2, **QUIET)
    return {"one component": fit.test(components=1, **_mocks(rng)).p_value}


def goodness(rng: np.random.Generator) -> dict[str, float]:
    fit = cl.regress(line(rng, 1, 0.5), "x", "y", **QUIET)
    return {"goodness of fit": fit.goodness_of_fit(19, seed=_mocks(rng)["seed"]).p_value}


TESTS: dict[Test, int] = {
    ranks: 1000,
    partial: 1000,
    ratios: 1000,
    edge: 1000,
    breaks: 200,
    components: 200,
    goodness: 200,
}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for test, count in TESTS.items():
        if test.__name__ in (sys.argv[1:] or [test.__name__]):
            each = [test(np.random.default_rng(seed)) for seed in range(count)]
            rows = [
                [
                    name,
                    count,
                    np.mean([own[name] <= 0.05 for own in each]).item(),
                    2 * (0.0475 / count) ** 0.5,
                ]
                for name in each[0]
            ]
            print_table(test.__name__, ["test", "tables", "rejected", "two binomial errors"], rows)


if __name__ == "__main__":
    main()
