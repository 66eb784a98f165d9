"""Rows under the copulas that are not Gaussian, against brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from likelihood import brute
from likelihood import dependent_cases as cases
from populations import copulas
from scipy import optimize, special, stats

import copulalik as cl

KINDS = "vulbmVULB"


def assert_rows(found, expected, tolerance=1e-5):
    np.testing.assert_allclose(found[0], expected[0], atol=tolerance)
    np.testing.assert_allclose(found[1], expected[1], atol=10 * tolerance, rtol=tolerance)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "Clayton")) for n in cases.NAMES]
)
@pytest.mark.slow
def test_every_pattern_of_two_from_independence_to_a_thin_ridge(name):
    for tau, step in [(0.001, 0.5), (0.5, 0.5), (0.9, 0.1)]:
        data, p = cases.table(cases.every(KINDS, KINDS), tau, 1), cases.parameters(name, tau)
        assert_rows(cases.found(name, p, data), cases.expected(name, p, data, step))


@pytest.mark.slow
def test_rows_that_contradict_a_strong_copula():
    data = cases.table(cases.every(KINDS, KINDS), 0.0, 2, ratios=(1e-4, 2))
    p = cases.parameters("Clayton", 0.6)
    assert_rows(cases.found("Clayton", p, data), cases.expected("Clayton", p, data, 0.2))


@pytest.mark.slow
@pytest.mark.optimised
def test_three_noisy_variables_about_a_thin_ridge():
    patterns = ["vvv", "vuv", "ulv", "uuu", "bml", "Vuv", "ULv", "mmv", "VVV"]
    data, p = cases.table(patterns, 0.9, 3, ratios=(0.1, 1)), cases.parameters("Clayton", 0.9)
    moved = (p + h * cases.DIRECTION for h in (2e-6, -2e-6))
    ahead, behind = (cases.by_frailty(q[0], cases.laws(q, 3), data, 0.05) for q in moved)
    assert_rows(cases.found("Clayton", p, data), ((ahead + behind) / 2, (ahead - behind) / 4e-6))


@pytest.mark.slow
def test_one_noisy_variable_beside_two_with_exact_limits():
    data = cases.table(["vUL", "uVU", "lBV", "mLL", "vmU", "vVV"], 0.5, 4, ratios=(0.1, 1))
    p = cases.parameters("Joe", 0.5)
    assert_rows(cases.found("Joe", p, data), cases.expected("Joe", p, data, 1.0))


@pytest.mark.parametrize(
    "patterns", [cases.every("VULBm", "VULBm"), ["VVV", "VmV", "mVm", "UVV", "LmV"]]
)
@pytest.mark.slow
def test_a_copula_known_by_its_density_gets_limits_and_gaps(patterns):
    data, p = cases.table(patterns, 0.6, 5), cases.parameters("Gumbel", 0.6)
    dependence = copulas.ByDensity(cl.dependence.Gumbel(p[0]))
    population = cl.Copula(cases.marginals(p, len(data.names)), dependence=dependence)
    expected = cases.log_rows("Gumbel", p, data, 0.4)
    np.testing.assert_allclose(cl.log_likelihood(population, data), expected, atol=1e-5)
    planned = cl.log_likelihood(population, cl.plan(population, data, accuracy=2))
    np.testing.assert_allclose(planned, expected, atol=0.02)


@pytest.mark.slow
def test_five_noisy_variables_against_the_frailty_integral():
    rng, theta, law = np.random.default_rng(0), 2.0, stats.lognorm(0.6)
    population = cl.Copula([dist.LogNormal(0.0, 0.6)] * 5, dependence=cl.dependence.Clayton(theta))
    z = np.log(population.sample(jax.random.key(0), (8,))) / 0.6
    kinds = rng.choice(list("vvvulm"), z.shape)
    columns = [brute.random_cells(rng, law, z[:, k], kinds[:, k], (0.1, 1)) for k in range(5)]
    value, error, lower, upper = np.stack(columns, -1)
    data = cl.Measurements(value, error, lower=lower, upper=upper)
    expected = cases.by_frailty(theta, [law] * 5, data, 0.2)
    np.testing.assert_allclose(cl.log_likelihood(population, data), expected, atol=0.02)
    planned = cl.log_likelihood(population, cl.plan(population, data))
    np.testing.assert_allclose(planned, expected, atol=0.05)


@pytest.mark.slow
def test_correlated_errors_and_a_point_mass():
    p, rho = cases.parameters("Frank", 0.5), -0.6
    data = cl.Measurements([[0.2, 0.5], [1.5, 3.0]], [0.3, 0.8], error_corr=rho)
    first, second = cases.marginals(p, 2)
    marginals = [cl.Mixture([0.3, 0.7], [dist.Delta(0.0), first]), second]
    found = cl.log_likelihood(cl.Copula(marginals, dependence=cl.dependence.Frank(p[0])), data)
    laws = cases.laws(p, 2)
    z, t, log_dz = brute.true_nodes(laws[0], [], 7.0, 0.2)
    low = 0.3 * (1 + brute.NODES) / 2
    u = np.r_[low, 0.3 + 0.7 * special.ndtr(z)]
    mass = np.r_[0.15 * brute.WEIGHTS, 0.7 * np.exp(log_dz) * stats.norm.pdf(z)]
    w, y, log_dw = brute.true_nodes(laws[1], [], 7.0, 0.2)
    joint = np.exp(copulas.log_density("Frank", p[0], np.ix_(special.ndtri(u), w)) + log_dw)
    joint *= mass[:, None] * stats.norm.pdf(w)
    true = np.stack(np.meshgrid(np.r_[0 * low, t], y, indexing="ij"), -1)
    cov = np.array([[0.09, 0.24 * rho], [0.24 * rho, 0.64]])
    expected = [np.sum(joint * stats.multivariate_normal(v, cov).pdf(true)) for v in data.value]
    np.testing.assert_allclose(found, np.log(expected), atol=1e-6)


@pytest.mark.slow
def test_true_values_and_plans_of_a_mixture():
    data = cases.table(cases.every("vulmV", "vulmV"), 0.6, 6, ratios=(0.1, 1))
    p = cases.parameters("Clayton", 0.6)
    population = cases.population("Clayton", p, 2)
    found = cl.true_values(population, data, draws=400)
    for i in range(len(data)):
        values, terms = cases.terms("Clayton", p, data, i, 0.5, range(2))
        share = special.softmax(terms)
        mean = np.array([np.sum(share * t) for t in values])
        sd = np.sqrt([np.sum(share * (t - m) ** 2) for t, m in zip(values, mean, strict=True)])
        assert (np.abs(found.mean[i] - mean) <= 0.03 * sd + 1e-12).all()
        assert (np.abs(found.sd[i] - sd) <= 0.06 * sd + 1e-12).all()
        assert (np.abs(found.draws[:, i].mean(0) - mean) <= 0.2 * sd + 1e-12).all()

    def mixture(p):
        return cl.Mixture([0.6, 0.4], [cases.population("Clayton", x, 2) for x in (p, p + 0.5)])

    plan, moved = cl.plan(mixture(p), data, accuracy=2), p + 0.05
    parts = [
        np.log(w) + cases.log_rows("Clayton", x, data, 0.4)
        for w, x in [(0.6, moved), (0.4, moved + 0.5)]
    ]
    assert plan.reason is None
    np.testing.assert_allclose(
        cl.log_likelihood(mixture(moved), plan), np.logaddexp(*parts), atol=5e-3
    )


@pytest.mark.slow
def test_selections_against_brute_force():
    p, data = cases.parameters("Gumbel", 0.6), cl.Measurements([[1.5, 2.0], [2.5, 4.0]])
    values, terms = cases.terms("Gumbel", p, cl.Measurements([[np.nan] * 2]), 0, 0.1, range(2))
    plain, population = cases.log_rows("Gumbel", p, data), cases.population("Gumbel", p, 2)

    def chance(values):
        return jax.nn.sigmoid(values[0] + values[1] - 3)

    smooth = cl.log_likelihood(population, data, selection=cl.SelectionFunction(chance))
    share = np.sum(np.exp(terms) * chance(values))
    np.testing.assert_allclose(smooth, plain + np.log(chance(data.value.T) / share), atol=1e-3)
    cut = cl.log_likelihood(population, data, selection=cl.Truncation(lower=[1.0, 1.5]))
    corner = cl.Measurements([[np.nan] * 2], lower=[1.0, 1.5])
    np.testing.assert_allclose(cut, plain - cases.log_rows("Gumbel", p, corner), atol=1e-7)


@pytest.mark.parametrize("method", ["moment", "ratio"])
def test_the_s_construction_refuses_by_name(method):
    one, data = (
        cases.population("Joe", cases.parameters("Joe", 0.3), 2),
        cases.table(["vv"], 0.3, 0),
    )
    for population in (one, cl.Mixture([0.5, 0.5], [cl.Copula(one.marginals, 0.2), one])):
        with pytest.raises(ValueError, match=r"S construction.*Joe"):
            cl.log_likelihood(population, data, method=method)
    wide = cl.Copula([dist.LogNormal()] * 9, dependence=cl.dependence.Joe(2.0))
    observed = cl.Observed(wide, cl.Measurements(np.ones((2, 9)), 0.1))
    assert observed.method == "exact" and not observed.counts_on_plan


SETTING = {"gain": 1.0}


class Morgenstern(cl.dependence.Dependence):
    theta: float

    def log_density(self, log_cdf, log_sf):
        return jnp.log1p(SETTING["gain"] * self.theta * (1 - 2 * jnp.exp(log_cdf)).prod())


def test_a_users_copula_is_fitted_and_meets_no_outdated_program(monkeypatch):
    u = np.random.default_rng(0).uniform(size=(200, 2))
    data, products = cl.Measurements(special.ndtri(u)), (1 - 2 * u).prod(1)
    best = optimize.brentq(lambda theta: np.sum(products / (1 + theta * products)), -1, 1)

    def model(data):
        theta = numpyro.sample("theta", dist.Uniform(-1, 1))
        cl.observe("pairs", cl.Copula([dist.Normal()] * 2, dependence=Morgenstern(theta)), data)

    for gain in (1.0, 0.8):
        monkeypatch.setitem(SETTING, "gain", gain)
        population = cl.Copula([dist.Normal()] * 2, dependence=Morgenstern(0.5))
        expected = np.log1p(gain * 0.5 * products) + stats.norm.logpdf(data.value).sum(1)
        np.testing.assert_allclose(cl.log_likelihood(population, data), expected)
        np.testing.assert_allclose(population.log_prob(data.value), expected)
        assert cl.mle(model, data).params["theta"] == pytest.approx(best / gain, abs=1e-4)
