import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from scipy.spatial.transform import Rotation

import copulalik as cl

NAN = np.nan
# Pihajoki's Fig. 3: the function, its derivative, its parameters and the scatter.
FIGURE = {
    "exponential": (
        lambda x, p: p[0] * jnp.exp(x / p[1]) + p[2],
        lambda x, p: p[0] / p[1] * np.exp(x / p[1]),
        (2.7, 5.0, -10.0),
        2.0,
    ),
    "parabola": (
        lambda x, p: p[0] * (x - p[1]) ** 2 + p[2],
        lambda x, p: 2 * p[0] * (x - p[1]),
        (0.2, 0.0, -5.0),
        2.0,
    ),
    "logistic": (
        lambda x, p: p[2] + p[0] * jax.nn.sigmoid(p[1] * x),
        lambda x, p: p[0] * p[1] * special.expit(p[1] * x) * special.expit(-p[1] * x),
        (10.0, 3.0, -5.0),
        1.5,
    ),
}


def graph(name, p, scatter, **options):
    return cl.Curve(lambda t: jnp.array([t, FIGURE[name][0](t, p)]), (-10, 10), scatter, **options)


def geometry(name, p, count=40_000):
    """Points, unit tangents and shares of the length, with no automatic differentiation."""
    t = (np.arange(count) + 0.5) / count * 20 - 10
    function, derivative, *_ = FIGURE[name]
    velocity = np.c_[np.ones(count), derivative(t, p)]
    speed = np.linalg.norm(velocity, axis=1)
    return np.c_[t, function(t, p)], velocity / speed[:, None], speed / speed.sum()


def simulate(rng, shape, scatter, error, count):
    points, tangents, shares = shape
    chosen = rng.choice(len(shares), count, p=shares)
    noise = rng.normal(0, scatter, (count, points.shape[1]))
    noise -= tangents[chosen] * np.sum(tangents[chosen] * noise, 1, keepdims=True)
    return cl.Measurements(points[chosen] + noise + rng.normal(0, error, noise.shape), error)


def brute(shape, scatter, data):
    """A dense sum along a plane curve, for rows with a value in x."""
    points, tangents, shares = shape
    totals = []
    for i, (value, error) in enumerate(zip(data.value, data.error, strict=True)):
        corr = np.eye(2) if data.error_corr is None else data.error_corr[i]
        cov = scatter**2 * (np.eye(2) - tangents[:, None] * tangents[:, :, None])
        cov = cov + corr * np.nan_to_num(np.outer(error, error))
        terms = stats.norm.pdf(value[0], points[:, 0], np.sqrt(cov[:, 0, 0]))
        gain = cov[:, 0, 1] / cov[:, 0, 0]
        y = stats.norm(
            points[:, 1] + gain * (value[0] - points[:, 0]),
            np.sqrt(cov[:, 1, 1] - gain * cov[:, 0, 1]),
        )
        inside = y.cdf(data.upper[i, 1]) - y.cdf(data.lower[i, 1])
        totals.append(
            np.log(shares @ (terms * (y.pdf(value[1]) if data.measured[i, 1] else inside)))
        )
    return np.array(totals)


@pytest.mark.parametrize("name", ["logistic", pytest.param("parabola", marks=pytest.mark.slow)])
def test_likelihood_and_gradient_match_a_dense_sum(name):
    rng, (*_, p, scatter) = np.random.default_rng(0), FIGURE[name]
    value = simulate(rng, geometry(name, p), scatter, 0.01, 24).value.copy()
    value[:3] = [[0.05, -2.4], [-2.0, -3.0], [1.0, NAN]]  # two by centres of curvature
    error = 10 ** rng.uniform(-1.7, 0.7, value.shape)
    data = cl.Measurements(value, error, error_corr=rng.uniform(-0.8, 0.8, 24))

    def rows(q):
        return (found := cl.log_likelihood(graph(name, q[:3], q[3]), data)).sum(), found

    def expected(q):
        return brute(geometry(name, q[:3]), q[3], data)

    q, direction = np.array([*p, scatter]), np.array([0.1, -0.7, 0.5, 0.6])
    grad, found = jax.jit(jax.grad(rows, has_aux=True))(q)
    assert_allclose(found, expected(q), atol=2e-6)
    step = (expected(q + 1e-5 * direction) - expected(q - 1e-5 * direction)).sum() / 2e-5
    assert_allclose(grad @ direction, step, rtol=1e-4)


