"""The estimates of one fit or several, as a table for a paper."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from copulalik.data.problems import listed
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Fit
from copulalik.inference.result.paper_table import (
    Cell,
    PaperTable,
    bound,
    plain,
    with_errors,
    words,
)
from copulalik.inference.result.summary import central_shares, entries

_ONE_SIGMA = 0.6826894921370859
_ABSENT = Cell("", "")


def named_fits(fits: Mapping[str, Fit] | Sequence[Fit], least: int) -> dict[str, Fit]:
    """Fits by name. Those of a list are numbered."""
    if isinstance(fits, list | tuple):
        fits = {f"fit {k}": fit for k, fit in enumerate(fits, 1)}
    if (
        not isinstance(fits, Mapping)
        or len(fits) < least
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise ValueError(
            f'Give a dict of {least} or more fits, such as {{"line": a, "broken": b}}.'
        )
    return {str(name): fit for name, fit in fits.items()}


def table(
    fits: Mapping[str, Fit] | Sequence[Fit],
    parameters: str | Sequence[str] | None = None,
    *,
    intervals: str = "auto",
    level: float | None = None,
    digits: int = 2,
    symbols: Mapping[str, str] | None = None,
) -> PaperTable:
    """Several fits side by side, a column for each. All names are escaped, so they stay text.

    Args:
        fits: by the heading of each column.
        parameters: names, or entries such as "slope[age]". By default all that summaries show.
        intervals: "stderr" gives ± errors. "profile" gives intervals of the profile likelihood.
            "auto" gives the median and central interval of draws; for a maximum it gives ± errors,
            or a profile where there is none, as for a scatter of 0.
        level: the probability in each interval. The default is that of one standard deviation.
        digits: significant digits of each error. The value is rounded to match.
        symbols: your own LaTeX by parameter or entry, as in `{"slope": r"$\\beta$"}`.
    """
    if intervals not in ("auto", "stderr", "profile"):
        raise ValueError(f'intervals is {intervals!r}. Give "auto", "stderr" or "profile".')
    checks.require_counts(1, digits=digits)
    named, level = named_fits(fits, 1), _ONE_SIGMA if level is None else level
    central_shares(level)
    wanted = [parameters] if isinstance(parameters, str) else parameters
    each = [
        {
            label: (name, index)
            for name in (fit._shown() if wanted is None else fit.params)
            for label, index in entries(fit, name)
        }
        for fit in named.values()
    ]
    owners = {label: name for own in each for label, (name, _) in own.items()}
    if unknown := [
        key for key in (*(wanted or ()), *(symbols or ())) if key not in {*owners, *owners.values()}
    ]:
        raise ValueError(f"No fit has {listed(unknown)}. Choose from {listed(owners, 30)}.")
    keys = dict.fromkeys(owners.values()) if wanted is None else wanted
    labels = dict.fromkeys(
        label for key in keys for label, name in owners.items() if key in (label, name)
    )
    rows, kinds = [], dict[str, None]()
    for label in labels:
        row = [_name(label, owners[label], symbols or {})]
        for fit, own in zip(named.values(), each, strict=True):
            cell, kind = (
                _cell(fit, label, *own[label], intervals, level, digits)
                if label in own
                else (_ABSENT, "")
            )
            row.append(cell)
            kinds |= {kind: None} if kind else {}
        rows.append(row)
    last = [
        [words("rows"), *(plain(f.n_rows, "d") if f.n_rows else _ABSENT for f in named.values())]
    ]
    if not all(fit.converged for fit in named.values()):
        last.append(
            [words("converged"), *(words("yes" if f.converged else "no") for f in named.values())]
        )
    notes = [f"Intervals hold {100 * level:.3g}%, and come from {' or '.join(kinds)}."] * bool(
        kinds
    )
    notes += [f"Warning for {name}: {text}" for name, fit in named.items() for text in fit.warnings]
    return PaperTable([_ABSENT, *map(words, named)], [rows, last], notes)


def of_one(fit: Fit, parameters: str | Sequence[str] | None, **options: Any) -> PaperTable:
    """The table behind `Fit.to_latex`."""
    return table({"estimate": fit}, parameters, **options)


def _name(label: str, name: str, symbols: Mapping[str, str]) -> Cell:
    key = label if label in symbols else name
    if key not in symbols:
        return words(label)
    rest = words(label[len(key) :])
    return Cell(symbols[key] + rest.text, symbols[key] + rest.latex, True)


def _cell(
    fit: Fit,
    label: str,
    name: str,
    index: tuple[int, ...],
    intervals: str,
    level: float,
    digits: int,
) -> tuple[Cell, str]:
    """One entry, and where its interval comes from."""
    value, error = (float(np.asarray(a[name])[index]) for a in (fit.params, fit.stderr))
    if error == 0:
        cell = plain(value, ".6g")
        return Cell(f"{cell.text} (fixed)", f"{cell.latex} (fixed)"), ""
    if intervals == "auto" and name in fit.draws:
        middle, low, high = np.quantile(
            np.moveaxis(fit.draws[name], (0, 1), (-2, -1))[index], central_shares(level)
        )
        return with_errors(middle, middle - low, high - middle, digits), "the posterior's quantiles"
    measured = fit.point_root is not None and fit.inference in ("mle", "em")
    measured = measured and fit.errors != "sandwich" and "weights" not in fit.basis
    on_edge = np.isnan(error) and measured and fit.problem is not None
    if intervals == "profile" or (intervals == "auto" and on_edge):
        profile = fit.profile(label)
        value, (low, high) = profile.estimate, profile.interval(level)
        minus, plus = max(value - low, 0.0), max(high - value, 0.0)
        if min(minus, plus) < 1e-3 * max(minus, plus) < np.inf:
            end = ("<", high, plus) if minus < plus else (">", low, minus)
            return bound(*end, digits), "the profile likelihood"
        return with_errors(value, minus, plus, digits), "the profile likelihood"
    if not np.isfinite(error + value):
        cell = plain(value, f".{digits + 1}g")
        return Cell(f"{cell.text} (no error)", f"{cell.latex} (no error)"), ""
    reach = error * ndtri(central_shares(level)[2])
    return with_errors(value, reach, reach, digits), "standard errors"
