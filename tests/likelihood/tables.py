"""Compiled per-row gradients, and tables that hold every kind of cell."""

import itertools

import jax
import numpy as np
from likelihood import brute
from numpy.testing import assert_allclose

import copulalik as cl


def table_of(columns, **options):
    value, error, lower, upper = (np.stack(field, -1) for field in zip(*columns, strict=True))
    return cl.Measurements(value, error, lower=lower, upper=upper, **options)


def every_mix(laws, rho, seed=0, kinds="vulbm", **options):
    """A row for each pair of kinds of cell. A capital letter is a cell with no error."""
    rng = np.random.default_rng(seed)
    pairs = np.array(list(itertools.product(kinds, repeat=2))).T
    scores = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], pairs.shape[1]).T
    columns = []
    for law, z, own in zip(laws, scores, pairs, strict=True):
        exact = np.char.isupper(own)
        noisy = brute.random_cells(rng, law, z, np.char.lower(own), (0.1, 2))
        sharp = list(brute.random_cells(rng, law, z, np.char.lower(own), (1e-3, 1e-2)))
        sharp[1] = 0 * sharp[1]
        columns.append(np.where(exact, sharp, noisy))
    return table_of(columns, **options)


def with_gradient(function):
    """Rows' values and their own gradients, where `params` is (P, N): one column a row."""

    def both(params, data):
        values, pull = jax.vjp(lambda p: function(p, data), params)
        return values, pull(jax.numpy.ones_like(values))[0]

    compiled = jax.jit(both)
    return lambda params, data: tuple(map(np.asarray, compiled(np.asarray(params, float), data)))


def each_row(params, data):
    return np.repeat(np.array(params, float)[:, None], len(data), 1)


def assert_gradient(compiled, params, data, tolerance=1e-5, step=1e-3):
    """Against fourth-order differences."""
    gradient = compiled(params, data)[1]
    for k, shift in enumerate(step * np.eye(len(params))[..., None]):
        at = {n: compiled(params + n * shift, data)[0] for n in (-2, -1, 1, 2)}
        slope = (8 * (at[1] - at[-1]) - (at[2] - at[-2])) / (12 * step)
        assert_allclose(gradient[k], slope, rtol=tolerance, atol=tolerance, err_msg=f"slope {k}")


def correlation(rho):
    return np.eye(2) + rho[..., None, None] * (1 - np.eye(2))
