"""Kendall's τ with limits on both axes, and its partial form."""

from dataclasses import dataclass
from functools import reduce
from itertools import permutations as orders

import numpy as np

from copulalik.data import DataError, Measurements
from copulalik.data.inputs import Source
from copulalik.ranks import nada, pairs, reports
from copulalik.ranks.cells import Bounds, rows_of

CONVENTIONS = {
    "asurv": "The variance is that over all pairings (Brown et al. 1974), as in ASURV and SciPy.",
    "nada": "The variance and the continuity correction are those of NADA (Helsel 2012).",
}
_NEIGHBOURS = 5  # rows of nearly one value of the third variable, among which y is permuted
_MOST_EXACT = 200  # such sets, beyond which their total is taken as normal
_MOST_MATRIX = 300  # rows, up to which a permutation is quicker with a matrix of pairs


@dataclass(frozen=True, kw_only=True, repr=False)
class Kendall:
    """The result of `kendall`. Print it for a summary.

    Attributes:
        tau: concordant less discordant pairs, over all n(n - 1)/2; or the partial τ made of such.
        tau_b: the same over the pairs that have an order, which is SciPy's. None if partial.
        stderr: of `tau`, by the jackknife.
        z, p_value: the two-sided normal test that τ is 0.
        p_permutation: the same by permutation, or None. For a partial τ it tests that x and y are
            independent given the third variable.
        n_rows, title, notes: the rows used, and the summary's first line and remarks.
    """

    tau: float
    tau_b: float | None
    stderr: float
    z: float
    p_value: float
    p_permutation: float | None
    n_rows: int
    title: str
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        figures = f"tau = {self.tau:.4f} ± {self.stderr:.4f}, z = {self.z:.3f}, "
        figures += reports.p_values(self.p_value, self.p_permutation)
        return reports.text([f"{self.title}, {self.n_rows} rows", figures, *self.notes])


def kendall(
    data: "Measurements | Source",
    x: str,
    y: str,
    *,
    given: str | None = None,
    convention: str = "asurv",
    permutations: int | None = None,
    seed: int = 0,
) -> Kendall:
    """Kendall's τ, in which a pair of rows counts 0 if limits or ties leave its order open.

    So limits draw τ towards 0. The test assumes that the limits of x say nothing of those of y.
    If both follow from distance, give that as the third variable.

    Args:
        data: `Measurements`, or anything that `read` takes.
        x, y: the variables.
        given: a third variable, for the partial τ of Akritas & Siebert (1996).
        convention: "asurv" or "nada". They agree on τ, and differ in its p-value.
        permutations: how many, for `p_permutation`. The default is 9,999 up to 60 rows, or all if
            they are fewer, and none beyond. A partial τ takes all of its own, unless this is 0.
        seed: of the permutations.
    """
    if convention not in CONVENTIONS or (given and convention != "asurv"):
        raise ValueError(f'convention is {convention!r}. Give "asurv" or, without given=, "nada".')
    names = [x, y] if given is None else [x, y, given]
    table, variables, notes = rows_of(data, names, "Kendall's τ", 3 if given is None else 10)
    cells, count = [own.ranked() for own in variables], len(table)
    ordered = [pairs.ordered_pairs(own) for own in cells]
    if 0 in ordered:
        raise DataError(f"No two rows of {names[ordered.index(0)]!r} have a known order.")
    shuffles = reports.permutation_count(permutations, count)
    if given is not None:
        return _partial(cells, variables[2].measured, names, notes, permutations != 0, seed)
    by_row = pairs.concordance_by_row(*cells)
    score, (tau, without) = by_row.sum() / 2, _taus(by_row)
    if convention == "nada":
        z = (score - np.sign(score)) / np.sqrt(nada.variance(*variables))
    else:
        z = score / np.sqrt(pairs.null_variance(*cells))
    return Kendall(
        tau=tau,
        tau_b=float(score / np.sqrt(1.0 * ordered[0] * ordered[1])),
        stderr=_jackknife(without),
        z=float(z),
        p_value=reports.two_sided(z),
        p_permutation=_by_pairings(cells[0], cells[1], ordered, shuffles, seed),
        n_rows=count,
        title=f"Kendall's τ of {x} and {y}",
        notes=("Pairs that limits or ties leave open count 0.", CONVENTIONS[convention], *notes),
    )


