"""Errors against the three files of reference values, at default settings.

    python -m benchmarks.reference [convolution] [rectangles] [rows] [--float32]

Every family is compiled anew, so the whole run takes a quarter of an hour.
"""

import functools
import json
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist

import copulalik as cl
from benchmarks.timing import data_file, machine, print_table
from copulalik._jax.programs import compile_for

Cases = list[dict[str, Any]]


class Outcome(NamedTuple):
    """One case. In float32, `finite` is about the value alone."""

    kind: str
    error: float
    tolerance: float
    finite: bool


def _run(function: Callable[..., Any], params: Any, *rest: Any) -> tuple[np.ndarray, bool]:
    def total(params: Any, *rest: Any) -> Any:
        values = function(params, *rest)
        return values.sum(), values

    def with_gradient(*args: Any) -> Any:
        return jax.grad(total, has_aux=True)(*args) if jax.config.jax_enable_x64 else total(*args)

    args = jax.device_put((params, *rest))
    results = compile_for(with_gradient, *args, brief=True)(*args)
    return np.asarray(results[1]), all(np.isfinite(x).all() for x in jax.tree.leaves(results))


def _column(cases: Cases, pick: Callable[[Any], Any]) -> np.ndarray:
    return np.array([pick(case) for case in cases], float)


def convolution(cases: Cases) -> Iterator[Outcome]:
    """Cases of one marginal family and one error law."""
    names = ("log_prob", "log_cdf", "log_sf")
    family, law = cases[0]["marginal"][0], cases[0]["error"][0]

    def values(params: tuple[Any, Any, Any]) -> Any:
        marginal, error, y = params
        both = cl.Convolved(getattr(dist, family)(*marginal.T), getattr(dist, law)(*error.T))
        return jax.numpy.stack([getattr(both, name)(y) for name in names], -1)

    params = [_column(cases, lambda case, k=k: case[k][1:]) for k in ("marginal", "error")]
    found, finite = _run(values, (*params, _column(cases, lambda case: case["y"])))
    for case, own in zip(cases, found, strict=True):
        tolerance = 1e-3 if case["region"] == "tail" else 1e-6 if law == "Normal" else 1e-5
        error = np.abs(own - [case[name] for name in names]).max()
        yield Outcome(f"{law} errors, {case['region']}", error, tolerance, finite)


def rectangles(cases: Cases) -> Iterator[Outcome]:
    """Cases of one dimension."""
    size = len(cases[0]["cov"])
    params = [_column(cases, lambda case, k=k: case[k]) for k in ("upper", "cov", "lower")]
    found, finite = _run(lambda p: cl.mvn_logcdf(p[0], p[1], lower=p[2]), params)
    tolerance = {2: 1e-8, 3: 1e-6}.get(size, 2e-3 if size <= 8 else 1e-2)
    for case, own in zip(cases, found, strict=True):
        kind = f"{size:2} dimensions, {case['region']}"
        yield Outcome(kind, abs(own - case["log_prob"]), tolerance, finite)


def rows(cases: Cases) -> Iterator[Outcome]:
    """Cases of one list of families."""
    families, correlated = _row_shape(cases[0])
    cells = {
        field: _column(cases, lambda case, f=field: [cell[f] for cell in case["cells"]])
        for field in ("value", "error", "lower", "upper")
    }
    error_corr = _column(cases, lambda case: case["error_corr"]) if correlated else None

    def values(params: tuple[Any, Any], data: cl.Measurements) -> Any:
        marginals = [getattr(dist, f)(*p.T) for f, p in zip(families, params[0], strict=True)]
        return cl.log_likelihood(cl.Copula(marginals, params[1]), data, method="exact")

    marginals = [_column(cases, lambda c, k=k: c["marginals"][k][1:]) for k in range(len(families))]
    params = marginals, _column(cases, lambda case: case["corr"])
    found, finite = _run(values, params, cl.Measurements(**cells, error_corr=error_corr))
    kind = f"{len(families)} variables" + ", correlated errors" * correlated
    tolerance = 1e-5 if len(families) == 2 else 1e-2
    for case, own in zip(cases, found, strict=True):
        yield Outcome(kind, abs(own - case["log_prob"]), tolerance, finite)


def _row_shape(case: dict[str, Any]) -> tuple[tuple[str, ...], bool]:
    return tuple(m[0] for m in case["marginals"]), bool(np.triu(case["error_corr"], 1).any())


def _sorted_row(case: dict[str, Any]) -> dict[str, Any]:
    """The same row with its variables in order of family, so that fewer programs are needed."""
    order = np.argsort([m[0] for m in case["marginals"]], kind="stable")
    lists = {key: [case[key][k] for k in order] for key in ("marginals", "cells")}
    matrices = {key: np.array(case[key])[np.ix_(order, order)] for key in ("corr", "error_corr")}
    return case | lists | matrices


CHECKS = {"convolution": convolution, "rectangles": rectangles, "rows": rows}
_SHAPES: dict[str, Callable[[dict[str, Any]], Any]] = {
    "convolution": lambda case: (case["marginal"][0], case["error"][0]),
    "rectangles": lambda case: len(case["cov"]),
    "rows": _row_shape,
}


@functools.cache
def groups(folder: Path, name: str) -> dict[Any, Cases]:
    """A file's cases, by the program that they need."""
    found = defaultdict(list)
    for case in map(json.loads, (folder / f"{name}.jsonl").read_text().splitlines()):
        case = _sorted_row(case) if name == "rows" else case
        found[_SHAPES[name](case)].append(case)
    return found


def main(arguments: list[str]) -> None:
    jax.config.update("jax_enable_x64", "--float32" not in arguments)
    folder = data_file("README.md").parents[1] / "reference"
    print(machine())
    for name in [a for a in arguments if a in CHECKS] or CHECKS:
        kinds = defaultdict(list)
        for shape, cases in groups(folder, name).items():
            outcomes = list(CHECKS[name](cases))
            worst = max(outcomes, key=lambda outcome: outcome.error / outcome.tolerance)
            print(name, shape, worst, file=sys.stderr, flush=True)
            for outcome in outcomes:
                kinds[outcome.kind].append(outcome)
            jax.clear_caches()
        table = [
            (kind, len(o), np.max([x.error for x in o]), o[0].tolerance, all(x.finite for x in o))
            for kind, o in sorted(kinds.items())
        ]
        print_table(name, ("kind", "cases", "worst error", "float64 tolerance", "finite"), table)


if __name__ == "__main__":
    main(sys.argv[1:])
