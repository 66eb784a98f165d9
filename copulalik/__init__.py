"""JAX likelihoods for data with error bars, limits, gaps and correlations."""

from copulalik.analyses.conditional import Conditional, conditional
from copulalik.analyses.copula import fit_copula
from copulalik.analyses.copula_fit import CopulaFit
from copulalik.analyses.imputation import Imputation
from copulalik.analyses.regression import regress
from copulalik.analyses.regression_fit import RegressionFit
from copulalik.analyses.regression_sequence import gamma_scatter
from copulalik.analyses.relation import RelationFit, fit_relation
from copulalik.analyses.relation_codim import CodimChoice, choose_codim
from copulalik.analyses.sample import sample_table
from copulalik.data import DataError, Measurements, read
from copulalik.inference.abc import abc
from copulalik.inference.bootstrap import Bootstrap, bootstrap
from copulalik.inference.cache import compile_cache
from copulalik.inference.fit import Fit, FitWarning
from copulalik.inference.model_plans import ModelPlans, plans_at_mode
from copulalik.inference.optimise import map_estimate, mle
from copulalik.inference.reweighting import Reweighting, reweight, tune_approximation
from copulalik.inference.sampling import nuts
from copulalik.likelihood import arc, ring  # noqa: F401  (they register their forms)
from copulalik.likelihood.convolved import Convolved
from copulalik.likelihood.noise import LinearNoise, LogNormalNoise, ProportionalNoise
from copulalik.likelihood.observed import Observed, observe
from copulalik.likelihood.planned.plan import Plan
from copulalik.likelihood.planning import plan
from copulalik.likelihood.s_construction import observed_correlation
from copulalik.likelihood.selection.base import AllOf, Approximate
from copulalik.likelihood.selection.injections import InjectionReport, Injections
from copulalik.likelihood.selection.kinds import (
    Completeness,
    LinearCut,
    SelectionFunction,
    Truncation,
)
from copulalik.likelihood.selection.selected import SelectionWarning
from copulalik.likelihood.selection.survey import Survey, simulate_survey
from copulalik.likelihood.table import log_likelihood
from copulalik.likelihood.true_values import TrueValues, membership, true_values
from copulalik.numerics.rectangle import mvn_logcdf
from copulalik.populations.copula import Copula
from copulalik.populations.curve import Curve, Ellipse
from copulalik.populations.linear_regression import LinearRegression
from copulalik.populations.mixture import Mixture
from copulalik.populations.negative_hypergeometric import NegativeHypergeometric
from copulalik.populations.regression import Regression
from copulalik.populations.semiparametric import Semiparametric
from copulalik.populations.sky_circle import SkyCircle
from copulalik.populations.split_normal import SplitNormal
from copulalik.populations.subspace import Hyperplane, Subspace
from copulalik.populations.tails import log_cdf, log_sf, quantile
from copulalik.saving import load

__all__ = [
    "AllOf",
    "Approximate",
    "Bootstrap",
    "CodimChoice",
    "Completeness",
    "Conditional",
    "Convolved",
    "Copula",
    "CopulaFit",
    "Curve",
    "DataError",
    "Ellipse",
    "Fit",
    "FitWarning",
    "Hyperplane",
    "Imputation",
    "InjectionReport",
    "Injections",
    "LinearCut",
    "LinearNoise",
    "LinearRegression",
    "LogNormalNoise",
    "Measurements",
    "Mixture",
    "ModelPlans",
    "NegativeHypergeometric",
    "Observed",
    "Plan",
    "ProportionalNoise",
    "Regression",
    "RegressionFit",
    "RelationFit",
    "Reweighting",
    "SelectionFunction",
    "SelectionWarning",
    "Semiparametric",
    "SkyCircle",
    "SplitNormal",
    "Subspace",
    "Survey",
    "TrueValues",
    "Truncation",
    "abc",
    "bootstrap",
    "choose_codim",
    "compile_cache",
    "conditional",
    "fit_copula",
    "fit_relation",
    "gamma_scatter",
    "load",
    "log_cdf",
    "log_likelihood",
    "log_sf",
    "map_estimate",
    "membership",
    "mle",
    "mvn_logcdf",
    "nuts",
    "observe",
    "observed_correlation",
    "plan",
    "plans_at_mode",
    "quantile",
    "read",
    "regress",
    "reweight",
    "sample_table",
    "simulate_survey",
    "true_values",
    "tune_approximation",
]
