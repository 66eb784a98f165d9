"""Rank fits of the same observations: maxima by AIC and BIC, and posteriors by cross-validation."""

import json
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from copulalik.analyses.comparing import conditioning, observations
from copulalik.data import DataError
from copulalik.data.display import printable
from copulalik.data.problems import extra, listed
from copulalik.inference.progress import shown
from copulalik.inference.result import arviz_export
from copulalik.inference.result.fit import Fit, FitWarning
from copulalik.inference.result.paper_table import Cell, PaperTable, plain, words
from copulalik.inference.result.publishing import named_fits

if TYPE_CHECKING:
    from pandas import DataFrame

Scores = dict[str, dict[str, float]]  # by fit, and then by column
_HEADINGS = {
    "log_likelihood": (Cell("log L", r"$\ln L$"), ".2f"),
    "parameters": (words("parameters"), ".0f"),
    "delta_aic": (words("ΔAIC"), ".2f"),
    "delta_bic": (words("ΔBIC"), ".2f"),
    "elpd": (words("ELPD"), ".1f"),
    "effective_parameters": (words("parameters"), ".1f"),
    "delta_elpd": (words("ΔELPD"), ".1f"),
    "delta_stderr": (words("its error"), ".1f"),
}
_UNRELIABLE = 0.7  # Pareto's k, by Vehtari et al. (2017)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Comparison:
    """The result of `compare`. Print it for a table. `comparison["line"]` is one fit's scores.

    Attributes:
        scores: by fit, the best first. Maxima have "log_likelihood", "parameters", "aic", "bic",
            "delta_aic" and "delta_bic". Posteriors have "elpd", "effective_parameters",
            "delta_elpd", which is 0 or less, "delta_stderr" and "pareto_k".
        notes, warnings: what was compared, and what needs care.
    """

    scores: Scores
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def best(self) -> str:
        """The fit with the lowest AIC, or the highest ELPD."""
        return next(iter(self.scores))

    def __getitem__(self, name: str) -> dict[str, float]:
        return self.scores[name]

    def to_frame(self) -> "DataFrame":
        """The scores as a pandas DataFrame, with a row for each fit."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.scores, "index")

    def to_json(self) -> str:
        """The scores, notes and warnings as JSON."""
        return json.dumps(vars(self), indent=2)

    def to_latex(self) -> str:
        """A `tabular` that needs no package."""
        return self._table().to_latex()

    def to_markdown(self) -> str:
        """The same table as Markdown."""
        return self._table().to_markdown()

    def _table(self) -> PaperTable:
        columns = {key: own for key, own in _HEADINGS.items() if key in self[self.best]}
        rows = [
            [words(name), *(plain(own[key], spec) for key, (_, spec) in columns.items())]
            for name, own in self.scores.items()
        ]
        notes = [*self.notes, *(f"Warning: {text}" for text in self.warnings)]
        return PaperTable([words(""), *(head for head, _ in columns.values())], [rows], notes)

    def _repr_markdown_(self) -> str:
        return self.to_markdown()

    def __repr__(self) -> str:
        table = self._table()
        notes = (textwrap.fill(printable(note), 96, subsequent_indent="  ") for note in table.notes)
        return "\n".join([*table._aligned(), "", *notes])


def compare(fits: Mapping[str, Fit] | Sequence[Fit], *, progress: bool = True) -> Comparison:
    """Rank maxima by AIC, with BIC beside it, or posteriors by leaving each row out (ArviZ's LOO).

    If any fit is a regression, all are compared on its responses given their other variables, so
    a model gains nothing by explaining its predictors.

    Args:
        fits: by name. All are maxima of the likelihood, or all have draws.
        progress: whether to show a line on stderr after a few seconds.

    Raises:
        DataError: if the fits are of other rows, transforms or weights, or one is improper.
    """
    named = named_fits(fits, 2)
    scopes = {name: observations.scope_of(name, fit) for name, fit in named.items()}
    wanted = observations.compared(scopes)
    sampled = [name for name, fit in named.items() if fit.draws]
    if len(sampled) < len(named) and (
        odd := [name for name, fit in named.items() if fit.aic is None]
    ):
        raise ValueError(
            f'Fit all with inference="mle", or all with "nuts". {listed(odd)} is no maximum of the '
            "likelihood, and not all the others have draws."
        )
    given = dict.fromkeys(
        n for scope in scopes.values() for n in (*scope.covered, *scope.given) if n not in wanted
    )
    notes = [
        f"The fits are compared on {listed(wanted)}{', given their predictors' * bool(given)}."
    ]
    doubts = [
        f"{name!r} did not converge. See its warnings."
        for name, fit in named.items()
        if not fit.converged
    ]
    columns = [next(iter(scopes.values())).covered[name] for name in wanted]
    if not all(np.allclose(own.weight, np.round(own.weight)) for own in columns):
        doubts.append("These criteria take a weight for so many repeats, and these are not whole.")
    with shown("Comparing", progress):
        if sampled:
            scores = _by_loo(named, wanted)
            doubts += [
                f"For {name!r}, Pareto's k reaches {own['pareto_k']:.2f}, so one row or group has "
                "too much influence for LOO to be reliable."
                for name, own in scores.items()
                if own["pareto_k"] > _UNRELIABLE
            ]
        else:
            scores = _by_criteria(named, wanted, _count(columns))
            notes += ["Parameters that only describe the predictors are not counted."] * any(
                own["parameters"] != named[name].n_parameters for name, own in scores.items()
            )
    for message in doubts:
        warnings.warn(message, FitWarning, stacklevel=2)
    return Comparison(scores=scores, notes=tuple(notes), warnings=tuple(doubts))


def _count(columns: list[observations.Column]) -> int:
    """The rows that hold any of these variables. Tables of one length are of the same objects."""
    used: dict[int, np.ndarray] = {}
    for cells, weight, _ in columns:
        own = np.isfinite(cells).reshape(len(cells), -1).any(1) & (
            weight.reshape(len(weight), -1) > 0
        ).any(1)
        used[len(own)] = used.get(len(own), own) | own
    return int(sum(own.sum() for own in used.values()))


def _by_criteria(fits: Mapping[str, Fit], wanted: tuple[str, ...], rows: int) -> Scores:
    scores = {}
    for name, fit in fits.items():
        height, count = conditioning.at_maximum(fit, wanted)
        scores[name] = {"log_likelihood": height, "parameters": count}
        scores[name] |= {
            "aic": 2 * count - 2 * height,
            "bic": count * float(np.log(rows)) - 2 * height,
        }
    for key in ("aic", "bic"):
        least = min(own[key] for own in scores.values())
        for own in scores.values():
            own[f"delta_{key}"] = own[key] - least
    return dict(sorted(scores.items(), key=lambda item: item[1]["aic"]))


def _by_loo(fits: Mapping[str, Fit], wanted: tuple[str, ...]) -> Scores:
    arviz, scores, each = extra("arviz", "Comparing posteriors"), {}, {}
    terms = {name: conditioning.over_draws(fit, wanted) for name, fit in fits.items()}
    if len({rows.tobytes() for _, rows in terms.values()}) > 1:
        raise DataError(
            "Groups or shared errors tie the rows differently in these fits, so LOO would leave "
            'out different sets. Compare their maxima, with inference="mle".'
        )
    for name, fit in fits.items():
        with warnings.catch_warnings(action="ignore"):  # it reports Pareto's k in its own words
            loo = arviz.loo(arviz_export.to_arviz(fit, {"data": terms[name]}), pointwise=True)
        old = arviz.__version__.startswith("0.")
        each[name] = np.asarray(loo.loo_i if old else loo.elpd_i)
        scores[name] = {
            "elpd": float(each[name].sum()),
            "effective_parameters": float(loo.p_loo if old else loo.p),
        }
        scores[name]["pareto_k"] = float(np.nan_to_num(np.asarray(loo.pareto_k), posinf=99).max())
    order = sorted(scores, key=lambda name: -scores[name]["elpd"])
    for name in order:
        gaps = each[name] - each[order[0]]
        scores[name] |= {
            "delta_elpd": float(gaps.sum()),
            "delta_stderr": float(np.sqrt(len(gaps) * gaps.var())),
        }
    return {name: scores[name] for name in order}
