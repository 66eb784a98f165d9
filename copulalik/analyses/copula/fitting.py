"""Fit named marginals and their copula to a table."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, overload

import numpyro.distributions as dist
from numpy.typing import ArrayLike

from copulalik.analyses import selection_options
from copulalik.analyses.categories import CategoryFit, fit_each
from copulalik.analyses.copula import checks
from copulalik.analyses.copula.algorithms.dispatch import CHOICES
from copulalik.analyses.copula.dependence_options import copula_name
from copulalik.analyses.copula.estimation import estimate
from copulalik.analyses.copula.result import CopulaFit
from copulalik.analyses.copula.width import RULES
from copulalik.data import Measurements, read
from copulalik.data.inputs import Source
from copulalik.likelihood.cells.noise import NoiseOption

Marginals = str | Sequence[str] | Mapping[str, str]


@overload
def fit_copula(
    data: "Measurements | Source", marginals: Marginals, *, by: str, **options: Any
) -> CategoryFit: ...
@overload
def fit_copula(
    data: "Measurements | Source", marginals: Marginals, **options: Any
) -> CopulaFit: ...
def fit_copula(
    data: "Measurements | Source",
    marginals: Marginals,
    *,
    copula: str = "gaussian",
    inference: str = "mle",
    method: str = "auto",
    fixed: Mapping[str, ArrayLike] | None = None,
    priors: Mapping[str, dist.Distribution] | None = None,
    init: Mapping[str, ArrayLike] | None = None,
    noise: NoiseOption = None,
    selection: Any = None,
    accuracy: int = 1,
    components: int | str | Sequence[int] | Mapping[str, int] | None = None,
    width: str = "auto",
    zeros: Iterable[tuple[str, str]] | None = None,
    penalty: float = 0.0,
    corr_prior: tuple[ArrayLike, float] | None = None,
    by: str | None = None,
    **options: object,
) -> CopulaFit | CategoryFit:
    """Fit each variable's true distribution, and the correlations between them.

    Parameters carry NumPyro's names, as in "x.loc" and "x.scale". "corr" is the (K, K)
    correlation matrix of the Gaussian or the Student t copula, and "tau" is Kendall's τ.

    Args:
        data: `Measurements`, or anything that `read` takes.
        marginals: one family for all, a list with one for each variable, or a dict by variable.
            The families are normal, lognormal, gamma, chi2, exponential, weibull, half_normal,
            student_t, beta, uniform, laplace, logistic, gumbel, pareto, lomax, inverse_gamma,
            truncated_normal, scaled_chi2, scaled_beta, and shifted ones such as shifted_gamma.
            "semiparametric" takes its shape from the data, and "log_semiparametric" does so on a
            log scale. "empirical", for all variables or none, uses the ranks of the values seen:
            quick, but biased if gaps depend on the data. The discrete families are ordinal, with
            "x.cuts", bernoulli, poisson and negative_binomial.
        copula: "gaussian", "independent", "student_t" with "df", or "clayton", "gumbel", "frank"
            or "joe" with "theta". These four may be rotated, as in "clayton_180".
        inference: "mle", "map", "nuts" or, for exact values and gaps, "em".
        method, noise, selection, accuracy: as in `log_likelihood`.
        fixed: values at which to hold parameters. `{"corr": 0}` makes the variables independent,
            and `{"corr[x, y]": 0}` holds one pair.
        priors: NumPyro distributions by parameter. The defaults are weak, and scaled to the data.
            Under "mle" and "em" a prior gives only bounds.
        init: starting values by parameter, in place of those guessed from the data.
        components: the number of normals in a semiparametric marginal, or a dict by variable.
            The default is 15, 30 or 60, by the number of values. With a list of numbers, or "cv",
            cross-validation chooses one for all.
        width: "auto" lets the components narrow as far as the data call for. "paper" holds them
            at the width of Kertel & Pauly (2022), and their default number at 15.
        zeros: pairs of variables that are independent given all the others.
        penalty: the graphical lasso's weight on the inverse of "corr", for each row. Try 0.05.
        corr_prior: (a guess of "corr", the number of rows that the guess is worth).
        by: a label, each of whose categories gets its own fit. The result is a `CategoryFit`.
        **options: those of `mle` or `nuts`, such as `seed`, `starts` or `draws`. "em" takes
            `seed`, `max_steps` and `samples`, the most draws of each gap.
    """
    if inference not in CHOICES:
        raise ValueError(f"inference={inference!r} is unknown. Choose from {list(CHOICES)}.")
    if not isinstance(width, str) or width not in RULES:
        raise ValueError(
            f"width={width!r} is unknown. Choose from {list(RULES)}, or give a "
            "variable's width in fixed=."
        )
    data = data if isinstance(data, Measurements) else read(data, labels=filter(None, [by]))
    families = checks.families_of(marginals, data.names)
    likelihood = {"method": method, "noise": noise, "accuracy": accuracy}
    given = {"fixed": dict(fixed or {}), "priors": dict(priors or {}), "init": dict(init or {})}
    expert = {"zeros": list(zeros or ()), "penalty": penalty, "corr_prior": corr_prior}
    settings = {"marginals": families, "inference": inference, **likelihood, **given, **expert}
    settings["copula"] = copula_name(copula, len(data.names))
    settings |= {"width": width, "components": components, **options}
    if by is not None:
        return fit_each(fit_copula, data, by, {**settings, "selection": selection})
    if selection is not None:
        settings["selection"] = selection_options.checked(selection, data, noise)
    fit, fields = estimate(data, settings)
    return fit.extended(CopulaFit, **fields)
