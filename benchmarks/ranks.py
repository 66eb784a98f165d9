"""Rank statistics against SciPy: python -m benchmarks.ranks"""

import numpy as np
from scipy import stats

import copulalik as cl
from benchmarks.scale import megabytes
from benchmarks.timing import apart, print_table, side_by_side, write_tables


def one_size(rows: int) -> list[float]:
    """Seconds with limits, SciPy's without, and the process's peak memory in GB."""
    rng = np.random.default_rng(0)
    value = rng.normal(size=(rows, 2)) + rng.normal(size=(rows, 1))
    low, high = rng.normal(-1, 0.5, value.shape), rng.normal(2.5, 0.5, value.shape)
    below, above = value < low, (value > high) & (value >= low)
    data = cl.Measurements(
        np.where(below | above, np.nan, value),
        upper=np.where(below, low, np.nan),
        lower=np.where(above, high, np.nan),
    )
    seconds = side_by_side(
        lambda: cl.kendall(data, "x1", "x2").tau,
        lambda: stats.kendalltau(*value.T).statistic,
        rounds=3,
    )
    return [*seconds, megabytes() / 1e3]


def kendall() -> None:
    found = {rows: apart(one_size, rows) for rows in (1000, 100_000)}
    print_table(
        "Kendall's τ with a third of the cells as upper or lower limits",
        ["rows", "seconds", "SciPy without limits", "ratio", "peak GB"],
        [[rows, ours, peer, ours / peer, memory] for rows, (ours, peer, memory) in found.items()],
    )


if __name__ == "__main__":
    write_tables(kendall)
