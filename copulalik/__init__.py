"""JAX likelihoods for data with error bars, limits, gaps and correlations."""

from copulalik import dependence, plots, saving
from copulalik._jax.cache import compile_cache
from copulalik.analyses.categories import CategoryFit
from copulalik.analyses.comparing.comparison import Comparison, compare
from copulalik.analyses.copula.conditional import Conditional, conditional
from copulalik.analyses.copula.fitting import fit_copula
from copulalik.analyses.copula.imputation.filling import Imputation
from copulalik.analyses.copula.result import CopulaFit
from copulalik.analyses.mixture.fitting import MixtureFit, fit_mixture
from copulalik.analyses.regression.fitting import regress
from copulalik.analyses.regression.gamma_scatter import gamma_scatter
from copulalik.analyses.regression.result import RegressionFit
from copulalik.analyses.relation.codimension import CodimChoice, choose_codim
from copulalik.analyses.relation.fitting import RelationFit, fit_relation
from copulalik.analyses.sample import sample_table
from copulalik.data import DataError, Measurements, read
from copulalik.data.problems import DataWarning
from copulalik.inference.abc import abc
from copulalik.inference.assessing import influence, ratios, residuals
from copulalik.inference.errors import bands
from copulalik.inference.errors.bootstrap import Bootstrap, bootstrap
from copulalik.inference.nuts.driver import nuts
from copulalik.inference.optimise.driver import map_estimate, mle
from copulalik.inference.planning.model_plans import ModelPlans, plans_at_mode
from copulalik.inference.result import arviz_export, publishing
from copulalik.inference.result.fit import Fit, FitWarning
from copulalik.inference.result.importance_weights import Reweighting
from copulalik.inference.result.paper_table import PaperTable
from copulalik.inference.result.profile import Profile
from copulalik.inference.result.publishing import table
from copulalik.inference.result.verdicts import HypothesisTest, Influence
from copulalik.inference.reweighting import reweight, tune_approximation
from copulalik.likelihood.cells.counts import Counts
from copulalik.likelihood.cells.noise import LinearNoise, LogNormalNoise, ProportionalNoise
from copulalik.likelihood.forms.custom import ClosedForm, MeasuredRow
from copulalik.likelihood.s_construction import observed_correlation
from copulalik.likelihood.samples import SampleReport, SampleWarning
from copulalik.likelihood.true_values import TrueValues, membership, true_values
from copulalik.numerics.rectangle.probability import mvn_logcdf
from copulalik.observation.convolved import Convolved
from copulalik.observation.groups import Groups
from copulalik.observation.log_likelihood import log_likelihood
from copulalik.observation.observed import Observed, observe
from copulalik.observation.plan import Plan
from copulalik.observation.planning import plan
from copulalik.populations.copula import Copula
from copulalik.populations.linear_regression import LinearRegression
from copulalik.populations.marginals.lomax import Lomax
from copulalik.populations.marginals.negative_hypergeometric import NegativeHypergeometric
from copulalik.populations.marginals.ordinal import Ordinal
from copulalik.populations.marginals.semiparametric import Semiparametric
from copulalik.populations.marginals.split_normal import SplitNormal
from copulalik.populations.mixture import Mixture
from copulalik.populations.regression import Regression
from copulalik.populations.relations.curve import Curve, Ellipse
from copulalik.populations.relations.sky_circle import SkyCircle
from copulalik.populations.relations.subspace import Hyperplane, Subspace
from copulalik.populations.tails import log_cdf, log_sf, quantile
from copulalik.ranks.kaplan_meier import KaplanMeier, kaplan_meier
from copulalik.ranks.kendall import Kendall, kendall
from copulalik.ranks.theil_sen import TheilSen, theil_sen
from copulalik.ranks.two_sample import TwoSample, two_sample
from copulalik.saving import load
from copulalik.selection.base import AllOf, Approximate, SelectionFunction
from copulalik.selection.injections import InjectionReport, Injections
from copulalik.selection.kinds import Completeness, LinearCut, Truncation
from copulalik.selection.selected import SelectionWarning
from copulalik.selection.survey import Survey, simulate_survey

# `Fit` lies below these in the layers, so it gets them from here.
Fit._test = ratios.test
Fit._profile = ratios.profile
Fit._residuals = residuals.residuals
Fit._goodness_of_fit = residuals.goodness_of_fit
Fit._influence = influence.influence
Fit._table = publishing.of_one
Profile._plot = plots.profile
Fit._own_band = bands.band
Fit._plot = plots.plot
Fit._save = saving.save
Fit._to_arviz = arviz_export.to_arviz

__all__ = [
    "AllOf",
    "Approximate",
    "Bootstrap",
    "CategoryFit",
    "ClosedForm",
    "CodimChoice",
    "Comparison",
    "Completeness",
    "Conditional",
    "Convolved",
    "Copula",
    "CopulaFit",
    "Counts",
    "Curve",
    "DataError",
    "DataWarning",
    "Ellipse",
    "Fit",
    "FitWarning",
    "Groups",
    "Hyperplane",
    "HypothesisTest",
    "Imputation",
    "Influence",
    "InjectionReport",
    "Injections",
    "KaplanMeier",
    "Kendall",
    "LinearCut",
    "LinearNoise",
    "LinearRegression",
    "LogNormalNoise",
    "Lomax",
    "MeasuredRow",
    "Measurements",
    "Mixture",
    "MixtureFit",
    "ModelPlans",
    "NegativeHypergeometric",
    "Observed",
    "Ordinal",
    "PaperTable",
    "Plan",
    "Profile",
    "ProportionalNoise",
    "Regression",
    "RegressionFit",
    "RelationFit",
    "Reweighting",
    "SampleReport",
    "SampleWarning",
    "SelectionFunction",
    "SelectionWarning",
    "Semiparametric",
    "SkyCircle",
    "SplitNormal",
    "Subspace",
    "Survey",
    "TheilSen",
    "TrueValues",
    "Truncation",
    "TwoSample",
    "abc",
    "bootstrap",
    "choose_codim",
    "compare",
    "compile_cache",
    "conditional",
    "dependence",
    "fit_copula",
    "fit_mixture",
    "fit_relation",
    "gamma_scatter",
    "kaplan_meier",
    "kendall",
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
    "table",
    "theil_sen",
    "true_values",
    "tune_approximation",
    "two_sample",
]