@pytest.mark.slow
def test_limits_on_a_curve():
    data = cl.Measurements(
        [[1.0, NAN], [-4.0, NAN], [6.0, NAN], [0.5, -3.0]],
        [0.05, 0.1],
        lower=[[NAN, NAN], [NAN, 1.0], [NAN, 1.0], [NAN, NAN]],
        upper=[[NAN, -4.0], [NAN, NAN], [NAN, 2.0], [NAN, NAN]],
    )
    *_, p, scatter = FIGURE["parabola"]
    found = cl.log_likelihood(graph("parabola", p, scatter), data)
    assert_allclose(found, brute(geometry("parabola", p), scatter, data), atol=1e-6)


class Wave(eqx.Module):
    rate: jax.Array

    def __call__(self, t):
        return jnp.array([t, 3 * jnp.sin(self.rate * t)])


def wave(rate, end=10.0, count=100_000):
    t = (np.arange(count) + 0.5) / count * (end + 10) - 10
    velocity = np.c_[np.ones(count), 3 * rate * np.cos(rate * t)]
    speed = np.linalg.norm(velocity, axis=1)
    return np.c_[t, 3 * np.sin(rate * t)], velocity / speed[:, None], speed / speed.sum()


@pytest.mark.slow
def test_many_feet_thin_errors_and_a_moving_end():
    @jax.jit
    def rows(rate, scatter, data):
        def at(end):
            return cl.log_likelihood(cl.Curve(Wave(rate), jnp.array([-10, end]), scatter), data)

        return jax.jvp(at, (10.0,), (1.0,))

    rng = np.random.default_rng(0)
    cases = [(0.5, 0.01, [1, 0.003]), (2.0, 3.0, 0.05), (2.0, 0.1, [3, 0.1]), (0.5, 0.01, 5.0)]
    for rate, scatter, error in cases:
        data = simulate(rng, wave(rate), scatter, np.array(error), 6)
        found, slope = rows(rate, scatter, data)
        assert_allclose(found, brute(wave(rate), scatter, data), atol=1e-5)
    longer, shorter = (brute(wave(rate, 10 + h), scatter, data) for h in (1e-4, -1e-4))
    assert_allclose(slope, (longer - shorter) / 2e-4, atol=1e-6)


def test_a_circle_piles_up_at_its_centre():
    """Both sides of the circle reach every radius, and share out a ring that shrinks to nothing."""
    circle, r = cl.Ellipse([1.0, 2.0], 2.0, 0.0, 1.5), np.array([0.01, 0.5, 2.0, 6.0])
    expected = (stats.norm.pdf(r, 2, 1.5) + stats.norm.pdf(r, -2, 1.5)) / (2 * np.pi * r)
    points = [1, 2] + r[:, None] * [0.6, -0.8]
    assert_allclose(jax.jit(circle.log_prob)(points), np.log(expected), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FIGURE, "weighted", "ellipse"])
