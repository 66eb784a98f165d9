"""When a flat relation gives the wrong slope: python -m benchmarks.relations_bias"""

import warnings

import numpy as np

import copulalik as cl
from benchmarks.censoring import reported
from benchmarks.timing import print_table

ROWS, TABLES, SCATTER = 1000, 40, 0.2
# The spread along the line y = x, the errors, and the share of y that is censored.
CASES = [
    (1.0, (0.3, 0.3), 0.0),
    (5.0, (0.5, 0.05), 0.0),
    (1.0, (0.5, 0.05), 0.0),
    (1.0, (0.1, 0.1), 0.25),
]


def simulate(
    rng: np.random.Generator, spread: float, error: tuple[float, float], share: float
) -> cl.Measurements:
    """True values are uniform along the line, so that neither model is exactly right."""
    along, across = spread * np.sqrt(3) * rng.uniform(-1, 1, ROWS), rng.normal(0, SCATTER, ROWS)
    value = np.c_[along - across, along + across] / np.sqrt(2) + rng.normal(0, error, (ROWS, 2))
    return reported(value, error, [-np.inf, np.quantile(value[:, 1], share)])


def main() -> None:
    warnings.filterwarnings("ignore", "A flat relation is biased")  # which is what is measured
    rng, rows = np.random.default_rng(0), []
    for case in CASES:
        tables, cells = [simulate(rng, *case) for _ in range(TABLES)], []
        for along in ("flat", "normal", "mixture"):
            options = {"along": along, "inference": "mle", "limits": "censored", "starts": 1}
            slopes = [cl.fit_relation(data, **options).params["slope"] for data in tables]
            cells.append(f"{np.mean(slopes):.3f} ± {np.std(slopes, ddof=1):.3f}")
        rows.append([*case, *cells])
    header = ["spread", "errors", "censored", "flat", "normal", "mixture"]
    print_table(f"Slopes of {TABLES} tables of {ROWS} rows; the truth is 1", header, rows)


if __name__ == "__main__":
    main()
