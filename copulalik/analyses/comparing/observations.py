"""What each fit's likelihood is of, and whether that is the same for several."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from copulalik.data import DataError, Measurements
from copulalik.data.problems import listed, rows_of
from copulalik.inference.assessing import cells
from copulalik.inference.model import sites
from copulalik.inference.result.fit import Fit


class Column(NamedTuple):
    """One variable of one fit."""

    cells: np.ndarray  # (N, ...): values and bounds
    weight: np.ndarray
    discrete: bool


class Scope(NamedTuple):
    """The variables that a likelihood covers, and those on which it is conditional."""

    covered: dict[str, Column]
    given: dict[str, Column]
    responses: tuple[str, ...]


def _columns(
    data: Measurements, discrete: np.ndarray, weight: np.ndarray | float
) -> dict[str, Column]:
    weight = weight * (np.ones(len(data)) if data.weight is None else np.asarray(data.weight))
    stacked = np.stack([data.value, data.lower, data.upper], -1)
    return {
        name: Column(stacked[:, k], weight, bool(discrete[k])) for k, name in enumerate(data.names)
    }


def scope_of(name: str, fit: Fit) -> Scope:
    """Or an error, if the fit has no likelihood that could be compared."""
    if parts := list(fit._parts().values()):
        first = scope_of(name, parts[0])
        kinds = np.array([column.discrete for column in first.covered.values()])
        return first._replace(covered=_columns(fit.data, kinds, 1.0))  # type: ignore[attr-defined]
    if not np.isfinite(fit.log_likelihood) or fit.inference == "abc":
        raise ValueError(f"{name!r} has no likelihood, so it cannot be compared.")
    problem, point = fit._fitted()
    if problem.info.improper:
        raise DataError(
            f"{name!r} is a flat relation, whose population is improper: its likelihood has no "
            'scale, so AIC and LOO mean nothing. Fit with along="normal".'
        )
    covered, responses = dict[str, Column](), list[str]()
    with problem.precision():
        for key, site in problem.run(point).data_sites().items():
            weight = np.asarray(1.0 if site["scale"] is None else site["scale"]) * np.asarray(
                sites.informative(site)
            )
            if (observed := sites.observed_in(site["fn"])) is None:
                value = np.atleast_1d(site["value"])
                own = {
                    key: Column(value, np.atleast_1d(weight), bool(site["fn"].support.is_discrete))
                }
                if not value.size:
                    raise ValueError(
                        f"{name!r} has the factor {key!r}, whose data cannot be checked."
                    )
                responses.append(key)
            else:
                counted = np.asarray(observed.data.missing).all(1) | np.asarray(
                    sites.informative(site)
                )
                scale = 1.0 if site["scale"] is None else np.asarray(site["scale"])
                own = _columns(observed.data, cells.discrete(observed), scale * counted)
                prefix = f"{key}." * bool(own.keys() & covered.keys())
                own = {prefix + variable: column for variable, column in own.items()}
                responses += [prefix + variable for variable in fit._responses(observed)]
            covered |= own
    table = getattr(fit, "data", None)
    known = {} if table is None else _columns(table, np.zeros(len(table.names)), 1.0)
    return Scope(covered, {n: c for n, c in known.items() if n not in covered}, tuple(responses))


def compared(scopes: Mapping[str, Scope]) -> tuple[str, ...]:
    """The variables on which the fits can be compared, each given all its other ones."""
    leader, first = next(iter(scopes.items()))
    regressions = {
        name: scope.responses
        for name, scope in scopes.items()
        if scope.given or len(scope.responses) < len(scope.covered)
    }
    leader, wanted = next(iter(regressions.items()), (leader, tuple(first.covered)))
    for name, scope in scopes.items():
        own = regressions.get(name, tuple(scope.covered))
        if {*own} != {*wanted} and (
            name in regressions or not regressions or not {*wanted} <= {*own}
        ):
            raise DataError(
                f"{leader!r} is a model of {listed(wanted)}, and {name!r} of {listed(own)}, so "
                "their likelihoods are of different observations."
            )
    seen: dict[str, tuple[str, Column]] = {}
    for name, scope in scopes.items():
        for variable in wanted:
            earlier, column = seen.setdefault(variable, (name, scope.covered[variable]))
            _require_same(variable, {earlier: column, name: scope.covered[variable]})
    return wanted


def _require_same(variable: str, pair: dict[str, Column]) -> None:
    both, (first, second) = " and ".join(map(repr, pair)), (list(pair.values()) * 2)[:2]
    if first.cells.shape != second.cells.shape:
        raise DataError(
            f"{both} are fits of other rows: {len(first.cells)} and {len(second.cells)} of "
            f"{variable!r}. Fit both to the same table."
        )
    same = np.isclose(first.cells, second.cells, 1e-6, 0, equal_nan=True)
    same = same.reshape(len(same), -1).all(1)
    if not same.all():
        raise DataError(
            f"{both} hold other values of {variable!r} in {rows_of(~same)}. A transform, such as a "
            "logarithm, changes the likelihood's scale. Fit both to the same "
            "rows, in the same order and units."
        )
    if not np.allclose(first.weight, second.weight, 1e-6, 0):
        raise DataError(
            f"{both} weight the rows of {variable!r} differently. Give both the same weights."
        )
    if first.discrete != second.discrete:
        raise DataError(
            f"Of {both}, one takes {variable!r} as discrete and the other as continuous. A "
            "probability cannot be compared with a density."
        )
