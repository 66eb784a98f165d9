"""The result of `fit_copula`."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from copulalik._jax import programs
from copulalik.analyses import selection_options
from copulalik.analyses.copula import dependence_options
from copulalik.analyses.copula.algorithms import dispatch
from copulalik.analyses.copula.conditional import Conditional, conditional_of
from copulalik.analyses.copula.estimation import estimate
from copulalik.analyses.copula.families import FAMILIES, FLEXIBLE
from copulalik.analyses.copula.imputation import filling
from copulalik.analyses.copula.imputation.source_table import SourceTable
from copulalik.analyses.copula.numpy_copula import NumpyCopula, numpy_copula_of
from copulalik.data import Measurements
from copulalik.data.inputs import Numbers, Source
from copulalik.inference.errors import resampling
from copulalik.inference.model.problem import Problem
from copulalik.inference.objective import Objective
from copulalik.inference.progress import shown
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Fit, FitWarning
from copulalik.populations.copula import Copula
from copulalik.populations.marginals.empirical import Empirical


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CopulaFit(Fit):
    """A `Fit` of marginals and their copula, which can also condition and impute.

    Attributes:
        data: the table that was fitted.
        trace: for EM, "log_likelihood", "samples" and the parameters, by iteration.
        held_out: after cross-validation, the score of each number of components.
        empirical: for empirical marginals, each variable's values and their normal scores.
        layout, settings: each variable's family and parameters, and the arguments of the fit.
    """

    data: Measurements
    layout: list[tuple[str, list[str]]]
    settings: dict[str, Any]
    trace: dict[str, np.ndarray] = field(default_factory=dict)
    held_out: dict[int, float] = field(default_factory=dict)
    empirical: tuple[Empirical, ...] = ()

    def _shown(self) -> list[str]:
        hidden = {
            n for _, names in self.layout for n in names if n.endswith((".centres", ".levels"))
        }
        return [name for name in self._tabulated() if name not in {*hidden, "precision"}]

    def _tabulated(self) -> list[str]:
        # τ only restates a correlation, and programs count on the rows of a Gaussian copula.
        return [name for name in self.params if name != "tau" or "corr" not in self.params]

    def _inference_in_words(self) -> str:
        scope = self.inference == "scope"
        return "Empirical marginals and EM" if scope else super()._inference_in_words()

    def conditional(
        self,
        given: Mapping[str, Numbers] | None = None,
        variables: str | Sequence[str] | None = None,
    ) -> Conditional:
        """The distribution of some true values given others, at the fitted parameters.

        Args:
            given: true values by variable: numbers, or arrays for many cases at once.
            variables: the variables wanted; by default all that are not given.
        """
        return conditional_of(self._law(), self.data.names, given, variables)

    def replicates(self, count: int = 100, *, seed: int = 0) -> dict[str, np.ndarray]:
        """`count` plausible values of every parameter: name -> (count, ...).

        They are posterior draws if there are any, and otherwise refits under the Bayesian
        bootstrap (Rubin 1981), which reweights the rows and so never loses a rare pair.

        Args:
            count: how many.
            seed: of the random numbers.
        """
        found = self._replicates(count, np.random.default_rng(seed))
        return {name: np.array([fit.params[name] for fit in found]) for name in self.params}

    def impute(
        self,
        data: "Measurements | Source | None" = None,
        m: int | None = None,
        *,
        level: float = 0.95,
        point: str = "median",
        replicates: int | None = None,
        seed: int = 0,
        **options: object,
    ) -> Any:
        """Fill the gaps and the limits of a table, and leave all else as it is.

        A gap gets its true value. A limit gets the value that would have been measured, so it
        lies within its bounds. A DataFrame, an array or `Measurements` comes back as such, and
        any other source as a DataFrame.

        Args:
            data: a table with the fit's variables; by default the one that was fitted.
            m: the number of completed tables to draw, each under parameters of its own from
                `replicates`. The result is then a list of tables, and otherwise an `Imputation`.
            level: the probability inside each interval.
            point: "median" or "mean".
            replicates: over how many sets of parameters to spread the point and the interval.
                The default is 100 for a posterior, and otherwise 0, which holds the fitted ones.
            seed: of the random numbers.
            **options: those of `read`.
        """
        if not 0 < level < 1 or point not in ("median", "mean"):
            raise ValueError(
                f"level is {level} and point is {point!r}. Give 0 < level < 1, and 'median' or "
                "'mean'."
            )
        if m is not None:
            checks.require_counts(1, m=m)
            if replicates is not None:
                raise ValueError("Each of the m tables has its own parameters. Drop replicates=.")
        count = m or (100 * bool(self.draws) if replicates is None else replicates)
        checks.require_counts(0, replicates=count)
        source = SourceTable(self.data if data is None else data, self.data.names, options)
        if not self.empirical:
            selection_options.require_no_effect(selection_options.selection_of(self), source.data)
        rng = np.random.default_rng(seed)
        laws = [fit._law() for fit in (self._replicates(count, rng) if count else [self])]
        if m is not None:
            return filling.tables(source, laws, rng)
        return filling.intervals(source, laws, level, point, rng)

    def _fitted(self) -> tuple[Problem, np.ndarray]:
        if self.empirical:
            raise ValueError(
                "Empirical marginals have no density, so there is no likelihood to evaluate. Use "
                '.conditional() or .impute(), or fit marginals="semiparametric".'
            )
        return super()._fitted()

    def _maximised(self) -> Objective | None:
        if self.objective or self.draws or self.problem is None or "optimizer" in self.settings:
            return super()._maximised()
        data, design, _ = self.problem.arguments[0]
        return dispatch.objective_for(data.layout.limited, design, self.inference)

    def _law(self) -> NumpyCopula:
        corr = np.asarray(self.params.get("corr", np.eye(1)), float)
        if self.empirical:
            return NumpyCopula(self.empirical, corr)
        self._fitted()
        with programs.precision(np.dtype(float)):
            marginals = [
                FAMILIES[family].build(
                    **{n.rpartition(".")[2]: np.asarray(self.params[n], float) for n in names}
                )
                for family, names in self.layout
            ]
            noise, accuracy = self.settings["noise"], self.settings["accuracy"]
            copula = self.settings.get("copula", dependence_options.GAUSSIAN)
            dependence = dependence_options.built(copula, self.params)
            population = Copula(
                marginals, corr if dependence is None else None, dependence=dependence
            )
            return numpy_copula_of(population, noise, accuracy)

    def _replicates(self, count: int, rng: np.random.Generator) -> list["CopulaFit"]:
        checks.require_counts(1, count=count)
        if self.draws:
            pooled = {name: np.concatenate(chains) for name, chains in self.draws.items()}
            total = len(next(iter(pooled.values())))
            picks = rng.choice(total, count, replace=count > total)
            return [self.replace(params={n: a[i] for n, a in pooled.items()}) for i in picks]
        with shown("Refitting", self.settings.get("progress", True)):
            resampled = self._resampled(count, copy.deepcopy(rng))
            factors = resampling.bayesian(np.ones(len(self.data), bool), count, rng)
            found = [fit or self._refitted(f) for fit, f in zip(resampled, factors, strict=True)]
        if failed := [fit for fit in found if not fit.converged]:
            message = f"{len(failed)} of {count} refits did not converge. {failed[0].warnings[0]}"
            checks.finish(self.replace(warnings=(message,)), check_accuracy=False)
        return found

    def _resampled(self, count: int, rng: np.random.Generator) -> list["CopulaFit | None"]:
        """The Bayesian bootstrap's maxima; None for each that only a whole refit can give.

        Ranks, and the width and grouping of a mixture, are estimated outside the objective.
        """
        root, flexible = self.point_root, any(family in FLEXIBLE for family, _ in self.layout)
        if flexible or not self.converged or root is None or not root.size:
            return [None] * count
        problem, point = self._fitted()
        points, *_, doubts = resampling.resampled_maxima(self, resampling.bayesian, count, rng)
        reached = ~np.isnan(points).any(1) & (not doubts)
        values = problem.values(np.where(reached[:, None], points, point))
        return [
            self.replace(params={name: values[name][i] for name in self.params}) if found else None
            for i, found in enumerate(reached)
        ]

    def _refitted(self, factors: np.ndarray) -> "CopulaFit":
        """The whole analysis again, with each row's weight multiplied by its factor."""
        settings = {**self.settings, "standard_errors": False, "check_accuracy": False}
        settings["errors"] = "hessian"  # these weights need no check
        settings.setdefault("width", "paper")  # for a fit saved when there was no other rule
        if self.method == "moment":  # whatever "auto" stands for today
            settings["method"] = "moment"
        weight = factors if self.data.weight is None else self.data.weight * factors
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            fit, fields = estimate(self.data.replace(weight=weight), settings)
        return fit.extended(CopulaFit, **fields)
