"""All that a file may name. Nothing else is ever built from one, and nothing is imported.

The keys are part of the format, so they never change. When a class moves, change its import here.
When a field is renamed, add it to `RENAMED`; a new field needs a default.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import equinox as eqx
import numpyro.distributions as dist
from numpyro.distributions import transforms

from copulalik.analyses.copula import model
from copulalik.analyses.copula.correlation_constraints import Knowledge
from copulalik.analyses.copula.result import CopulaFit
from copulalik.analyses.default_priors import Default
from copulalik.analyses.regression import design
from copulalik.analyses.regression import model as regression_model
from copulalik.analyses.regression.result import RegressionFit
from copulalik.analyses.relation import model as relation_model
from copulalik.analyses.relation.fitting import RelationFit
from copulalik.inference.errors.bootstrap import Bootstrap
from copulalik.inference.objective import Objective
from copulalik.inference.planning.report import PlanReport, Recipe
from copulalik.inference.result.fit import Fit
from copulalik.inference.reweighting import Reweighting, reselected
from copulalik.populations.copula import Copula
from copulalik.populations.marginals.empirical import Empirical

FITS: dict[str, type[Fit]] = {
    "fit": Fit,
    "copula": CopulaFit,
    "regression": RegressionFit,
    "relation": RelationFit,
}
MODELS: dict[str, Callable[..., Any]] = {
    "copula": model.model,
    "regression": regression_model.model,
    "relation": relation_model.relation_model,
    "reselected": reselected,
}
# Named tuples and dataclasses, which are stored field by field.
RECORDS: dict[str, type] = {
    "bootstrap": Bootstrap,
    "copula.default": Default,
    "copula.design": model.CopulaDesign,
    "copula.empirical": Empirical,
    "copula.knowledge": Knowledge,
    "criterion": Objective,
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
"""
_TRANSFORMS = "AffineTransform ExpTransform PowerTransform SigmoidTransform SoftplusTransform"
_NOT_STORED = ("validate_args", "domain", "support", "covariance_matrix", "precision_matrix")


@cache
def constructors() -> dict[str, type]:
    """Public classes, which are stored as the arguments that build them."""
    import copulalik  # whose public names, unlike its modules, are kept for ever

    found = {f"numpyro.{name}": getattr(dist, name, None) for name in _NUMPYRO.split()}
    found |= {f"numpyro.{name}": getattr(transforms, name) for name in _TRANSFORMS.split()}
    for name in copulalik.__all__:
        kind = getattr(copulalik, name)
        if isinstance(kind, type) and issubclass(kind, dist.Distribution | eqx.Module):
            found[f"copulalik.{name}"] = kind
    return {name: kind for name, kind in found.items() if kind is not None}


def arguments_of(value: Any) -> dict[str, Any]:
    """The constructor's arguments, as far as the attributes show them."""
    found = {}
    for name in inspect.signature(type(value).__init__).parameters:
        attribute = "base_dist" if name == "base_distribution" else name
        if name not in _NOT_STORED and hasattr(value, attribute):
            found[name] = getattr(value, attribute)
    if isinstance(value, Copula) and value.independent:
        del found["corr"]
    return found
