"""Every marginal in the table, through the same checks against mpmath."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from populations.cases import CASES, between, moved
from populations.precise import DIGITS, expansion, log_tails
from scipy.special import ndtri_exp

from copulalik.populations.marginals.marginal import as_marginal

QUICK = {
    *("normal", "lognormal", "gamma", "Weibull", "half-normal", "Student-t", "beta", "uniform"),
    *("exponential", "Laplace", "logistic", "Gumbel", "Pareto", "truncated normal"),
}


def table(quick=(), names=CASES):
    marks = {name: () if name in quick else pytest.mark.slow for name in names}
    return pytest.mark.parametrize("name", [pytest.param(n, marks=m) for n, m in marks.items()])


def scores(name):
    low, high = CASES[name].reach
    return np.array([low, low / 2, low / 4, -0.4, 0.003, 0.6, high / 4, high / 2, high])


@functools.cache
def compiled(name):
    """Everything at the quantiles of z, for the marginal in other units."""

    @jax.jit
    def evaluate(parameters, z, unit=1.0):
        marginal = as_marginal(moved(CASES[name].build(*parameters), 0.0, unit))
        t = marginal.locate(z)
        # Wide intervals between neighbours, very narrow ones, and the two half-lines.
        narrow = t + 1e-9 * (jnp.roll(t, -1) - t).clip(0, jnp.abs(t)) + 1e-14 * jnp.abs(t)
        lower = jnp.concatenate([t[:-1], t[:-1], jnp.array([-jnp.inf, t[-1]])])
        upper = jnp.concatenate([t[1:], narrow[:-1], jnp.array([t[0], jnp.inf])])
        low, high = marginal.support()
        beyond = jnp.stack([-jnp.inf, low - unit, high + unit, jnp.inf, jnp.nan])
        points, part = jnp.concatenate([t, beyond]), marginal.parts[0]
        return {
            "t": t,
            "log_prob": marginal.log_prob(points),
            "tails": jnp.stack(marginal.log_tails(points)),
            "bounds": jnp.stack([lower, upper]),
            "intervals": marginal.log_interval(lower, upper),
            "v": (v := part.shape.chart.coordinate(part.standardise(t))),
            "log_density": part.shape.log_density(v) - part.shape.chart.log_slope(v),
            "log_prob of x": part.log_prob(t) + jnp.log(jnp.abs(part.scale)),
        }

    return lambda *args: jax.tree.map(np.asarray, evaluate(*args))


def evaluated(name, unit=1.0):
    return compiled(name)(CASES[name].parameters, scores(name), unit)


def score_of(below, above):
    return np.where(below < above, ndtri_exp(below), -ndtri_exp(above))


@table(QUICK)
def test_values(name):
    case, got, z = CASES[name], evaluated(name), scores(name)
    with mp.workdps(DIGITS):
        law = case.law(*map(mp.mpf, case.parameters))
        ends = {-np.inf: (0, 0, 1), np.inf: (0, 1, 0)}
        at = functools.cache(lambda t: ends.get(t) or law(mp.mpf(t)))
        log_prob = np.array([mp.log(at(t)[0]) for t in got["t"]], float)
        tails = np.array([log_tails(*at(t)[1:]) for t in got["t"]], float).T
        masses = np.array([mp.log(between(at(a), at(b))) for a, b in got["bounds"].T], float)
    close = functools.partial(np.testing.assert_allclose, rtol=20 * case.tolerance)
    close(got["log_prob"][:9], log_prob, atol=case.tolerance)
    close(got["tails"][:, :9], tails)
    close(got["intervals"], masses)
    close(score_of(*tails), z, atol=case.tolerance)
    inside = np.isfinite(got["v"])
    close(got["log_density"][inside], got["log_prob of x"][inside], atol=case.tolerance)


@table(QUICK)
def test_outside_the_support(name):
    got = evaluated(name)
    np.testing.assert_array_equal(got["log_prob"][9:13], -np.inf)
    np.testing.assert_array_equal(np.exp(got["tails"][:, 9:13]), [[0, 0, 1, 1], [1, 1, 0, 0]])
    assert np.isnan(got["tails"][:, 13]).all()


@table(QUICK)
@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_units_change_only_the_density(name, unit):
    plain, got = evaluated(name), evaluated(name, unit)
    np.testing.assert_allclose(got["t"], plain["t"] * unit, rtol=1e-10)
    np.testing.assert_allclose(got["log_prob"] + np.log(unit), plain["log_prob"], 1e-9, 1e-9)
    np.testing.assert_allclose(got["tails"], plain["tails"], rtol=1e-8)
    np.testing.assert_allclose(got["intervals"][:8], plain["intervals"][:8], rtol=1e-8)


def implicit(gradient, hessian):
    """Derivatives of the last argument along a level set of a function."""
    slope = -gradient / gradient[-1]
    slope[-1] = 0
    along = np.diag(np.r_[np.ones(len(slope) - 1), 0.0])
    along[-1] = slope
    return slope, -along.T @ hessian @ along / gradient[-1]


@table({"gamma"})
def test_first_and_second_derivatives(name):
    """In every parameter, each with its own value in every row, and in the argument."""
    case = CASES[name]
    t = evaluated(name)["t"]
    index = [1, 3, 4, 5, 7]
    gap = np.minimum(np.diff(t)[index], np.diff(t)[np.array(index) - 1])
    t, z = t[index], scores(name)[index]
    gap = np.minimum(gap, np.abs(t) + 0.1 * (t[2] < 0.1)) if t[0] < 0 else np.minimum(gap, t)
    upper = t + gap * np.array([0.5, 1e-7, 0.9, 0.01, 0.5])
    rows = np.tile(case.parameters, (len(t), 1))

    def outputs(change, rows, t, upper, gap, z):
        marginal = as_marginal(case.build(*(rows + change[:-1]).T))
        point = t + gap * change[-1]
        interval = marginal.log_interval(t, upper + (upper - t) * change[-1])
        results = marginal.log_prob(point), *marginal.log_tails(point), interval
        return jnp.stack([*results, marginal.locate(z) / gap], -1)

    def twice(*args):
        return (gradient := jax.jacrev(outputs)(*args)), gradient

    change = np.zeros(rows.shape[1] + 1)
    hessians, gradients = jax.jit(jax.jacfwd(twice, has_aux=True))(change, rows, t, upper, gap, z)
    for row in range(len(t)):

        def reference(*p, row=row):
            start, end, unit = map(mp.mpf, (t[row], upper[row], gap[row]))
            law = case.law(*p[:-1])
            density, *tails = law(start + unit * p[-1])
            mass = between(law(start), law(end + (end - start) * p[-1]))
            return mp.log(density), *log_tails(*tails), mp.log(mass)

        _, gradient, hessian = expansion(reference, (*case.parameters, 0.0))
        smaller = 1 if z[row] < 0 else 2
        expected = [*zip(gradient, hessian, strict=True)]
        expected.append(implicit(gradient[smaller], hessian[smaller]))
        for k, what in enumerate(["log_prob", "log cdf", "log sf", "interval", "quantile"]):
            size = np.abs(expected[k][0]).max()
            for got, want, slack in zip(
                (gradients, hessians), expected[k], (1e2, 1e4), strict=True
            ):
                error = slack * case.tolerance * max(size, np.abs(want).max())
                message = f"{what} at z = {z[row]}"
                np.testing.assert_allclose(got[row, k], want, 0, error, err_msg=message)


@table({"lognormal", "Student-t"})
def test_float32_is_finite_and_close_in_the_bulk(name):
    case, plain = CASES[name], evaluated(name)
    usable = (np.abs(plain["t"]) < 1e15) & (np.abs(plain["t"]) > 1e-15) & (np.arange(9) % 8 > 0)
    t = np.where(usable, plain["t"], plain["t"][4])

    def total(parameters, t):
        marginal = as_marginal(case.build(*parameters))
        results = jnp.stack([marginal.log_prob(t), *marginal.log_tails(t)])
        return results.sum(), results

    with jax.enable_x64(False):
        gradient, got = jax.jit(jax.grad(total, (0, 1), has_aux=True))(case.parameters, t)
    assert got.dtype == np.float32
    assert all(np.isfinite(x).all() for x in (got, *jax.tree.leaves(gradient)))
    expected = np.vstack([plain["log_prob"], plain["tails"]])
    np.testing.assert_allclose(got[:, 3:6], expected[:, 3:6], atol=2e-4)


def landmark_cases():
    sizes = [0.05, 0.3, 1.0, 1.5, 2.0, 5.0, 100.0, 1e4]
    cuts = [(0.0, 1.0, a, a + width) for a in (-30, -2, 0, 3, 30) for width in (1e-3, 1, 50)]
    return {
        "gamma": [(a, 1.0) for a in sizes],
        "inverse gamma": [(a, 1.0) for a in sizes],
        "beta": [(a, b) for a in sizes for b in sizes],
        "Student-t": [(df, 0.0, 1.0) for df in sizes[1:]],
        "half-normal": [(1.0,)],
        "normal above": [(0.0, 1.0, a) for a in (-30, -2, 0, 3, 30)],
        "truncated normal": cuts,
        "power of a gamma": [(a, 1.0, p) for a in sizes for p in (-2, 0.5)],
        "user-defined": [(a, 0.0, 1.0) for a in (0.5, 2.0, 50.0)],
        "SoftLaplace": [(0.0, 1.0), (1e9, 1.0), (-1e40, 1e39), (3e-40, 1e-40)],
        "Gompertz": [(0.01, 1e40), (5.0, 1e-40)],
        "Kumaraswamy": [(0.5, 0.5), (30.0, 2.0), (2.0, 100.0)],
    }


@table({"gamma", "beta", "Student-t"}, landmark_cases())
def test_landmarks_meet_their_stated_accuracy(name):
    @jax.jit
    def reached(parameters, z):
        shape = as_marginal(CASES[name].build(*parameters)).parts[0].shape
        return shape.score(shape.landmarks(z))

    z = np.linspace(-20, 20, 161)[:, None]
    got = reached(np.array(landmark_cases()[name], float).T, z)
    np.testing.assert_array_less(np.abs(got - z) / (0.5 + 0.1 * np.abs(z)), 1.0)
