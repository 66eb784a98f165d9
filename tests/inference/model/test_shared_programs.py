"""Padding and stored programs for a user's own model: used where they are safe, and only there."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from compilations import count_compilations
from numpy.testing import assert_allclose
from scipy import stats

import copulalik as cl
from copulalik._jax import programs
from copulalik.inference.model.problem import Problem
from copulalik.inference.objective import LIKELIHOOD

RNG = np.random.default_rng(0)
X = RNG.normal(size=(32, 2))
Y = 1 + X @ [2.0, -1.0] + RNG.normal(size=32)
GROUP = np.arange(32) % 3


def given(rows):
    return X[:rows], GROUP[:rows], cl.Measurements(Y[:rows], 0.5, names="y")


def model_of(population, **options):
    def model(x, group, data):
        b = numpyro.sample("b", dist.Normal(0.0, 5.0).expand([3]))
        with numpyro.plate("rows", len(data)):
            cl.observe("y", population(b, x, group, data), data, **options)

    return model


def is_padded(model, rows=21):
    problem = Problem(model, given(rows))
    return len(problem._padded[0]) > rows


def line(b, x, group, data):
    return dist.Normal(b[2] + x @ b[:2], 1.0)


def test_tables_of_similar_length_share_the_programs_of_an_own_model():
    def check(rows):
        fit, design = cl.mle(model_of(line), *given(rows), starts=1), np.c_[X, np.ones(32)][:rows]
        best, (squares,), *_ = np.linalg.lstsq(design, Y[:rows])
        assert_allclose(fit.params["b"], best, rtol=1e-7)
        assert_allclose(fit.log_likelihood, -(squares / 1.25 + rows * np.log(2.5 * np.pi)) / 2)
        assert fit.n_rows == rows and fit.observed().batch_shape == (rows,)

    check(21)
    with count_compilations() as compiled:
        for rows in (17, 32):
            cl.mle(model_of(line), *given(rows), starts=1)
    assert not compiled
    check(17)


@pytest.mark.parametrize(
    "population",
    [
        lambda b, x, group, data: dist.LogNormal(b[0], jnp.exp(b[1])),
        lambda b, x, group, data: dist.Normal(b[group], jax.nn.softplus(b[0] * x[:, 1])),
        lambda b, x, group, data: dist.Normal(jnp.where(x[:, 0] > 0, (x * b[1:]).sum(1), b[0])),
        lambda b, x, group, data: cl.Mixture([0.3, 0.7], [dist.Normal(b[0]), dist.Laplace(b[1])]),
    ],
)
def test_a_model_that_treats_each_row_alone_is_padded(population):
    assert is_padded(model_of(population))


@pytest.mark.parametrize(
    "population",
    [
        lambda b, x, group, data: dist.Normal(b[0] * (x[:, 0] - x[:, 0].mean())),
        lambda b, x, group, data: dist.Normal(b[0] * x.max()),
        lambda b, x, group, data: dist.Normal(b[0] / len(data)),
        lambda b, x, group, data: dist.Normal(b[0], len(data)),
        lambda b, x, group, data: dist.Normal(b[0] ** len(data)),
        lambda b, x, group, data: dist.Normal(b[0] * jax.jit(lambda x: x / len(x))(x[:, 0])),
        lambda b, x, group, data: dist.Normal(b[0] if len(data) < 25 else b[1]),
        lambda b, x, group, data: (dist.Normal if len(data) < 25 else dist.Laplace)(b[0]),
        lambda b, x, group, data: dist.Normal(b[0] * x[-1, 0]),
        lambda b, x, group, data: dist.Normal(b[0] * x[::-1, 0]),
        lambda b, x, group, data: dist.Normal(b[0] * x[group - 1, 0]),
        lambda b, x, group, data: dist.Normal(b[0] * x.reshape(2, -1)[1]),
        lambda b, x, group, data: dist.Normal(b[0] * jnp.sort(x[:, 0])),
        lambda b, x, group, data: dist.Normal(b[0] * X[:21, 0]),
        lambda b, x, group, data: dist.Normal(b[0] * data.value[:, 0]),
        lambda b, x, group, data: dist.Normal(numpyro.deterministic("mean", b[0] * x[:, 0])),
        lambda b, x, group, data: dist.Normal(numpyro.sample("own", dist.Normal())),
        lambda b, x, group, data: cl.Semiparametric(b[0] + x[:, 0], 1.0),
        lambda b, x, group, data: cl.Semiparametric(b[0] + x[:, 0], jnp.exp(x[:, 1])),
    ],
)
def test_a_model_that_looks_across_its_rows_is_not_padded(population):
    assert not is_padded(model_of(population))


def test_other_terms_and_options_that_depend_on_the_rows_prevent_padding():
    plain = model_of(line)

    def with_another_site(x, group, data):
        plain(x, group, data)
        numpyro.sample("x", dist.Normal(), obs=x)

    def by_length(x, group, data):
        model_of(line, accuracy=1 + (len(data) < 25))(x, group, data)

    def scaled(x, group, data):
        with numpyro.handlers.scale(scale=np.linspace(1, 2, 21)):
            cl.observe("y", dist.Normal(), data)

    selected = model_of(line, selection=cl.Truncation(lower={"y": -20.0}))
    assert not any(map(is_padded, (with_another_site, by_length, scaled, selected)))


def key_of(population):
    return Problem(model_of(population), given(32)).info.key


def test_models_that_lower_to_the_same_text_are_told_apart():
    def of(choose):
        return lambda *args: numpyro.sample(
            "y", dist.Normal(numpyro.param("m", 0.0)), obs=choose(args)
        )

    first, second = (Problem(of(pick), (Y, 2 * Y)) for pick in (lambda a: a[0], lambda a: a[1]))
    assert first.info.key != second.info.key
    held = jax.lax.stop_gradient
    keys = [
        key_of(lambda b, *_: dist.Normal(b[0] + b[1])),
        key_of(lambda b, *_: dist.Normal(held(b[0]) + b[1])),
        key_of(lambda b, *_: dist.Normal(b[0] + held(b[1]))),
    ]
    assert len(set(keys)) == 3


def test_every_part_of_a_prior_or_a_plain_site_enters_the_key():
    def key(prior, value=Y):
        def model():
            numpyro.sample("y", dist.Normal(numpyro.sample("m", prior)), obs=value)

        return Problem(model).info.key

    priors = [dist.Normal(0.0, 1.0), dist.Normal(0.0, 2.0), dist.Laplace(0.0, 1.0)]
    priors += [priors[0].mask(False), dist.Normal(np.array(0.5)), dist.Normal(np.array(1.5))]
    assert len({*map(key, priors), key(priors[0], Y + 1e-9)}) == len(priors) + 1
    assert key(dist.Normal(0.0, 1.0)) == key(priors[0])


class Own(dist.Normal):
    pass


@jax.custom_jvp
def doubled(x):
    return 2 * x


doubled.defjvps(lambda tangent, *_: 2 * tangent)


def test_code_that_no_trace_shows_is_never_stored():
    def digest(population, **options):
        return Problem(model_of(population, **options), given(32)).info.digest

    assert digest(line) and digest(line, noise="student-t(4)")
    assert digest(line, selection=cl.Truncation({"y": -20.0}))
    assert not digest(lambda b, *_: Own(b[0]))
    assert not digest(lambda b, *_: dist.Normal(doubled(b[0])))
    assert not digest(lambda b, *_: dist.Normal(b[0]), noise=lambda t, e: dist.Normal(t, e))


def test_a_stored_program_serves_only_the_model_that_it_was_traced_from(tmp_path, monkeypatch):
    settings = {"shift": 0.25}
    model = model_of(lambda b, *_: dist.Normal(b[0] + settings["shift"]))

    def value(problem=None):
        """As a new process would find it."""
        monkeypatch.setattr(programs, "_kept", type(programs._kept)())
        return LIKELIHOOD.compile(problem or Problem(model, given(21)))(np.zeros(3)).value

    def expected(shift):
        return ((Y[:21] - shift) ** 2 / 1.25 + np.log(2.5 * np.pi)).sum() / 2

    with cl.compile_cache(tmp_path):
        earlier = Problem(model, given(21))
        settings["shift"] = 1.25
        value(earlier)
        assert not list(tmp_path.glob("*.program"))
        for shift in (0.25, 1.25):
            settings["shift"] = shift
            assert_allclose(value(), expected(shift))
        with count_compilations() as compiled:
            assert_allclose(value(), expected(1.25))
        assert not compiled and len(list(tmp_path.glob("*.program"))) == 2


_DIGESTS = """
import numpy as np, numpyro, numpyro.distributions as dist, copulalik as cl
from copulalik.inference.model.problem import Problem
def model(data):
    a, b = (numpyro.sample(name, dist.Gamma(2.0, 3.0)) for name in "ab")
    cl.observe("y", cl.Copula([dist.LogNormal(a, b), dist.StudentT(b, a, a * b)], 0.5), data)
