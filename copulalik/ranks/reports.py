"""What the results of rank statistics share: their text, and p-values by permutation."""

import textwrap
from collections.abc import Callable, Iterable

import numpy as np
from scipy.special import ndtr

from copulalik.data.display import printable

SMALL = 60  # rows, up to which a permutation p-value is given unasked
_PERMUTATIONS = 9999


def text(lines: Iterable[str]) -> str:
    """The lines, wrapped as in a fit's summary."""
    return "\n".join(textwrap.fill(printable(line), 96, subsequent_indent="  ") for line in lines)


def two_sided(z: float) -> float:
    """The normal p-value."""
    return float(2 * ndtr(-abs(z)))


def p_values(p_value: float, p_permutation: float | None) -> str:
    """Both p-values, in words."""
    return f"p = {p_value:.3g}" + (
        "" if p_permutation is None else f" ({p_permutation:.3g} by permutation)"
    )


def permutation_count(permutations: int | None, rows: int) -> int:
    """The checked `permutations=`."""
    if permutations is None:
        return _PERMUTATIONS * (rows <= SMALL)
    if (
        isinstance(permutations, bool)
        or not isinstance(permutations, int | np.integer)
        or permutations < 0
    ):
        raise ValueError(f"permutations is {permutations!r}. Give a whole number, or 0 for none.")
    return int(permutations)


def permuted(
    statistic: Callable[..., np.ndarray],
    samples: list[np.ndarray],
    kind: str,
    count: int,
    seed: int,
    cost: int,
) -> float | None:
    """How often SciPy's permutations give as large a statistic. It takes all, if they are few.

    `cost` is how many numbers one permutation holds at once.
    """
    if not count:
        return None
    from scipy.stats import permutation_test  # slow to import

    found = permutation_test(
        samples,
        statistic,
        permutation_type=kind,
        vectorized=True,
        n_resamples=count,
        batch=max(2**22 // cost, 1),
        alternative="greater",
        random_state=np.random.default_rng(seed),
    )
    return float(found.pvalue)
