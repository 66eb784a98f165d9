"""All that a file may name. Nothing else is ever built from one, and nothing is imported.

The keys are part of the format, so they never change. When a class moves, change its import here.
When a field is renamed, add it to `RENAMED`; a new field needs a default.
"""

import inspect
from collections.abc import Callable

import numpyro.distributions as dist
from numpyro.distributions import transforms

from copulalik.analyses.categories import CategoryFit
from copulalik.analyses.copula import model
from copulalik.analyses.copula.correlation_constraints import CorrelationConstraints
from copulalik.analyses.copula.design import CopulaDesign
from copulalik.analyses.copula.result import CopulaFit
from copulalik.analyses.default_priors import Default
from copulalik.analyses.mixture.fitting import MixtureFit
from copulalik.analyses.mixture.model import mixture_model
from copulalik.analyses.regression import design
from copulalik.analyses.regression import model as regression_model
from copulalik.analyses.regression.result import RegressionFit
from copulalik.analyses.relation import model as relation_model
from copulalik.analyses.relation.fitting import RelationFit
from copulalik.data.labels import Label
from copulalik.inference.errors.bootstrap import Bootstrap
from copulalik.inference.objective import Objective
from copulalik.inference.planning.report import PlanReport, Recipe
from copulalik.inference.result.fit import Fit
from copulalik.inference.result.importance_weights import Reweighting
from copulalik.inference.reweighting import reselected
from copulalik.likelihood.cells.counts import Counts
from copulalik.likelihood.cells.noise import LinearNoise, LogNormalNoise, ProportionalNoise
from copulalik.observation.convolved import Convolved
from copulalik.observation.groups import Groups
from copulalik.observation.observed import Observed
from copulalik.observation.plan import Plan
from copulalik.populations.copula import Copula
from copulalik.populations.dependence import Clayton, Frank, Gumbel, Joe, StudentT
from copulalik.populations.linear_regression import LinearRegression
from copulalik.populations.marginals.empirical import Empirical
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
from copulalik.selection.base import AllOf, Approximate, SelectionFunction
from copulalik.selection.injections import Injections
from copulalik.selection.kinds import Completeness, LinearCut, Truncation

FITS: dict[str, type[Fit]] = {
    "fit": Fit,
    "categories": CategoryFit,
    "copula": CopulaFit,
    "mixture": MixtureFit,
    "regression": RegressionFit,
    "relation": RelationFit,
}
MODELS: dict[str, Callable[..., None]] = {
    "copula": model.model,
    "mixture": mixture_model,
    "regression": regression_model.model,
    "relation": relation_model.relation_model,
    "reselected": reselected,
}
# Named tuples and dataclasses, which are stored field by field.
RECORDS: dict[str, type] = {
    "bootstrap": Bootstrap,
    "copula.default": Default,
    "copula.design": CopulaDesign,
    "copula.empirical": Empirical,
    "copula.knowledge": CorrelationConstraints,
    "criterion": Objective,
    "label": Label,
    "plan.recipe": Recipe,
    "plan.report": PlanReport,
    "regression.design": design.RegressionDesign,
    "regression.units": design.Units,
    "relation.choices": relation_model.Choices,
    "relation.guess": relation_model.Guess,
    "reweighting": Reweighting,
}
# (key of a fit or record, field in older files) -> the field today, or None if it is gone.
RENAMED: dict[tuple[str, str], str | None] = {(key, "criterion"): "objective" for key in FITS}

_NUMPYRO = """
    AsymmetricLaplace Beta BetaProportion CategoricalLogits CategoricalProbs Cauchy Chi2 Delta
    Dirichlet ExpandedDistribution Exponential FoldedDistribution Gamma Gompertz Gumbel HalfCauchy
    HalfNormal Independent InverseGamma Kumaraswamy LKJ LKJCholesky Laplace
    LeftTruncatedDistribution LogNormal LogUniform Logistic MixtureGeneral MixtureSameFamily
    MultivariateNormal MultivariateStudentT Normal Pareto RightTruncatedDistribution SoftLaplace
    StudentT TransformedDistribution TwoSidedTruncatedDistribution Uniform Weibull
    BernoulliLogits BernoulliProbs GammaPoisson NegativeBinomial2 Poisson
"""
_TRANSFORMS = """
    AffineTransform ExpTransform OrderedTransform PowerTransform SigmoidTransform SoftplusTransform
"""
_NOT_STORED = ("validate_args", "domain", "support", "covariance_matrix", "precision_matrix")
# Every public distribution and module. Their names, unlike their files, are kept for ever.
_PUBLIC = (
    AllOf,
    Approximate,
    Completeness,
    Convolved,
    Clayton,
    Copula,
    Counts,
    Frank,
    Groups,
    Gumbel,
    Joe,
    Ordinal,
    StudentT,
    Curve,
    Ellipse,
    Hyperplane,
    Injections,
    LinearCut,
    LinearNoise,
    LinearRegression,
    LogNormalNoise,
    Lomax,
    Mixture,
    NegativeHypergeometric,
    Observed,
    Plan,
    ProportionalNoise,
    Regression,
    SelectionFunction,
    Semiparametric,
    SkyCircle,
    SplitNormal,
    Subspace,
    Truncation,
)
# Classes that are stored as the arguments that build them.
CONSTRUCTORS: dict[str, type] = {
    **{f"numpyro.{name}": getattr(dist, name) for name in _NUMPYRO.split() if hasattr(dist, name)},
    **{f"numpyro.{name}": getattr(transforms, name) for name in _TRANSFORMS.split()},
    **{f"copulalik.{kind.__name__}": kind for kind in _PUBLIC},
}


def arguments_of(value: object) -> dict[str, object]:
    """The constructor's arguments, as far as the attributes show them."""
    found = {}
    for name in inspect.signature(type(value).__init__).parameters:
        attribute = "base_dist" if name == "base_distribution" else name
        if name not in _NOT_STORED and hasattr(value, attribute):
            found[name] = getattr(value, attribute)
    if isinstance(value, Copula) and value.independent:
        del found["corr"]
    if isinstance(value, Copula) and value.dependence is None:
        del found["dependence"]
    return found