def _taus(by_row: np.ndarray) -> tuple[float, np.ndarray]:
    """τ, and its value without each row."""
    count, total = len(by_row), by_row.sum()
    return float(total / (count * (count - 1))), (total - 2 * by_row) / ((count - 1) * (count - 2))


def _jackknife(without: np.ndarray) -> float:
    return float(np.sqrt((len(without) - 1) * without.var()))


def _by_pairings(
    x: Bounds, y: Bounds, ordered: list[int], shuffles: int, seed: int
) -> float | None:
    count = len(x.lower)
    if shuffles and count <= reports.SMALL and ordered == [count * (count - 1) // 2] * 2:
        from scipy.stats import kendalltau  # slow to import

        return float(kendalltau(x.lower, y.lower, method="exact").pvalue)

    def size(order: np.ndarray, axis: int) -> np.ndarray:
        if count <= _MOST_MATRIX:
            return np.abs((x.signs() * y.at(order).signs()).sum((-1, -2)))
        return np.apply_along_axis(lambda own: abs(pairs.concordance(x, y.at(own))), axis, order)

    return reports.permuted(size, [np.arange(count)], "pairings", shuffles, seed, count**2)


def _partial(
    cells: list[Bounds],
    known: np.ndarray,
    names: list[str],
    notes: tuple[str, ...],
    permute: bool,
    seed: int,
) -> Kendall:
    each = [
        _taus(pairs.concordance_by_row(cells[i], cells[j])) for i, j in ((0, 1), (0, 2), (1, 2))
    ]
    with np.errstate(all="ignore"):
        tau, without = (
            (both - first * second) / np.sqrt((1 - first**2) * (1 - second**2))
            for both, first, second in zip(*each, strict=True)
        )
    if not np.isfinite(without).all() or not np.ptp(without):
        raise DataError(f"The three variables are so closely tied that {names[2]!r} leaves no τ.")
    stderr, local = _jackknife(without), None
    if permute and known.sum() >= 2 * _NEIGHBOURS:
        local = _among_neighbours(*(own.at(known) for own in cells), seed=seed)
    advice = (
        f"The first p tests that the partial τ is 0 (Akritas & Siebert 1996). It need not be 0 if "
        f"{names[2]} alone ties the two, and strongly. The permutation does test that: it moves "
        f"{names[1]} only among {_NEIGHBOURS} rows of nearly the same measured {names[2]}."
    )
    return Kendall(
        tau=float(tau),
        tau_b=None,
        stderr=stderr,
        z=float(tau / stderr),
        p_value=reports.two_sided(tau / stderr),
        p_permutation=local,
        n_rows=len(known),
        title=f"Partial Kendall's τ of {names[0]} and {names[1]}, given {names[2]}",
        notes=(advice, *notes),
    )


def _among_neighbours(x: Bounds, y: Bounds, third: Bounds, *, seed: int) -> float:
    """The p-value of S within sets of neighbours, over every order of y within each set."""
    # Ties are shuffled, or a table sorted by x would give sets of one x.
    order = np.lexsort([np.random.default_rng(seed).random(len(x.lower)), third.lower])
    spare = len(order) % _NEIGHBOURS  # taken from the ends, where neighbours lie furthest apart
    sets = order[spare // 2 :][: len(order) - spare].reshape(-1, _NEIGHBOURS)
    first, second = x.at(sets).signs(), y.at(sets).signs()
    scores = np.array(
        [
            (first * second[:, own][:, :, own]).sum((1, 2)) // 2
            for own in map(list, orders(range(_NEIGHBOURS)))
        ]
    )
    score, most = abs(scores[0].sum()), _NEIGHBOURS * (_NEIGHBOURS - 1) // 2
    if len(sets) > _MOST_EXACT:
        return reports.two_sided(score / np.sqrt(scores.var(0).sum() or 1.0))
    laws = (np.bincount(own + most, minlength=2 * most + 1) / len(own) for own in scores.T)
    total = reduce(np.convolve, laws)
    return min(float(total[np.abs(np.arange(len(total)) - most * len(sets)) >= score].sum()), 1.0)
