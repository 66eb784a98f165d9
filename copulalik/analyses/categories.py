"""The `by=` of analyses whose categories share nothing: one fit for each, and their differences."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from copulalik.analyses.differences import SUFFIX, pairs_of
from copulalik.data import Measurements
from copulalik.data.fields import Level
from copulalik.data.labels import label_of, position
from copulalik.data.shared_errors import require_independent
from copulalik.inference.model.problem import Problem
from copulalik.inference.result.diagnostics import posterior_fit
from copulalik.inference.result.estimates import Labels
from copulalik.inference.result.fit import Fit, FitWarning
from copulalik.likelihood.true_values import TrueValues
from copulalik.selection.injections import Injections

# They say where a relation lies in coordinates of its own, so their differences mean nothing.
_NOT_COMPARED = ("normal", "direction", "offset", "point", "centre", "spread", "precision")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CategoryFit(Fit):
    """The result of `fit_relation` or `fit_copula` with `by=`. `fit["E"]` is one category's fit.

    Each parameter has a first axis for the categories, and "slope_difference" and the like compare
    them. The log likelihood is the sum of theirs.

    Attributes:
        data, by: the whole table, and the label that divides it.
        fits: each category's own fit.
    """

    data: Measurements
    by: str
    fits: dict[Level, Fit]

    def __getitem__(self, level: Level) -> Fit:
        return list(self.fits.values())[position(tuple(self.fits), level, self.by)]

    @property
    def method(self) -> str | None:
        return (
            ", ".join(dict.fromkeys(filter(None, (f.method for f in self.fits.values())))) or None
        )

    def true_values(
        self, draws: int = 0, level: float = 0.68, seed: int = 0, site: str | None = None
    ) -> TrueValues:
        """Each cell's true value under its category's fit, in the order of the whole table.

        Args:
            draws, level, seed, site: as in `Fit.true_values`.
        """
        each = [
            f.true_values(draws, level, seed + k, site) for k, f in enumerate(self.fits.values())
        ]
        joined = [np.concatenate(field, -2) for field in zip(*each, strict=True)]
        if joined[0].shape[-2] != len(self.data):
            raise ValueError("The fit left rows out. Ask each category's own fit, in .fits.")
        order = np.argsort(np.argsort(self.data.codes(self.by), kind="stable"))
        return TrueValues(*(field[..., order, :] for field in joined))  # type: ignore[arg-type]

    def _parts(self) -> dict[Level, Fit]:
        return self.fits

    def _fitted(self) -> tuple[Problem, np.ndarray]:
        raise ValueError(
            f"Each {self.by!r} has a model of its own. Take one, as in "
            f"fit[{next(iter(self.fits))!r}]."
        )

    def _of_first(self, names: list[str]) -> list[str]:
        return [name for name in self.params if name.removesuffix(SUFFIX) in names]

    def _shown(self) -> list[str]:
        return self._of_first(next(iter(self.fits.values()))._shown())

    def _tabulated(self) -> list[str]:
        return self._of_first(next(iter(self.fits.values()))._tabulated())

    def _inference_in_words(self) -> str:
        return next(iter(self.fits.values()))._inference_in_words()


def fit_each(
    analysis: Callable[..., Fit], data: Measurements, by: str, options: Mapping[str, Any]
) -> CategoryFit:
    """Run `analysis` with these keyword `options` on the rows of each category."""
    require_independent(data, "by= outside regress")
    if options.get("checkpoint"):
        raise ValueError("A checkpoint holds one run, and by= makes several. Leave one out.")
    levels, codes = label_of(data, by).present()
    if len(levels) < 2:
        raise ValueError(f"Every row's {by!r} is {levels[0]!r}, so by= has nothing to compare.")
    fits = {}
    for k, level in enumerate(levels):
        rows = codes == k
        own = {name: _at(options.get(name), rows) for name in ("noise", "selection")}
        own["seed"] = options.get("seed", 0) + k  # or the draws of two categories would correlate
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)  # issued below, with the category
                fits[level] = analysis(data[rows], **{**options, **own})
        except ValueError as cause:
            raise type(cause)(f"In the rows whose {by!r} is {level!r}: {cause}") from cause
    fit = _joined(fits, by).extended(CategoryFit, data=data, by=by, fits=fits)
    for message in fit.warnings:
        warnings.warn(message, FitWarning, stacklevel=3)
    return fit


def _at(option: object, rows: np.ndarray) -> object:
    """A noise law or a selection, with any arrays that run over the table cut to these rows."""

    def cut(leaf: Any) -> object:
        return leaf[rows] if getattr(leaf, "shape", ())[:1] == rows.shape else leaf

    return jax.tree.map(cut, option, is_leaf=lambda part: isinstance(part, Injections))


def _joined(by_level: dict[Level, Fit], by: str) -> Fit:
    fits, pairs = list(by_level.values()), pairs_of(list(by_level))
    first = fits[0]
    names = [
        name
        for name in first.params
        if all(name in f.params and _axes(f, name) == _axes(first, name) for f in fits)
    ]
    compared = [name for name in names if name not in _NOT_COMPARED]
    labels: dict[str, Labels] = {n: (tuple(map(str, by_level)), *_axes(first, n)) for n in names}
    labels |= {name + SUFFIX: (pairs.names, *_axes(first, name)) for name in compared}

    def stacked(field: str, axis: int, between: Callable[..., np.ndarray]) -> dict[str, np.ndarray]:
        found = {n: np.stack([getattr(f, field)[n] for f in fits], axis) for n in names}
        ends = pairs.later, pairs.earlier
        return found | {
            n + SUFFIX: between(*(found[n].take(k, axis) for k in ends)) for n in compared
        }

    def total(field: str) -> Any:
        each = [getattr(f, field) for f in fits]
        return None if any(part is None for part in each) else sum(each)

    def remarks(field: str) -> tuple[str, ...]:
        common = [
            text for text in getattr(first, field) if all(text in getattr(f, field) for f in fits)
        ]
        own = ((level, text) for level, f in by_level.items() for text in getattr(f, field))
        return (
            *common,
            *(f"For {by} {level}: {text}" for level, text in own if text not in common),
        )

    fields = {name: total(name) for name in ("log_likelihood", "n_parameters", "n_rows")}
    fields |= {name: getattr(first, name) for name in ("inference", "errors", "basis", "objective")}
    fields |= {"warnings": remarks("warnings"), "notes": remarks("notes"), "labels": labels}
    fields |= {"converged": all(f.converged for f in fits), "title": f"{first.title}, by {by}"}
    if not first.draws:
        return Fit(
            params=stacked("params", 0, np.subtract),
            stderr=stacked("stderr", 0, np.hypot),
            **fields,
        )
    flags = [f.diverging for f in fits if f.diverging is not None]
    fields |= {
        "divergences": total("divergences"),
        "diverging": np.any(flags, 0) if flags else None,
    }
    return posterior_fit(stacked("draws", 2, np.subtract), monitor=(), **fields)


def _axes(fit: Fit, name: str) -> tuple[tuple[str, ...], ...]:
    """The names along each axis of a parameter, or else numbers."""
    sizes = zip(fit._ticks(name), np.shape(fit.params[name]), strict=True)
    return tuple(names or tuple(map(str, range(size))) for names, size in sizes)
