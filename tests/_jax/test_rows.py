"""The row mapper on both backends, and the dynamic loops, against plain `vmap`."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from copulalik._jax import backends
from copulalik._jax.dynamic_loops import largest, log_sum_blocks, rarely, where_needed
from copulalik._jax.rows import map_rows
from copulalik.numerics.special import normal

RNG = np.random.default_rng(0)
SHARED, TABLE = RNG.normal(size=3), RNG.normal(size=(11, 4, 3))


@pytest.fixture(params=["own", "stock"], autouse=True)
def backend(request, monkeypatch):
    if request.param == "stock":
        monkeypatch.setattr(backends, "active", lambda: backends.STOCK)


def shapes(p, x):
    y = jnp.concatenate([x[::-1, 1:], jnp.pad(x[::2], ((1, 1), (0, 0)))], 1).T.reshape(2, 10)
    # XLA may round a product and sum in two ways, and then finds no entry equal to their maximum.
    z = (jnp.stack(jnp.split(y, 2, 1)).cumsum(-1) + jnp.tile(p, 2)[:5]) * p[0]
    return z.max((0, 2)).prod() + jnp.clip(x, -(p[1] ** 2), 0.5).sum() + x[x[:, 0].argmax()] @ p


def algebra(p, x):
    factor = jnp.linalg.cholesky(x.T @ x + jnp.diag(p**2))
    return jnp.linalg.solve(factor, p).sum() + jnp.sort(x.at[1, 2].add(p[0]).ravel())[3]


def composites(p, x):
    curve = jnp.interp(x[0, 0] * p[0], jnp.linspace(-3, 3, 4), x[:, 1])
    return curve + jnp.einsum("ij,j,ik->", x, p, x) + jnp.ldexp(p[1] * x[1, 1], 2)


def loops(p, x):
    def halvings(start):
        state = (0, lax.stop_gradient(start))
        return lax.while_loop(lambda s: s[1] > 0.1, lambda s: (s[0] + 1, s[1] / 2), state)[0]

    # The second carry comes to depend on the row only after a step.
    step = lambda c, y: ((c[0] * p[0] + y[0], c[0] + c[1]), c[1] * y)  # noqa: E731
    (a, b), series = lax.scan(step, (1.0, 0.0), x, reverse=True)
    picked = lax.fori_loop(0, 3, lambda i, total: total + x[i, 1] * p[i], 0.0)
    return (
        a * halvings(x[0, 0] ** 2) + b * jax.vmap(halvings)(x[1] ** 2).sum() + series.sum() + picked
    )


def branches(p, x):
    own = lax.switch(x[0].argmax(), [lambda: p[0], lambda: x[0] @ p, lambda: 2.0])
    common = lax.cond(p[0] > 0, lambda: jnp.sin(x).sum(), lambda: p[1])
    rare = where_needed(x[0, 0] > 0.5, lambda: normal.log_cdf(x * p).sum(), p[2])
    return own * common + jax.checkpoint(lambda y: jnp.tanh(y * rare))(x[1, 1])


def long_chain(p, x):
    """Large enough that intermediate values are stored."""
    y = x.ravel() * p[0]
    for _ in range(5):
        y = y * 0.3 + y * y * p[1]
    return jnp.where(y[:, None] > 0, jnp.sin(y[:, None] * np.linspace(0, 1, 200)), p[2]).sum()


def with_gradient(over_rows):
    def both(p, x):
        values, pull = jax.vjp(over_rows, p, x)
        return values, *pull(np.arange(11.0))

    return jax.jit(both)(SHARED, TABLE)


@cache
def by_vmap(function):
    return with_gradient(jax.vmap(function, (None, 0)))


@pytest.mark.parametrize(
    ("function", "chunk"),
    [
        (shapes, 4),
        (algebra, 128),
        (composites, 4),
        (loops, 4),
        (loops, 1),
        (branches, 2),
        (long_chain, 4),
    ],
)
def test_values_and_gradients_equal_vmap(function, chunk):
    def mapped(p, x):
        level = (x[:, 0, 0] > 0).astype(int)
        return map_rows(lambda row, _: function(p, row), x, level=level, chunk=chunk)

    for found, wanted in zip(with_gradient(mapped), by_vmap(function), strict=True):
        assert_allclose(found, wanted, rtol=1e-11, atol=1e-11, equal_nan=False)


def test_dynamic_loops_equal_masked_sums():
    def term(p, x, i, j):
        return jnp.sin(x[i] @ p) * (1 + j)

    def counts(x):
        return 1 + (x[:2] > 0).sum(1)

    def dynamic(p, x):
        total = log_sum_blocks(lambda i, j: term(p, x, i, j), counts(x), 4)
        return rarely(x[0, 0] > 0.5, lambda: jnp.cos(total * p[0]), total)

    def masked(p, x):
        i, j = np.ogrid[:4, :4]
        total = jax.nn.logsumexp(term(p, x, i, j), where=(i < counts(x)[0]) & (j < counts(x)[1]))
        return jnp.where(x[0, 0] > 0.5, jnp.cos(total * p[0]), total)

    found = with_gradient(lambda p, x: map_rows(lambda row, _: dynamic(p, row), x, chunk=4))
    for own, wanted in zip(found, by_vmap(masked), strict=True):
        assert_allclose(own, wanted, rtol=1e-11, atol=1e-11, equal_nan=False)


def test_hessians_keep_custom_derivatives_and_tables_can_be_mapped():
    def total(p, x):
        return map_rows(lambda row, _: normal.log_cdf(row @ p).sum(), x, chunk=4).sum()

    def plain(p, x):
        return jax.scipy.special.log_ndtr(x @ p).sum()

    tables = np.stack([TABLE, 2 * TABLE])
    for transform in (jax.hessian, jax.grad):
        found, wanted = (jax.jit(jax.vmap(transform(f), (None, 0))) for f in (total, plain))
        assert_allclose(found(SHARED, tables), wanted(SHARED, tables), rtol=1e-8)
    assert_allclose(total(SHARED, TABLE), plain(SHARED, TABLE))


def test_each_chunk_sees_its_own_level_and_negative_rows_give_zero():
    level = jnp.array([2, -1, 0, 2, 0, -1, 1, 1])
    found = map_rows(lambda row, top: 10.0 * top + largest(row) + 1, level, level=level, chunk=2)
    assert_allclose(found, [23, 0, 1, 23, 1, 0, 12, 12])
    assert map_rows(lambda row, _: row, jnp.zeros(0)).shape == (0,)


def test_print_options_do_not_merge_constants():
    small, smaller = np.array(2e-8), np.array(1e-8)
    with np.printoptions(precision=2, suppress=True):
        found = map_rows(lambda x, _: x * small - x * smaller, jnp.arange(1.0, 9.0))
    np.testing.assert_allclose(found, 1e-8 * np.arange(1, 9))
