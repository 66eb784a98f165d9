"""Each copula against its textbook distribution function, differenced in high precision."""

import functools
import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
from populations import copulas
from scipy import integrate, special, stats

import copulalik as cl
from copulalik.numerics.special import student
from copulalik.populations.dependence.base import ScoreCell

ARCHIMEDEAN = ["Clayton", "Gumbel", "Frank", "Joe"]
THETAS = {
    "Clayton": [1e-9, 0.01, 2.0, 18.0],
    "Gumbel": [1 + 1e-6, 1.01, 2.0, 10.0],
    "Frank": [1e-9, 0.1, 5.7, 38.0],
    "Joe": [1 + 1e-6, 1.01, 2.9, 18.7],
}
NORMALS = [dist.Normal(0.0, 1.0)] * 3


def boxes(size, spread, seed, kinds="pulbnm"):
    """Points, upper and lower limits, broad and narrow intervals and gaps, in every pattern."""
    rng = np.random.default_rng(seed)
    kinds = np.array(list(itertools.product(kinds, repeat=size)))
    z = spread * (rng.normal(size=(len(kinds), 1)) + 0.4 * rng.normal(size=kinds.shape))
    width = np.select([kinds == "b", kinds == "n"], [0.7, 10 ** rng.uniform(-9, -1, z.shape)])
    lower = np.where(np.isin(kinds, ["u", "m"]), -np.inf, z)
    return lower, np.where(np.isin(kinds, ["l", "m"]), np.inf, z + width)


def log_boxes(dependence, lower, upper):
    def one(lower, upper):
        cells = [
            ScoreCell(a == b, jnp.where(a == b, a, 0.0), (a, b, jnp.nan_to_num(b - a, posinf=1.0)))
            for a, b in zip(lower, upper, strict=True)
        ]
        return dependence.log_probability(cells)

    return jax.vmap(one)(lower, upper)


@functools.partial(jax.jit, static_argnums=0)
def with_slope(name, theta, lower, upper):
    family = getattr(cl.dependence, name)
    return jax.jvp(lambda theta: log_boxes(family(theta), lower, upper), (theta,), (1.0,))


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("name", ARCHIMEDEAN)
def test_every_pattern_of_points_and_intervals(name, size):
    thetas = THETAS[name] + {"Frank": [-20.0] * (size == 2)}.get(name, [])
    for seed, (theta, spread) in enumerate(itertools.product(thetas, (1.0, 2.5))):
        lower, upper = boxes(size, spread, seed)
        if size == 3:
            lower, upper = lower[seed::8], upper[seed::8]
        values, slopes = with_slope(name, theta, lower, upper)
        with mp.workdps(150 + 25 * int(abs(theta) * spread) * (name != "Frank")):
            step = mp.mpf(10) ** -20
            exact = [
                [copulas.log_box(name, theta + shift, *box) for shift in (mp.mpf(0), step)]
                for box in zip(lower, upper, strict=True)
            ]
            expected = np.array([(a, (b - a) / step) for a, b in exact], float)
        np.testing.assert_allclose(values, expected[:, 0], rtol=1e-8, atol=2e-7)
        np.testing.assert_allclose(slopes, expected[:, 1], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ARCHIMEDEAN)
def test_independence_is_a_regular_member(name):
    at, (lower, upper) = getattr(cl.dependence, name).independent_at, boxes(2, 0.8, 0)
    values, slopes = with_slope(name, at, lower, upper)
    with np.errstate(divide="ignore"):
        masses = np.where(lower == upper, 0.0, np.log(special.ndtr(upper) - special.ndtr(lower)))
    np.testing.assert_allclose(values, masses.sum(1), atol=1e-5)
    np.testing.assert_allclose(slopes, with_slope(name, at + 1e-9, lower, upper)[1], 1e-4, 1e-6)


@pytest.mark.parametrize("name", ARCHIMEDEAN)
def test_the_far_tails_keep_their_digits(name):
    z = np.resize([[-30.0, -29.0], [25.0, 26.0], [-20.0, 20.0], [12.0, 0.0]], (36, 2))
    values = with_slope(name, THETAS[name][2], z, z)[0]
    with mp.workdps(1200):
        expected = [float(copulas.log_box(name, mp.mpf(THETAS[name][2]), p, p)) for p in z[:4]]
    np.testing.assert_allclose(values[:4], expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("rotation", "signs"), [(90, (-1, 1)), (180, (-1, -1)), (270, (1, -1))])
