import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import copulalik as cl


def positions(longitude, latitude, azimuth, polar):
    """Unit vectors at these azimuths and angles (radians) from a centre (degrees)."""
    about_pole = np.c_[
        np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)
    ]
    return Rotation.from_euler("yz", [90 - latitude, longitude], degrees=True).apply(about_pole)


def degrees(vectors):
    return np.degrees(
        np.c_[np.arctan2(vectors[:, 1], vectors[:, 0]) % (2 * np.pi), np.arcsin(vectors[:, 2])]
    )


@pytest.mark.parametrize(
    "circle", [(5.0, 20.0, 40.0, 8.0), (100.0, 88.0, 30.0, 70.0), (0, 0, 9, 150)]
)
@pytest.mark.optimised
def test_density_integrates_to_one_and_matches_its_draws(circle):
    population = cl.SkyCircle(*map(float, circle))
    longitude, latitude = np.meshgrid(np.arange(0.25, 360, 0.5), np.arange(-89.75, 90, 0.5))
    points = np.c_[longitude.ravel(), latitude.ravel()]
    mass = np.exp(jax.jit(cl.SkyCircle.log_prob)(population, points)) / 4
    assert_allclose(mass.sum(), 1, atol=2e-3)
    draws = np.asarray(population.sample(jax.random.key(0), (200_000,)))
    edges = np.arange(0, 361, 45), np.arange(-90, 91, 30)
    drawn, expected = (
        np.histogramdd(draws, edges)[0],
        np.histogramdd(points, edges, weights=mass)[0],
    )
    assert_allclose(drawn / len(draws), expected, atol=3e-3)


def brute(circle, data):
    """A dense sum over where true positions leave the circle, and how far they go."""
    z = np.linspace(-8, 8, 481)
    azimuth, z = (x.ravel() for x in np.meshgrid(np.linspace(0, 2 * np.pi, 800, endpoint=False), z))
    true = positions(*circle[:2], azimuth, np.radians(circle[2] + circle[3] * z))
    shares, totals = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum(), []
    for (longitude, latitude), error, corr in zip(
        data.value, data.error, data.error_corr, strict=True
    ):
        turn = Rotation.from_euler("yz", [90 - latitude, longitude], degrees=True)
        south, east, up = turn.apply(true, inverse=True).T
        offset = np.degrees(np.c_[east / np.cos(np.radians(latitude)), -south])
        offset *= np.sqrt(2 / (1 + up))[:, None]
        cov = corr * np.outer(error, error)
        heights = np.exp(-np.sum(offset @ np.linalg.inv(cov) * offset, 1) / 2)
        totals.append(np.log(shares @ heights / (2 * np.pi * np.sqrt(np.linalg.det(cov)))))
    return np.array(totals)


def test_errors_match_a_dense_sum():
    data = cl.Measurements(
        [[359.0, 52.0], [20.0, 71.0], [200.0, 89.0], [10.0, 70.0], [75.0, 60.0]],
        [[1.0, 2.0], [9.0, 4.0], [60.0, 1.0], [12.0, 3.0], [0.6, 0.4]],
        error_corr=[0.0, 0.5, -0.3, 0.0, 0.7],
    )

    def rows(q):
        return (found := cl.log_likelihood(cl.SkyCircle(*q), data)).sum(), found

    q, direction = np.array([10.0, 70.2, 18.0, 5.0]), np.array([0.5, -0.4, 0.3, 0.6])
    grad, found = jax.jit(jax.grad(rows, has_aux=True))(q)
    assert_allclose(found, brute(q, data), atol=1e-6)
    step = (brute(q + 1e-4 * direction, data) - brute(q - 1e-4 * direction, data)).sum() / 2e-4
    assert_allclose(grad @ direction, step, rtol=1e-5)


def model(data, start):
    centre = numpyro.sample("centre", dist.Normal(start, 1).to_event())
    longitude = numpyro.deterministic(
        "longitude", jax.numpy.degrees(jax.numpy.arctan2(centre[1], centre[0]))
    )
    latitude = jax.numpy.degrees(jax.numpy.arctan2(1.0, jax.numpy.hypot(*centre)))
    radius = numpyro.sample("radius", dist.Uniform(0, 90))
    scatter = numpyro.sample("scatter", dist.LogNormal(1, 1))
    cl.observe("data", cl.SkyCircle(longitude, latitude, radius, scatter), data)


@pytest.mark.slow
@pytest.mark.parametrize("circle", [(355.0, 40.0, 25.0, 2.0), (0.0, 90.0, 12.0, 5.0)])
@pytest.mark.optimised
def test_circles_across_longitude_zero_and_about_the_pole_are_recovered(circle):
    rng = np.random.default_rng(0)
    polar = np.radians(rng.normal(*circle[2:], 300))
    true = positions(*circle[:2], rng.uniform(0, 2 * np.pi, 300), polar)
    blurred = true + np.radians(0.5) * rng.normal(size=true.shape)
    value = degrees(blurred / np.linalg.norm(blurred, axis=1, keepdims=True))
    assert value[:, 0].min() < 5 and value[:, 0].max() > 355
    error = np.c_[0.5 / np.cos(np.radians(value[:, 1])), np.full(300, 0.5)]
    mean = blurred.mean(0)
    fit = cl.mle(model, cl.Measurements(value, error), mean[:2] / mean[2] + 0.03, starts=1)
    centre = positions(*circle[:2], np.zeros(1), np.zeros(1))[0]
    assert fit.converged
    for name, truth in {
        "centre": centre[:2] / centre[2],
        "radius": circle[2],
        "scatter": circle[3],
    }.items():
        assert np.all(np.abs(fit.params[name] - truth) < 3 * fit.stderr[name])


def test_bad_circles():
    with pytest.raises(ValueError, match="latitude is 100"):
        cl.SkyCircle(0.0, 100.0, 10.0, 1.0)
