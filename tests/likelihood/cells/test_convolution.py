"""One variable seen through its noise."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from likelihood import brute
from likelihood.tables import assert_gradient, each_row, table_of, with_gradient
from numpy.testing import assert_allclose
from scipy import special, stats

import copulalik as cl

slow = pytest.mark.slow
FAMILIES = {  # of one shape parameter: ours, SciPy's, and the range of the shape
    "gamma": (dist.Gamma, stats.gamma, (0.1, 50)),
    "lognormal": (lambda a: dist.LogNormal(0 * a, a), stats.lognorm, (0.05, 2.5)),
    "Student-t": (dist.StudentT, stats.t, (1, 30)),
    "beta": (lambda a: dist.Beta(a, 0 * a + 1.5), lambda a: stats.beta(a, 1.5), (0.3, 20)),
    "Weibull": (lambda a: dist.Weibull(0 * a + 1, a), stats.weibull_min, (0.5, 10)),
    "half-normal": (dist.HalfNormal, lambda a: stats.halfnorm(0, a), (0.1, 10)),
}
NOISES = {"normal": stats.norm, "student-t(3)": stats.t(3), "laplace": stats.laplace}


@pytest.mark.parametrize(
    ("family", "noise"),
    [
        ("gamma", "normal"),
        *(pytest.param(name, "normal", marks=slow) for name in list(FAMILIES)[1:]),
        pytest.param("gamma", "student-t(3)", marks=slow),
        pytest.param("lognormal", "laplace", marks=slow),
    ],
)
def test_random_cells_equal_brute_force_at_any_size_of_error(family, noise):
    ours, theirs, shapes = FAMILIES[family]
    rng, count = np.random.default_rng(3), 300
    shape = np.exp(rng.uniform(*np.log(shapes), count))
    kinds, scores = rng.choice(list("vvulb"), count), 1.3 * rng.normal(size=count)
    data = table_of([brute.random_cells(rng, theirs(shape), scores, kinds, noise=NOISES[noise])])
    compiled = with_gradient(lambda p, data: cl.log_likelihood(ours(p[0]), data, noise=noise))
    expected = [
        brute.log_cell(theirs(a), *brute.cell_of(data, i, 0), noise=NOISES[noise], step=0.125)
        for i, a in enumerate(shape)
    ]
    tolerance = 1e-6 if noise == "normal" else 1e-5
    assert_allclose(compiled(shape[None], data)[0], expected, rtol=0, atol=tolerance)
    by_log = lambda p, data: (lambda v, g: (v, g * np.exp(p)))(*compiled(np.exp(p), data))  # noqa: E731
    assert_gradient(by_log, np.log(shape)[None], data, 1e-4, 3e-3)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (dist.Exponential(0.5), stats.expon(0, 2)),
        (dist.HalfNormal(2.0), stats.halfnorm(0, 2)),
        (dist.Laplace(1.0, 2.0), stats.laplace(1, 2)),
        (dist.Uniform(1.0, 3.0), stats.uniform(1, 2)),
        (dist.Normal(1.0, 2.0), stats.norm(1, 2)),
    ],
)
def test_closed_densities(ours, theirs):
    rng = np.random.default_rng(0)
    data = table_of([brute.random_cells(rng, theirs, rng.normal(size=30), "v" * 30)])
    expected = [brute.log_cell(theirs, *brute.cell_of(data, i, 0)) for i in range(30)]
    assert_allclose(jax.jit(cl.log_likelihood)(ours, data), expected, atol=1e-9)


def test_a_vanishing_error_gives_the_exact_cell():
    errors = np.repeat([1e-7, 1e-12, 1e-30, 0.0], 3)
    cells = {
        "value": [1.5, np.nan, np.nan],
        "lower": [np.nan, 2, 0.5],
        "upper": [np.nan, np.nan, 1],
    }
    data = cl.Measurements(error=errors, **{k: np.tile(x, 4) for k, x in cells.items()})
    compiled = with_gradient(lambda p, data: cl.log_likelihood(dist.LogNormal(*p), data))
    values, gradient = compiled(each_row([0.2, 0.7], data), data)
    law = stats.lognorm(0.7, scale=np.exp(0.2))
    expected = [law.logpdf(1.5), law.logsf(2), np.log(law.cdf(1) - law.cdf(0.5))]
    assert_allclose(values, np.tile(expected, 4), atol=1e-7)
    assert_allclose(gradient, np.tile(gradient[:, -3:], 4), atol=1e-6)


def test_a_point_mass_with_and_without_errors():
    nan = np.nan
    data = cl.Measurements(
        [0.1, nan, 0, 2, nan], [0.3, 0.3, 0, 0, 0], upper=[nan, 0.2, nan, nan, 1]
    )
    truth = cl.Mixture([0.3, 0.7], [dist.Delta(0.0), dist.Normal(2.0, 0.4)])
    wide, sharp, noise = stats.norm(2, 0.5), stats.norm(2, 0.4), stats.norm(0, 0.3)
    expected = [
        0.3 * noise.pdf(0.1) + 0.7 * wide.pdf(0.1),
        0.3 * noise.cdf(0.2) + 0.7 * wide.cdf(0.2),
        0.3,
        0.7 * sharp.pdf(2),
        0.3 + 0.7 * sharp.cdf(1),
    ]
    assert_allclose(jax.jit(cl.log_likelihood)(truth, data), np.log(expected), rtol=1e-10)


@slow
def test_convolved_is_the_exponentially_modified_normal():
    ours, theirs = cl.Convolved(dist.Gamma(1.0, 0.5), 0.8), stats.exponnorm(2 / 0.8, 0, 0.8)
    y, p = np.array([-3.0, 0.0, 2.0, 40.0]), np.array([1e-6, 0.3, 0.999])
    found = jax.jit(lambda d: (d.log_prob(y), d.log_cdf(y), d.log_sf(y), d.icdf(p)))(ours)
    expected = theirs.logpdf(y), theirs.logcdf(y), theirs.logsf(y), theirs.ppf(p)
    for values in zip(found, expected, strict=True):
        assert_allclose(*values, atol=1e-6)
    assert stats.kstest(ours.sample(jax.random.key(0), (4000,)), theirs.cdf).pvalue > 0.01


def test_convolved_normal_far_out():
    ours = cl.Convolved(dist.Normal(1.0, 3.0), dist.Normal(0.5, 4.0))
    y = np.array([-np.inf, -200, 1.5, 300, np.inf])
    below, above = jax.jit(lambda d: (d.log_cdf(y), d.log_sf(y)))(ours)
    assert_allclose(below, special.log_ndtr((y - 1.5) / 5), rtol=1e-10, atol=1e-300)
    assert_allclose(above, special.log_ndtr((1.5 - y) / 5), rtol=1e-10, atol=1e-300)
    with pytest.raises(ValueError, match="negative"):
        cl.Convolved(dist.Normal(), -1.0)
