"""Simulated tables with a break, with groups and with shared zero points, and their fits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import copulalik as cl


class Design(NamedTuple):
    """How to draw a table, the options of `regress` that describe it, and the true parameters."""

    draw: Callable[[np.random.Generator], cl.Measurements]
    options: dict[str, Any]
    truth: dict[str, Any]


def _censored(
    x: np.ndarray, y: np.ndarray, errors: list[float], limit: float, label: np.ndarray | None = None
) -> cl.Measurements:
    hidden = y < limit
    return cl.Measurements(
        np.column_stack([x, np.where(hidden, np.nan, y)]),
        errors,
        upper=np.column_stack([np.full(len(x), np.nan), np.where(hidden, limit, np.nan)]),
        names=["x", "y"],
        labels=None if label is None else {"g": label},
    )


def broken_line(rng: np.random.Generator, rows: int = 200) -> cl.Measurements:
    """Errors on both axes, and a fifth of y as upper limits."""
    x = rng.normal(size=rows)
    y = 1 + 0.4 * x + 1.4 * np.maximum(x - 0.3, 0) + rng.normal(0, np.hypot(0.2, 0.1), rows)
    return _censored(x + rng.normal(0, 0.15, rows), y, [0.15, 0.1], 0.6)


def mixed(rng: np.random.Generator, groups: int = 40, size: int = 6) -> cl.Measurements:
    """Intercepts and slopes that vary, and a fifth of y as upper limits."""
    group, x = np.repeat(np.arange(groups), size), rng.normal(size=groups * size)
    a, b = rng.multivariate_normal([1, 0.7], [[0.36, 0.072], [0.072, 0.16]], groups)[group].T
    return _censored(x, a + b * x + rng.normal(0, np.hypot(0.4, 0.1), len(x)), [0, 0.1], 0.1, group)


def zero_points(rng: np.random.Generator, size: int = 30) -> cl.Measurements:
    """Four instruments whose zero points are known to 0.3, and a fifth of y as upper limits."""
    instrument = np.repeat(np.arange(4), size)
    x = rng.normal(0.5 * instrument - 0.75, 0.8)
    y = 1 + 0.7 * x + rng.normal(0, 0.3, 4)[instrument] + rng.normal(0, np.hypot(0.4, 0.1), len(x))
    return _censored(x, y, [0, 0.1], 0.3, instrument).with_zero_points("y", 0.3, by="g")


DESIGNS = {
    "broken line": Design(
        broken_line,
        {"breaks": 1},
        {"intercept": 1.0, "slope": [0.4, 1.8], "break": 0.3, "scatter": 0.2},
    ),
    "mixed model": Design(
        mixed,
        {"groups": "g", "varying": ["intercept", "slope"]},
        {"intercept": 1.0, "slope": 0.7, "scatter": 0.4, "group_scatter": [0.6, 0.4]},
    ),
    "zero points": Design(zero_points, {}, {"intercept": 1.0, "slope": 0.7, "scatter": 0.4}),
}
