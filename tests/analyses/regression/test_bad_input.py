"""Tables and options that have no answer are refused by name, before anything is compiled."""

import numpy as np
import numpyro.distributions as dist
import pytest
from compilations import count_compilations

import copulalik as cl

A, B, Y = np.random.default_rng(0).normal(size=(3, 30))


def table(error=0.1, hidden=False, weight=None, **columns):
    """Columns a, b and y. Where `hidden`, y is an upper limit."""
    value = np.column_stack(list({"a": A, "b": B, "y": Y, **columns}.values()))
    limit = np.outer(np.broadcast_to(hidden, 30), [False, False, True])
    upper = np.where(limit, value, np.nan)
    value = np.where(limit, np.nan, value)
    return cl.Measurements(value, error, upper=upper, weight=weight, names=list("aby"))


@pytest.mark.parametrize("inference", ["nuts", "gibbs", "mle"])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (table(hidden=True), "'y' is censored in every row"),
        (table()[:3], "too few rows"),
        (table()[:1], "too few rows"),
        (table(weight=1.0 * (np.arange(30) < 2)), "too few rows"),
        (table(b=np.full(30, 0.1)), "'b' is constant at 0.1"),
        (table(b=np.full(30, np.nan)), "'b' is missing in every row"),
        (table(b=3 - 2 * A), "'a', 'b' are collinear"),
        (table(b=1e6 + 1e-3 * A), "'a', 'b' are collinear"),
        (table(0.0, b=1.0 * (B > 0), hidden=B > 0), "range of 'b'. The slope has no bound"),
        (table(0.0, a=1.0 * (B > 0), b=A, hidden=B > 0), "range of 'a'.*leave 'a' out"),
        (table(0.0, b=A + (B > 0), hidden=B > 0), "a combination of 'a', 'b'"),
        (table(0.0, y=A - B), "exactly on a line"),
    ],
)
def test_tables(data, message, inference):
    with count_compilations() as compiled, pytest.raises(cl.DataError, match=message):
        cl.regress(data, ["a", "b"], "y", inference=inference)
    assert not compiled


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inference": "em"}, "inference='em' is unknown"),
        ({"scatter": 0.3}, "use fixed="),
        ({"components": 0}, "components is 0"),
        ({"priors": "flat"}, "priors='flat' is unknown"),
        ({"priors": {"beta": dist.Normal()}}, "priors names 'beta'"),
        ({"priors": {"scatter": dist.Normal()}}, "values that it cannot take"),
        ({"priors": {"slope": dist.Normal(np.zeros(3))}}, r"has shape \(3,\)"),
        ({"fixed": {"scatter": -1}}, "cannot be"),
        ({"fixed": {"slope": 1}, "priors": {"slope": dist.Normal()}}, "both fixed and"),
        ({"exact": "a"}, "Leave it out of `exact`"),
        ({"predictors": dist.Normal(), "components": 2}, "not both"),
        ({"inference": "gibbs", "outliers": True}, "cannot handle outliers"),
        ({"inference": "gibbs", "noise": "laplace"}, "cannot handle noise="),
        ({"inference": "gibbs", "fixed": {"slope": 1}}, "cannot handle fixed"),
    ],
)
def test_options(options, message):
    with pytest.raises(ValueError, match=message):
        cl.regress(table(), "a", "y", **options)


def test_gibbs_refuses_weights():
    with pytest.raises(ValueError, match="row weights"):
        cl.regress(table(weight=np.abs(B)), "a", "y", inference="gibbs")