def test_a_rotation_mirrors_variables(rotation, signs):
    lower, upper = boxes(2, 1.0, 1)
    mirrored = np.sort([lower * signs, upper * signs], 0)
    found = jax.jit(log_boxes)(cl.dependence.Clayton(2.0, rotation), lower, upper)
    np.testing.assert_allclose(found, with_slope("Clayton", 2.0, *mirrored)[0], atol=1e-9)


@pytest.mark.parametrize("df", [0.5, 1.0, 4.0, 30.0, 1e5])
def test_student_quantiles_and_scores(df):
    z = np.r_[-12, -6, np.linspace(-4, 4, 17), 1e-5, 9]
    tail = stats.t.isf(special.ndtr(-np.abs(z)), df)
    sine, half = jax.jit(lambda df: student.Quantiles.of(df).polar(z))(df)
    np.testing.assert_allclose(sine * np.exp(half) * df**0.5, np.sign(z) * tail, 1e-6, 1e-12)
    found = jax.jit(student.score)(np.sign(z) * tail / df**0.5, np.float64(df))
    np.testing.assert_allclose(found, z, atol=1e-8)


def student_box(rho, df, lower, upper):
    """The first variable by quadrature in its score, and the second from its conditional law."""
    x = np.where(lower > 0, *(f(special.ndtr(-abs(lower)), df) for f in (stats.t.isf, stats.t.ppf)))
    y = np.where(upper > 0, *(f(special.ndtr(-abs(upper)), df) for f in (stats.t.isf, stats.t.ppf)))
    x, y = np.where(np.isinf(lower), lower, x), np.where(np.isinf(upper), upper, y)

    def given(z):
        t = np.sign(z) * stats.t.isf(special.ndtr(-abs(z)), df)
        law = df + 1, rho * t, np.sqrt((1 - rho**2) * (df + t**2) / (df + 1))
        if lower[1] == upper[1]:
            return stats.t.pdf(x[1], *law) / stats.t.pdf(x[1], df)
        below, above = stats.t.cdf([[x[1]], [y[1]]], *law), stats.t.sf([[x[1]], [y[1]]], *law)
        return np.where(x[1] > law[1], above[0] - above[1], below[1] - below[0])

    if lower[0] == upper[0]:
        return np.log(given(lower[:1])[0])
    z = np.linspace(max(lower[0], -11), min(upper[0], 11), 4001)
    return np.log(integrate.simpson(given(z) * stats.norm.pdf(z), x=z))


@jax.jit
def student_boxes(parameters, direction, lower, upper):
    def values(parameters):
        return log_boxes(cl.dependence.StudentT(*parameters)._prepared(), lower, upper)

    return jax.jvp(values, (parameters,), (direction,))


@pytest.mark.parametrize(("rho", "df"), [(0.0, 200.0), (-0.5, 1.0), (0.7, 4.0), (0.988, 2.5)])
@pytest.mark.slow
def test_student_boxes(rho, df):
    (lower, upper), direction = boxes(2, 1.5, 2, "pulbm"), np.array([1 - rho**2, df])
    values, slopes = student_boxes(np.array([rho, df]), direction, lower, upper)
    at, ahead, behind = np.array(
        [
            [
                student_box(*(rho, df) + step * direction, *box)
                for box in zip(lower, upper, strict=True)
            ]
            for step in (0, 1e-4, -1e-4)
        ]
    )
    np.testing.assert_allclose(values, at, atol=1e-5)
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-4, rtol=1e-5, atol=5e-5)


def test_student_density_of_three_is_scipys():
    corr, df = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]]), 3.5
    x = 3 * np.random.default_rng(0).standard_cauchy((50, 3))
    population = cl.Copula([dist.StudentT(df)] * 3, dependence=cl.dependence.StudentT(corr, df))
    expected = stats.multivariate_t(shape=corr, df=df).logpdf(x)
    np.testing.assert_allclose(population.log_prob(x), expected, atol=1e-6)


@pytest.mark.parametrize("name", ARCHIMEDEAN)
def test_tau_and_tail_dependence_follow_from_the_distribution_function(name):
    family, (nodes, weights) = getattr(cl.dependence, name), np.polynomial.legendre.leggauss(100)
    for tau in (0.0, 1e-4, 0.35506593, 0.9):
        assert family.from_tau(tau).tau == pytest.approx(tau, abs=1e-9)
    assert family.from_tau(-0.4, 90).tau == pytest.approx(-0.4)
    one = family.from_tau(0.4)
    z, weights = 6 * nodes, 6 * weights * stats.norm.pdf(6 * nodes)
    upper = np.stack(np.meshgrid(z, z), -1).reshape(-1, 2)
    lower = np.stack([upper[:, 0], np.full(len(upper), -np.inf)], 1)
    partial = np.exp(jax.jit(log_boxes)(one, lower, upper)).reshape(100, 100)
    assert 1 - 4 * weights @ (partial * partial.T) @ weights == pytest.approx(0.4, abs=1e-5)
    with mp.workdps(200):
        theta, u = mp.mpf(float(one.theta)), mp.mpf(10) ** -40
        low, high = (copulas.cdf(name, theta, [x, x]) for x in (u, 1 - u))
        expected = float(low / u), float((2 * u - 1 + high) / u)
    np.testing.assert_allclose(one.tail_dependence, expected, atol=1e-9)
    np.testing.assert_allclose(family(one.theta, 180).tail_dependence, expected[::-1], atol=1e-9)