@pytest.mark.optimised
def test_density_integrates_to_one_and_matches_its_draws(name):
    if name == "ellipse":
        curve = cl.Ellipse([0, 1, 0], 6.0, 0.8, 1.5, inclination=50.0, node=20.0, periapsis=70.0)
    elif name == "weighted":
        curve = graph("parabola", (0.1, 0, -5), 1.0, along=dist.Normal(2, 5), metric=[0.5, 2.0])
    else:
        curve = graph(name, *FIGURE[name][2:])
    draws = np.asarray(jax.jit(lambda key: curve.sample(key, (200_000,)))(jax.random.key(0)))
    low, high = draws.min(0), draws.max(0)
    points = low + (high - low) * stats.qmc.Sobol(len(low), seed=0).random(2**15)
    mass = np.exp(jax.jit(curve.log_prob)(points)) * np.prod(high - low) / len(points)
    assert_allclose(mass.sum(), 1, atol=0.01)
    edges = np.quantile(draws, np.linspace(0, 1, 4), axis=0).T
    drawn, expected = (
        np.histogramdd(draws, edges)[0],
        np.histogramdd(points, edges, weights=mass)[0],
    )
    assert_allclose(drawn / len(draws), expected, atol=0.004)
    if name in ("ellipse", "weighted"):  # the integral along the curve, against the sum over feet
        exact = cl.log_likelihood(curve, cl.Measurements(draws[:50]))
        assert_allclose(exact, jax.jit(curve.log_prob)(draws[:50]), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", FIGURE)
@pytest.mark.optimised
def test_the_curves_of_figure_three_are_recovered(name):
    *_, p, scatter = FIGURE[name]
    data = simulate(np.random.default_rng(3), geometry(name, p), scatter, 0.5, 1000)

    def model(data):
        q = numpyro.sample("p", dist.Normal(1.2 * np.array(p) + 0.05, 1).to_event())
        cl.observe("data", graph(name, q, numpyro.sample("scatter", dist.LogNormal())), data)

    fit = cl.mle(model, data, starts=1, check_accuracy=False)
    assert fit.converged
    assert (np.abs(fit.params["p"] - p) < 3 * fit.stderr["p"]).all()
    assert abs(fit.params["scatter"] - scatter) < 3 * fit.stderr["scatter"] < 0.2 * scatter


@pytest.mark.slow
@pytest.mark.optimised
def test_an_ellipse_in_space_is_recovered():
    truth = np.array([1.0, -2.0, 0.5, 5.0, 0.7, 0.6, 40.0, 25.0, 60.0])
    turn = Rotation.from_euler("ZXZ", truth[[7, 6, 8]], degrees=True)
    t, minor = np.linspace(0, 2 * np.pi, 20_000, endpoint=False), 5 * np.sqrt(1 - 0.7**2)
    points = truth[:3] + turn.apply(np.c_[5 * np.cos(t), minor * np.sin(t), 0 * t])
    velocity = turn.apply(np.c_[-5 * np.sin(t), minor * np.cos(t), 0 * t])
    speed = np.linalg.norm(velocity, axis=1)
    shape = points, velocity / speed[:, None], speed / speed.sum()
    data = simulate(np.random.default_rng(0), shape, 0.6, 0.2, 300)

    def ellipse(q):
        return cl.Ellipse(q[:3], *q[3:6], inclination=q[6], node=q[7], periapsis=q[8])

    def model(data):
        low, high = np.array([[-5, -5, -5, 1, 0, 0, 0, -60, 0], [5, 5, 5, 8, 1, 2, 90, 90, 90.0]])
        cl.observe("data", ellipse(numpyro.sample("q", dist.Uniform(low, high).to_event())), data)

    assert_allclose(ellipse(truth).length, 20 * special.ellipe(0.7**2))
    fit = cl.mle(model, data, starts=1, check_accuracy=False)
    assert fit.converged
    assert (np.abs(fit.params["q"] - truth) < 3 * fit.stderr["q"]).all()


@pytest.mark.slow
def test_true_values_on_a_circle():
    data = cl.Measurements([[1.2, 0.0]], 0.5)
    true = cl.true_values(cl.Ellipse([0.0, 0.0], 2.0, 0.0, 0.3), data, accuracy=2)

    def moment(power):
        def term(r, angle):
            x, y = r * np.cos(angle), r * np.sin(angle)
            return x**power * np.exp(-((r - 2) ** 2) / 0.18 - ((x - 1.2) ** 2 + y**2) / 0.5)

        return integrate.dblquad(term, -np.pi, np.pi, 0, 4)[0]

    assert_allclose(true.mean[0], [moment(1) / moment(0), 0], atol=0.03)


def test_bad_curves():
    with pytest.raises(ValueError, match="all the coordinates"):
        cl.Curve(jnp.sin, (0, 1), 0.1)
    with pytest.raises(ValueError, match="greater last t"):
        cl.Curve(lambda t: [t, t], (1, 0), 0.1)
    with pytest.raises(ValueError, match="not finite"):
        cl.Curve(lambda t: [t, jnp.sqrt(t)], (-1, 1), 0.1)
    with pytest.raises(ValueError, match="eccentricity"):
        cl.Ellipse([0, 0], 1.0, 1.0, 0.1)
