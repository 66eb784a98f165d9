"""Tables and quadrature grids for the tests of adaptive and of planned regressions."""

import numpy as np

import copulalik as cl


def table(rows, error, **options):
    """Each cell is a pair of bounds; equal bounds are a value."""
    lower, upper = np.moveaxis(np.array(rows, float), -1, 0)
    point = lower == upper
    bounds = {"lower": np.where(point, np.nan, lower), "upper": np.where(point, np.nan, upper)}
    return cl.Measurements(np.where(point, lower, np.nan), error, **bounds, **options)


def grid(low, high, count):
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = (high - low) / count / 2
    points = low + half * (2 * np.arange(count)[:, None] + nodes + 1)
    return points.ravel(), np.tile(half * weights, count)
