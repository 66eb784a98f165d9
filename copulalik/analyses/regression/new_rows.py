"""Read the rows at which a fitted regression is to be evaluated."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from copulalik.analyses.regression import tables
from copulalik.analyses.regression.design import RegressionDesign, as_names
from copulalik.analyses.regression.structure import dummy_names
from copulalik.data import Measurements
from copulalik.data.arrays import floats
from copulalik.data.fields import Level
from copulalik.data.indexes import by_variable
from copulalik.data.problems import listed

if TYPE_CHECKING:
    from pandas import DataFrame

Given = ArrayLike | Mapping[str, ArrayLike] | Measurements | None
Entries = Level | ArrayLike | None  # one label for all rows, or one for each


class Membership(NamedTuple):
    """What is known of new rows beside their predictors."""

    category: np.ndarray | None
    group: np.ndarray  # positions among the fit's groups, or -1 for a new one
    exposure: np.ndarray


def is_frame(given: object) -> TypeGuard["DataFrame"]:
    """Whether it has named columns, as the tables of pandas, Polars and astropy do."""
    return hasattr(given, "columns")


def column(x: Given, name: str | None) -> np.ndarray | None:
    """A label or a variable of the new rows, if they have it."""
    if isinstance(x, Measurements):
        return x.labels.get(name or "", x.select(name).value[:, 0] if name in x.names else None)  # type: ignore[arg-type]
    names = x.columns if is_frame(x) else x if isinstance(x, Mapping) else ()
    return np.asarray(x[name]) if name is not None and name in names else None  # type: ignore[index]


def points_of(x: Given, design: RegressionDesign) -> np.ndarray:
    """(M, X) predictors. Named columns may hold categories, which become dummies."""
    names, size = as_names(design.x), len(as_names(design.x))
    if not size:
        return np.zeros((len(x) if is_frame(x) or isinstance(x, Measurements) else 1, 0))
    if is_frame(x) or isinstance(x, Mapping):
        found: dict[str, np.ndarray] = {}
        for label, levels in design.categories:
            if (entries := column(x, label)) is not None:
                codes = tables.codes_in(levels, entries, label)
                found |= {
                    n: 1.0 * (codes == k) for k, n in enumerate(dummy_names(label, levels), 1)
                }
        if absent := [name for name in names if name not in found and column(x, name) is None]:
            wanted = dict.fromkeys(
                name.partition("=")[0] if design.categories else name for name in absent
            )
            raise ValueError(f"x has no column {listed(wanted)}.")
        columns = (found[name] if name in found else floats(x[name], "x") for name in names)  # type: ignore[index]
        x = np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, columns)))
    values = floats(by_variable(x, "x", names) if size > 1 else x, "x")
    points = values.reshape(-1, 1) if size == 1 and values.ndim < 2 else np.atleast_2d(values)
    if points.shape[1:] != (size,) or not points.size:
        raise ValueError(f"x has shape {values.shape}. Give (M, {size}) for {listed(names)}.")
    return points


def membership_of(
    x: Given,
    count: int,
    design: RegressionDesign,
    groups: tuple[Level, ...],
    category: Entries,
    group: Entries,
    exposure: ArrayLike | None,
) -> Membership:
    """From the arguments, or else from the columns of `x`, where an unknown group is a new one."""

    def each(entries: Entries, what: str) -> np.ndarray:
        if (shape := np.asarray(entries).shape) not in ((), (1,), (count,)):
            raise ValueError(f"{what} has shape {shape}. Give one, or {count}.")
        return np.broadcast_to(np.asarray(entries), count)

    for what, given, option in (("category", category, design.by), ("group", group, design.groups)):
        if given is not None and option is None:
            raise ValueError(f"The fit has no {what} to choose. Leave {what}= out.")
    category, codes = column(x, design.by) if category is None else category, None
    if design.by:
        if category is None:
            raise ValueError(
                f"Each {design.by!r} has its own line. Pass category= with one of "
                f"{listed(design.levels)}."
            )
        codes = tables.codes_in(design.levels, each(category, "category"), design.by)
    members = np.full(count, -1)
    if group is not None:
        members = tables.codes_in(groups, each(group, "group"), design.groups or "")
    elif (entries := column(x, design.groups)) is not None:
        places = {str(level): k for k, level in enumerate(groups)}
        members = np.array([places.get(str(e), -1) for e in each(entries, "group").tolist()])
    exposures = each(floats(1.0 if exposure is None else exposure, "exposure"), "exposure")
    if not (exposures > 0).all():
        raise ValueError("exposure must be positive.")
    return Membership(codes, members, exposures)
