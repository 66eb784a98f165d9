"""Rank statistics against SciPy without limits, and against brute force with them."""

from itertools import permutations

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import copulalik as cl
from copulalik.ranks import pairs
from copulalik.ranks.cells import rows_of


def table(seed, rows=40, kinds=(0,), digits=8):
    """Cells are values (0), upper limits (1), lower limits (2) or intervals (3)."""
    rng = np.random.default_rng(seed)
    value = (rng.normal(size=(rows, 3)) + rng.normal(size=(rows, 1))).round(digits)
    kind = rng.choice(kinds, value.shape)
    return cl.Measurements(
        np.where(kind == 0, value, np.nan),
        lower=np.where(kind >= 2, (value - (kind == 3)).round(digits), np.nan),
        upper=np.where(kind % 2 == 1, value, np.nan),
        names=["x", "y", "z"],
        labels={"type": np.arange(rows) % 2, "kind": np.arange(rows) % 3},
    )


def signs(data, k):
    low = np.where(data.measured, data.value, data.lower + 1e-9)[:, k]
    high = np.where(data.measured, data.value, data.upper - 1e-9 * np.isinf(data.lower))[:, k]
    return 1 * (low[:, None] > high) - (high[:, None] < low)


@pytest.mark.parametrize(("rows", "digits"), [(20, 8), (200, 8), (200, 0)])
def test_without_limits_all_equal_scipy(rows, digits):
    data = table(0, rows, digits=digits)
    (x, y, _), found = data.value.T, cl.kendall(data, "x", "y")
    assert (found.tau_b, found.p_value) == approx(
        tuple(stats.kendalltau(x, y, method="asymptotic"))
    )
    assert found.p_permutation == (approx(stats.kendalltau(x, y).pvalue) if rows == 20 else None)
    line, peer = cl.theil_sen(data, "x", "y"), stats.theilslopes(y, x, method="joint")
    assert (line.slope, line.intercept, *line.interval) == approx(tuple(peer), abs=1e-9)
    first, second = x[::2], x[1::2]
    found = cl.two_sample(data, "x", by="type")
    assert (found.z, found.p_value) == approx(
        (stats.logrank(first, second).statistic, stats.logrank(first, second).pvalue)
    )
    ranks = {"test": "gehan", "variance": "permutation"}
    peer = stats.mannwhitneyu(first, second, use_continuity=False, method="asymptotic")
    assert cl.two_sample(data, "x", by="type", **ranks).p_value == approx(peer.pvalue)
    peer = stats.kruskal(x[::3], x[1::3], x[2::3])
    assert cl.two_sample(data, "x", by="kind", **ranks).chi2 == approx(peer.statistic)
    found = cl.kaplan_meier(data, "x", convention="nada")
    assert found.cdf(y) == approx(stats.ecdf(x).cdf.evaluate(y))
    assert (found.mean, found.mean_stderr, found.median) == approx(
        (x.mean(), stats.sem(x), np.median(x))
    )


@pytest.mark.filterwarnings("ignore:The confidence interval is undefined")
@pytest.mark.parametrize("sign", [1, -1])
def test_limits_on_one_side_equal_scipy(sign):
    data = table(1, 80, (0, 0, 2), 1).select("x")
    limit, x = data.censored[:, 0], np.fmax(data.value, data.lower)[:, 0]
    if sign < 0:
        data = data.replace(value=-data.value, lower=None, upper=-data.lower)
    peer = stats.ecdf(stats.CensoredData.right_censored(x, limit)).sf
    at, found = np.linspace(-1.55, 1.55, 12) + 1e-3, cl.kaplan_meier(data, "x")
    ends = [end.evaluate(at) for end in peer.confidence_interval(0.9, method="log-log")]
    assert (found.sf(at) if sign > 0 else found.cdf(-at)) == approx(peer.evaluate(at))
    band = np.array(found.band(sign * at, 0.9))
    assert (1 - band[::-1] if sign > 0 else band) == approx(np.array(ends))
    parts = (stats.CensoredData.right_censored(x[k::2], limit[k::2]) for k in range(2))
    assert cl.two_sample(data, "x", by="type").z == approx(sign * stats.logrank(*parts).statistic)


@pytest.mark.parametrize("seed", range(6))
def test_tau_with_every_kind_of_limit_counts_the_pairs(seed):
    data = table(seed, 50, (0, 0, 1, 2, 3), seed % 2)
    a = [signs(data, k) for k in range(3)]
    xy, xz, yz = ((a[i] * a[j]).sum() / (50 * 49) for i, j in ((0, 1), (0, 2), (1, 2)))
    found = cl.kendall(data, "x", "y", permutations=0)
    assert found.tau == approx(xy)
    each = [np.delete(np.delete(a[0] * a[1], k, 0), k, 1).sum() / (49 * 48) for k in range(50)]
    assert found.stderr == approx(7 * np.std(each))
    partial = (xy - xz * yz) / np.sqrt((1 - xz**2) * (1 - yz**2))
    assert cl.kendall(data, "x", "y", given="z").tau == approx(partial)