def test_student_tau_and_tail_dependence():
    one = cl.dependence.StudentT(0.5, 4.0)
    assert one.tau == pytest.approx(1 / 3)
    np.testing.assert_allclose(one.tail_dependence, 2 * stats.t.cdf(-np.sqrt(5 / 3), 5))


@pytest.mark.parametrize(
    "dependence",
    [
        *(getattr(cl.dependence, name)(THETAS[name][2]) for name in ARCHIMEDEAN),
        cl.dependence.StudentT(0.6 + 0.4 * np.eye(3), 2.0),
    ],
    ids=lambda one: one.name,
)
@pytest.mark.slow
def test_draws_fill_boxes_with_their_probabilities(dependence):
    z = np.asarray(cl.Copula(NORMALS, dependence=dependence).sample(jax.random.key(0), (10_000,)))
    lower, upper = boxes(3, 0.7, 3, "ulm")
    share = ((z[:, None] > lower) & (z[:, None] < upper)).all(-1).mean(0)
    if dependence.name == "StudentT":
        x = stats.multivariate_t(shape=dependence.corr, df=2.0, seed=0).rvs(400_000)[:, None]
        x = special.ndtri(stats.t.cdf(x, 2.0))
        expected = ((x > lower) & (x < upper)).all(-1).mean(0)
    else:
        expected = np.exp(with_slope(dependence.name, float(dependence.theta), lower, upper)[0])
    assert (np.abs(share - expected) < 4 * np.sqrt(expected / len(z)) + 1e-4).all()


@pytest.mark.slow
def test_a_pair_known_by_its_density_can_be_drawn():
    population = cl.Copula([dist.Uniform()] * 2, dependence=copulas.Plackett(12.0))
    u = np.asarray(population.sample(jax.random.key(0), (2000,)))
    for corner in [(0.2, 0.3), (0.5, 0.5), (0.9, 0.4)]:
        expected = copulas.plackett_cdf(12.0, *corner)
        assert (u < corner).all(1).mean() == pytest.approx(expected, abs=0.035)
    with pytest.raises(ValueError, match="ByDensity is known by its density alone"):
        by_density = copulas.ByDensity(cl.dependence.Frank(1.0))
        cl.Copula(NORMALS, dependence=by_density).sample(jax.random.key(0))


def test_each_row_may_have_its_own_parameter():
    theta, x = np.array([0.5, 2.0, 7.0]), np.random.default_rng(0).normal(size=(4, 3, 2))
    found = cl.Copula(NORMALS[:2], dependence=cl.dependence.Clayton(theta)).log_prob(x)
    u = special.ndtr(x)
    expected = np.log1p(theta) - (1 + theta) * np.log(u).sum(-1) + stats.norm.logpdf(x).sum(-1)
    expected -= (2 + 1 / theta) * np.log((u ** -theta[:, None]).sum(-1) - 1)
    np.testing.assert_allclose(found, expected, atol=1e-11)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda d: d.Gumbel(0.5), "at least 1"),
        (lambda d: d.Clayton([1.0, np.nan]), r"theta\[1\] is nan"),
        (lambda d: d.Joe(2.0, rotation=45), "0, 90, 180 or 270"),
        (lambda d: d.Gumbel.from_tau(-0.3), "rotation=90"),
        (lambda d: d.StudentT(0.5, 0.0), "df is 0"),
        (lambda d: d.StudentT(1.5, 3.0), "a correlation lies"),
        (lambda d: cl.Copula(NORMALS, dependence=d.Frank(-3.0)), "for 3 variables"),
        (lambda d: cl.Copula(NORMALS, dependence=d.Clayton(1.0, 90)), "for two variables"),
        (lambda d: cl.Copula(NORMALS, dependence=d.StudentT(0.5, 3.0)), "3 marginals"),
        (lambda d: cl.Copula(NORMALS[:2], 0.5, dependence=d.Frank(1.0)), "Leave it out"),
        (lambda d: cl.Copula(NORMALS[:2], dependence="gumbel"), "with its parameters"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(cl.dependence)
