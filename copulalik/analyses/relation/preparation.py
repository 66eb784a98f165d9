"""What `fit_relation` does before it fits: read the options, check the table, guess a relation."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from copulalik.analyses.informative import BEYOND_DOUBT, informative, marks
from copulalik.analyses.relation.model import Guess
from copulalik.data import DataError, Measurements
from copulalik.data.fields import blanked
from copulalik.data.problems import listed, refuse, rows_of
from copulalik.numerics.masks import unmasked
from copulalik.populations.relations import frames
from copulalik.populations.relations.subspace import LIMITS

MEANINGS = {
    "censored": "as censoring: the measured value lay beyond the limit",
    "linear": "as limit distributions: the true value is uniform between 0 and the limit",
    "log10": "as limit distributions: 10 to the power of the true value is uniform up to the limit",
    "ln": "as limit distributions: the exponential of the true value is uniform up to the limit",
    "omit": "as gaps",
}


def read_limits(
    limits: str | Sequence[str | None] | Mapping[str, str | None] | None,
    data: Measurements,
    codim: int,
    flat: bool,
) -> tuple[str, ...]:
    """One reading for each variable. A flat relation has no default."""
    if not isinstance(limits, Mapping):
        each = [limits] * len(data.names) if limits is None or isinstance(limits, str) else limits
        if len(each) != len(data.names):
            raise ValueError(f"limits needs one entry for each of {listed(data.names)}.")
        limits = dict(zip(data.names, each, strict=True))
    if unknown := [name for name in limits if name not in data.names]:
        raise ValueError(f"limits names {listed(unknown)}. The variables are {listed(data.names)}.")
    if wrong := [kind for kind in limits.values() if kind not in (None, *MEANINGS)]:
        raise ValueError(f"limits={wrong[0]!r} is unknown. Choose from {listed(MEANINGS)}.")
    limited = [name for name, held in zip(data.names, data.censored.any(0), strict=True) if held]
    if flat and (open_ := [name for name in limited if limits.get(name) is None]):
        readings = _sound_readings(data, codim, flat)
        raise ValueError(
            f"There are limits on {listed(open_)}, and the slope of a flat relation depends on how "
            f"they are read. Set limits to one of {listed(readings)}, or set along to 'normal', "
            "for which ordinary censoring is sound."
        )
    return tuple((name in limited and limits.get(name)) or LIMITS[0] for name in data.names)


def without_omitted(data: Measurements, kinds: tuple[str, ...]) -> Measurements:
    """The table with the limits that are to be left out turned into gaps."""
    if "omit" not in kinds:
        return data
    omitted = np.array(kinds) == "omit"
    lower, upper = (np.where(omitted, np.nan, bound) for bound in (data.lower, data.upper))
    return data.replace(lower=lower, upper=upper)


def without_idle(data: Measurements, kinds: tuple[str, ...]) -> tuple[Measurements, list[str]]:
    """For a flat relation, the table with gaps for the cells that say nothing, and a note of them.

    The flat likelihood of such a row still depends on the slope, and so would tilt the relation.
    A limit distribution says where the value lies, however far away the limit is.
    """
    used = True if data.weight is None else data.weight[:, None] > 0
    literal = data.measured | (np.array(kinds) == "censored")
    telling = informative(data, leeway=2.0)
    idle = telling.missing & ~data.missing & literal & used & ~_within_reach(data, telling)
    idle &= ~data.sampled[:, None]
    if not idle.any():
        return data, []
    note = (
        f"Cells of {listed(np.array(data.names)[idle.any(0)].tolist())} in {rows_of(idle.any(1))} "
        "count as gaps: their errors or limits reach far beyond all other values."
    )
    return data.replace(**blanked(data, ~idle)), [note]


@np.errstate(all="ignore")  # a variable may have no range
def _within_reach(data: Measurements, telling: Measurements) -> np.ndarray:
    """Cells that may bind after all, as their row's other cells carry it far beyond the rest."""
    points = marks(telling.value, telling.lower, telling.upper)
    whole = points[~telling.missing.any(1)]
    if not len(whole):
        return np.ones(points.shape, bool)
    middle, half = (whole.max(0) + whole.min(0)) / 2, np.ptp(whole, axis=0) / 2
    carried = np.nan_to_num(np.abs(points - middle) / half).max(1, keepdims=True)
    bound = np.minimum(np.abs(data.lower - middle), np.abs(data.upper - middle))
    distance = np.fmax(np.where(data.censored, bound, 0.0), data.error) / half
    return (carried > 1.5) & (distance < 4 * carried)


def usable_rows(data: Measurements, codim: int, flat: bool) -> np.ndarray:
    """A mask of the rows that bear on the fit."""
    usable = data.missing.sum(1) < (codim if flat else len(data.names))
    return usable if data.weight is None else usable & (data.weight > 0)