def test_the_null_is_that_of_all_pairings():
    data = table(3, 7, (0, 0, 0, 1, 2), 1)
    a, b = signs(data, 0), signs(data, 1)
    every = np.array([(a * b[np.ix_(p, p)]).sum() / 2 for p in permutations(range(7))])
    cells = (own.ranked() for own in rows_of(data, ["x", "y"], "", 3).variables)
    assert pairs.null_variance(*cells) == approx(every.var())
    assert cl.kendall(data, "x", "y").p_permutation == approx(np.mean(abs(every) >= abs(every[0])))


def test_a_small_two_sample_test_is_exact():
    data = table(0, 12)
    peer = stats.mannwhitneyu(data.value[::2, 0], data.value[1::2, 0], method="exact")
    assert cl.two_sample(data, "x", by="type", test="gehan").p_permutation == approx(peer.pvalue)


def test_a_strong_third_variable_misleads_the_partial_tau_but_not_the_permutation():
    x, y, z = np.random.default_rng(0).normal(size=(3, 600))
    alone, direct = (
        cl.kendall(cl.Measurements(np.c_[x + 2 * z, y + 2 * z + b * x, z]), "x1", "x2", given="x3")
        for b in (0, 0.5)
    )
    assert alone.p_value < 1e-6 and alone.p_permutation > 0.05 and direct.p_permutation < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_turnbull_is_the_maximum(seed):
    data = table(seed, 25, (0, 1, 2, 3, 3), 1)
    found, grid = cl.kaplan_meier(data, "x"), np.arange(-140, 141) / 20
    low, high, value = data.lower[:, :1], data.upper[:, :1], data.value[:, :1]
    within = (grid > low + 1e-9) & (grid < high + np.where(np.isinf(low), -1e-9, 1e-9))
    covers = np.where(np.isnan(value), within, abs(grid - value) < 1e-9)
    best = optimize.minimize(
        lambda p: (25 * p.sum() - np.log(covers @ p).sum(), 25 - (1 / (covers @ p)) @ covers),
        np.full(len(grid), 1 / len(grid)),
        jac=True,
        bounds=[(1e-13, 1)] * len(grid),
        tol=1e-14,
    )
    assert found.log_likelihood == approx(25 - best.fun, abs=1e-5)
    at = found.upper[len(found.mass) // 2]
    assert found.band(at)[0] < found.cdf(at) < found.band(at)[1] and found.mean_stderr > 0


def test_what_lies_beyond_a_limit_is_not_made_up():
    data = cl.Measurements([np.nan, np.nan, np.nan, 2, 3], upper=[1, 1, 1, np.nan, np.nan])
    found = cl.kaplan_meier(data, "x1")
    assert np.isnan([found.median, found.cdf(0.5)]).all() and found.cdf(1) == approx(0.6)
    assert "too high" in " ".join(str(found).split())


def test_the_line_is_not_bent_by_limits():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    value = np.c_[x, 1 + 2 * x + rng.standard_t(2, 1500)]
    hidden = value < [-1, 0.5]
    data = cl.Measurements(
        np.where(hidden, np.nan, value), upper=np.where(hidden, [-1, 0.5], np.nan)
    )
    line = cl.theil_sen(data, "x1", "x2")
    assert line.interval[0] < 2 < line.interval[1] < 2.3 and line.intercept == approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: cl.kendall(d, "x", "x"), "different variables"),
        (lambda d: cl.kendall(d[:2], "x", "y"), "needs 3 rows"),
        (lambda d: cl.kendall(table(0, kinds=(1,)), "x", "y"), "known order"),
        (lambda d: cl.kendall(d, "x", "y", convention="nada"), "only upper limits"),
        (lambda d: cl.kendall(d, "x", "y", permutations=-1), "whole number"),
        (lambda d: cl.kaplan_meier(d.replace(weight=np.arange(40)), "x"), "no weights"),
        (lambda d: cl.kaplan_meier(d.with_zero_points("x", 1), "x"), "shared between rows"),
        (lambda d: cl.two_sample(d[::2], "x", by="type"), "nothing to compare"),
        (lambda d: cl.two_sample(d, "x", by="type", variance="hypergeometric"), "both ways"),
        (lambda d: cl.two_sample(table(0, kinds=(1,)), "x", by="type"), "no order"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(table(0, kinds=(0, 1, 2)))