print(Problem(model, (cl.Measurements(np.ones((21, 2)), 0.1),)).info.digest)
"""


@pytest.mark.slow
def test_a_models_digest_is_the_same_in_every_process():
    env = {**os.environ, "PYTHONPATH": str(Path(cl.__file__).parents[1])}
    first, second = (
        subprocess.check_output([sys.executable, "-c", _DIGESTS], env=env | {"PYTHONHASHSEED": s})
        for s in "12"
    )
    assert first == second and b"None" not in first


SETTING = {"gain": 1.0}


class Stretched(dist.Distribution):
    arg_constraints = {"loc": dist.constraints.real}  # noqa: RUF012
    support = dist.constraints.real

    def __init__(self, loc):
        self.loc = loc
        super().__init__(jnp.shape(loc))

    def log_prob(self, value):
        return dist.Normal(SETTING["gain"] * self.loc, 1.0).log_prob(value)


class StretchedFormula(cl.ClosedForm):
    arg_constraints = {"loc": dist.constraints.real}  # noqa: RUF012

    def log_row(self, row):
        return row.log_normal(SETTING["gain"] * self.loc, 1.0)


def stretching_noise(true, error):
    return dist.Normal(SETTING["gain"] * true, error)


def stretched_selection(values):
    return jax.scipy.stats.norm.cdf(SETTING["gain"] * values[0])


@pytest.mark.parametrize(
    ("population", "error", "options", "exact"),
    [
        (Stretched, 0, {}, lambda g: stats.norm.logpdf(Y, 0.7 * g)),
        (lambda loc: StretchedFormula(loc=loc), 0, {}, lambda g: stats.norm.logpdf(Y, 0.7 * g)),
        (
            dist.Normal,
            1,
            {"noise": stretching_noise},
            lambda g: stats.norm.logpdf(Y, 0.7 * g, np.hypot(g, 1)),
        ),
        (
            dist.Normal,
            0,
            {"selection": stretched_selection},
            lambda g: (
                stats.norm.logpdf(Y, 0.7)
                + stats.norm.logcdf(g * Y)
                - stats.norm.logcdf(0.7 * g / np.hypot(g, 1))
            ),
        ),
    ],
    ids=["density", "closed form", "error law", "selection"],
)
def test_a_users_code_that_reads_a_changed_global_meets_no_old_program(
    population, error, options, exact, monkeypatch
):
    def model(data):
        cl.observe("y", population(numpyro.sample("loc", dist.Normal(0, 5))), data, **options)

    def value():
        return Problem(model, (cl.Measurements(Y, error),)).log_likelihood(np.array([0.7]))

    for gain in (1.0, 2.0):
        monkeypatch.setitem(SETTING, "gain", gain)
        assert_allclose(value(), exact(gain).sum(), atol=0.02)
    with count_compilations() as compiled:
        value()
    assert not compiled
