"""Which `Form` evaluates which population. A new kind of population adds one case here."""

import numpyro.distributions as dist

from copulalik.likelihood.forms.base import CopulaForm, Form, MixtureForm
from copulalik.likelihood.forms.broken_line import broken_line_form
from copulalik.likelihood.forms.components import components_of
from copulalik.likelihood.forms.curve import curve_form
from copulalik.likelihood.forms.custom import ClosedForm, custom_form
from copulalik.likelihood.forms.dependent import dependent_form
from copulalik.likelihood.forms.linear_regression import linear_regression_form
from copulalik.likelihood.forms.normal import normal_form
from copulalik.likelihood.forms.regression import regression_form
from copulalik.likelihood.forms.sky_circle import sky_circle_form
from copulalik.likelihood.forms.subspace import subspace_form
from copulalik.likelihood.row import by_row
from copulalik.populations.broken_line import BrokenLine
from copulalik.populations.copula import Copula
from copulalik.populations.linear_regression import LinearRegression
from copulalik.populations.marginals.marginal import as_marginal
from copulalik.populations.mixture import Mixture
from copulalik.populations.regression import Regression
from copulalik.populations.relations.curve import Curve
from copulalik.populations.relations.sky_circle import SkyCircle
from copulalik.populations.relations.subspace import Subspace


def form_of(population: dist.Distribution, count: int) -> Form:
    """The form of a population, for a table of `count` rows."""
    match population:
        case dist.ExpandedDistribution():
            return form_of(population.base_dist, count)
        case ClosedForm():
            return custom_form(population, count)
        case Copula():
            marginals = by_row(tuple(map(as_marginal, population.marginals)), count)
            if population.dependence is not None:
                return dependent_form(marginals, population.dependence, count)
            corr = None if population.independent else by_row(population.corr, count, 2)
            return CopulaForm(marginals, corr)
        case dist.MultivariateNormal():
            return normal_form(population, count)
        case LinearRegression():
            return linear_regression_form(population, count, form_of)
        case BrokenLine():
            return broken_line_form(population, count, form_of)
        case Regression():
            return regression_form(population, count, form_of)
        case Subspace():
            return subspace_form(population, count)
        case Curve():
            return curve_form(population)
        case SkyCircle():
            return sky_circle_form(population)
        case Mixture() | dist.MixtureGeneral() | dist.MixtureSameFamily() if population.event_shape:
            return mixture_form(population, count)
        case Mixture() if any(isinstance(part, ClosedForm) for part in population.components):
            return mixture_form(population, count)
        case dist.Distribution() if population.event_shape:
            raise TypeError(
                f"The population is a {type(population).__name__} of several variables, which "
                "cannot be combined with errors and limits. Use a Copula, a MultivariateNormal or "
                "a Mixture, or give its likelihood in a subclass of ClosedForm."
            )
    return CopulaForm((by_row(as_marginal(population), count),), None)


def mixture_form(population: dist.Distribution, count: int) -> MixtureForm:
    """A mixture with a form for each of its components, even if it has only one variable."""
    log_weights, components = components_of(population)
    return MixtureForm(by_row(log_weights, count, 1), tuple(form_of(c, count) for c in components))