def check_table(data: Measurements, codim: int, flat: bool, kinds: tuple[str, ...]) -> None:
    """Refuse a table that cannot determine the relation, or on which it has no likelihood."""
    usable, size = usable_rows(data, codim, flat), len(data.names)
    measured = informative(data, BEYOND_DOUBT).measured & usable[:, None]
    for k, name in enumerate(data.names):
        if measured[:, k].sum() <= size:
            raise DataError(
                f"There are too few rows: {name!r} has {measured[:, k].sum()} values in usable "
                f"rows, but a relation of {size} variables with scatter needs at least {size + 1}."
            )
        value, error = data.value[measured[:, k], k], data.error[measured[:, k], k]
        if np.ptp(value) == 0 and not (error > 0).any() and not data.censored[usable, k].any():
            raise DataError(
                f"The values of {name!r} do not vary and have no errors, so the likelihood grows "
                "without bound as the scatter shrinks. Leave the variable out."
            )
    if not data.censored.any():
        return
    excluded, unplaced = _unreadable(data, codim, flat, kinds)
    if excluded.any():
        readings = _sound_readings(data, codim, flat)
        refuse(
            excluded,
            data.names,
            "the linear limit distribution runs from 0 to the limit, which this limit excludes",
            f"Give both bounds, or set limits to one of {listed(readings)}",
        )
    refuse(
        unplaced,
        data.names,
        "a row has too many limits and gaps to be placed along a flat relation",
        "Set along to 'normal' or 'mixture', or leave these rows out",
    )


def _unreadable(data: Measurements, codim: int, flat: bool, kinds: tuple[str, ...]) -> np.ndarray:
    """(2, N, K) masks: limits that their reading excludes, and those that place no row."""
    censored, kind = data.censored & usable_rows(data, codim, flat)[:, None], np.array(kinds)
    one_sided = np.isinf(data.lower) | np.isinf(data.upper)
    excluded = one_sided & (kind == "linear") & ((data.upper <= 0) | (data.lower >= 0))
    number, room = censored.sum(1), codim - data.missing.sum(1)
    finite = (censored & (~one_sided | (kind != "censored"))).any(1)
    unplaced = flat & (number > room) & ~((number == 2) & finite)
    return np.array([censored & excluded, censored & unplaced[:, None]])


def _sound_readings(data: Measurements, codim: int, flat: bool) -> list[str]:
    """The values of `limits` under which every limit of this table has a likelihood."""
    size = len(data.names)
    return [
        k for k in MEANINGS if k == "omit" or not _unreadable(data, codim, flat, (k,) * size).any()
    ]


def _axes_of(init: Mapping[str, ArrayLike], codim: int, inverse: np.ndarray) -> np.ndarray:
    """Orthonormal rows, the normals first, of the relation with the given slopes."""
    slope, free = np.asarray(unmasked(init.get("slope", np.nan)), float), len(inverse) - codim
    if set(init) != {"slope"} or slope.size != codim * free or not np.isfinite(slope).all():
        raise ValueError(
            f"init takes 'slope' alone, with {codim * free} finite numbers. The other starting "
            "values follow from it and the data."
        )
    normal = np.hstack([-slope.reshape(codim, free), np.eye(codim)]) @ inverse
    return np.linalg.svd(normal)[2]


def first_guess(
    data: Measurements, metric: ArrayLike | None, codim: int, init: Mapping[str, ArrayLike] | None
) -> Guess:
    """The principal axes of the table, which turn and stretch with it."""
    data, size = informative(data), len(data.names)
    root, inverse = np.eye(size), np.eye(size)
    if metric is not None:
        with jax.enable_x64(True):
            root, inverse = map(np.asarray, frames.metric_roots(np.asarray(metric, float), size))
    weight = np.ones(len(data)) if data.weight is None else data.weight
    rows, points = data.measured.all(1), data.value
    if rows.sum() < max(size + 2, 0.05 * np.sum(~data.missing.all(1))):
        rows, points = ~data.missing.all(1), marks(data.value, data.lower, data.upper)
        points = np.where(data.missing, np.nanmean(points[rows], 0), points)
    points, share = points[rows], weight[rows] / weight[rows].sum()
    centre = share @ points
    whitened = np.sqrt(share)[:, None] * (points - centre) @ root.T
    _, widths, axes = np.linalg.svd(np.linalg.qr(whitened, mode="r"))
    if not widths[size - codim - 1] > 0:
        raise DataError("The values do not vary enough to define a relation. Check the columns.")
    widths, axes = widths[::-1], axes[::-1]
    if init:
        axes = _axes_of(init, codim, inverse)
        widths = np.linalg.norm(whitened @ axes.T, axis=0)
    # Normals point up the last variable, and directions up the first.
    axes = axes * np.where(np.append(axes[:codim, -1], axes[codim:, 0]) < 0, -1, 1)[:, None]
    least = 1e-8 * np.abs(axes) @ np.linalg.norm(whitened, axis=0)
    widths = np.maximum(widths, np.where(least > 0, least, 1e-8 * widths[-1]))

    errors = np.nan_to_num(data.error[rows])[:, None] * (axes[:codim] @ root)
    turned = errors if data.error_corr is None else errors @ data.error_corr[rows]
    floor = 0.1 * np.sqrt(np.median(np.einsum("nki,nki->n", turned, errors)) / codim)
    return Guess(centre, root, inverse, axes, widths, np.asarray(floor))


def first_components(data: Measurements, guess: Guess, codim: int, count: int) -> np.ndarray:
    """Starting means, (count, K - k) in widths: slices of the table along its longest axis."""
    data = informative(data)
    points = np.where(data.measured, data.value - guess.centre, 0.0)[data.measured.any(1)]
    positions = points @ (guess.axes[codim:] @ guess.root).T / guess.widths[codim:]
    slices = np.array_split(positions[np.argsort(positions[:, -1])], count)
    return np.array([part.mean(0) for part in slices])
