"""The table as a regression takes it: with dummies for its categories, and its exposure apart."""

from collections.abc import Sequence

import numpy as np
from scipy.special import logit

from copulalik.analyses.informative import marks
from copulalik.analyses.regression.design import RegressionDesign, as_names
from copulalik.analyses.regression.structure import dummy_names, levels_of
from copulalik.data import DataError, Measurements, labels, shared_errors
from copulalik.data.fields import Level, blanked, widened
from copulalik.data.problems import listed, refuse

Categories = tuple[tuple[str, tuple[Level, ...]], ...]


def categories_among(data: Measurements, x: Sequence[str]) -> Categories:
    """The predictors that are labels, with their levels."""
    own = labels.labels_of(data)
    if both := [name for name in x if name in own and name in data.names]:
        raise DataError(f"{listed(both)} is both a variable and a label. Read it as one of them.")
    return tuple((name, levels_of(data, name)) for name in x if name in own)


def expanded(x: Sequence[str], categories: Categories) -> tuple[str, ...]:
    """The predictors, with its dummies in place of each label."""
    levels = dict(categories)
    return tuple(
        n for own in x for n in (dummy_names(own, levels[own]) if own in levels else [own])
    )


def codes_in(levels: tuple[Level, ...], entries: object, label: str) -> np.ndarray:
    """The positions of some rows' labels among the levels of a fit."""
    distinct, inverse = np.unique(np.asarray(entries).astype(str), return_inverse=True)
    return np.array([labels.position(levels, e, label) for e in distinct.tolist()])[inverse]


def with_variables(data: Measurements, added: dict[str, np.ndarray]) -> Measurements:
    """The table with more variables, each exact or missing."""
    if not added:
        return data
    fields = widened(data, len(added))
    fields["value"][:, len(data.names) :] = np.column_stack(list(added.values()))
    if data.draws is not None:
        fields["draws"][..., len(data.names) :] = fields["value"][:, None, len(data.names) :]
        fields["draws"][np.isnan(fields["draws"][..., 0])] = np.nan
    ties = {"labels": labels.labels_of(data), "systematics": shared_errors.by_variable(data)}
    table = Measurements(**fields, **ties, names=(*data.names, *added))  # type: ignore[arg-type]
    return table._with({"origin": data.origin, "_index": data._index})


def with_dummies(data: Measurements, categories: Categories) -> Measurements:
    """The table with a variable of 0 and 1 for each level but the first."""
    added: dict[str, np.ndarray] = {}
    for label, levels in categories:
        codes = codes_in(levels, labels.label_of(data, label).entries(), label)
        added |= {name: 1.0 * (codes == k) for k, name in enumerate(dummy_names(label, levels), 1)}
    return with_variables(data, added)


def with_labels(data: Measurements, names: Sequence[str | None]) -> Measurements:
    """The table with these labels alone, less the levels that no row has."""
    kept = {name: labels.label_of(data, name).present() for name in names if name}
    if not (kept or data.ties.labels):
        return data
    return data._with(
        {"label_codes": None, "ties": type(data.ties)()} | data._tied(kept, data.systematics)
    )


def exposure_of(data: Measurements, name: str) -> np.ndarray:
    """A variable's values, which must be exact and not negative."""
    own = data.select(name)
    uncertain = (own.error > 0) | ~own.measured | bool(own.ties.shared)
    refuse(uncertain, own.names, "an exposure has an error, a limit or a gap", "Give exact values")
    refuse(
        own.value < 0, own.names, "an exposure is negative", "Give it as it is, not its logarithm"
    )
    return own.value[:, 0]


def checked_counts(
    data: Measurements, design: RegressionDesign, exposure: np.ndarray | None
) -> Measurements:
    """The table, with a gap for any count that had no exposure and so says nothing."""
    own, yes_no = data.select(*as_names(design.y)), design.response == "bernoulli"
    remedy = "Remove the errors: counts hold their own noise"
    refuse((own.error > 0) | bool(own.ties.shared), own.names, "it has errors", remedy)
    value = np.nan_to_num(own.value)
    odd = (value != np.round(value)) | (value < 0) | (value > (1 if yes_no else np.inf))
    wanted = "0 or 1" if yes_no else "a whole number, 0 or more"
    refuse(odd, own.names, f"a value is not {wanted}", "Correct it, or use another response=")
    if exposure is None or exposure.all():
        return data
    seen = (exposure == 0)[:, None] & ((value > 0) | (own.lower > 0))
    refuse(seen, own.names, "there are counts, but the exposure is 0", "Correct one of them")
    kept = np.ones(data.value.shape, bool)
    kept[exposure == 0, -1] = False
    return data.replace(**blanked(data, kept))


def on_link_scale(
    data: Measurements, design: RegressionDesign, exposure: np.ndarray | None
) -> Measurements:
    """The table with rough log rates or log odds for its response, from which to start."""
    if design.response == "normal":
        return data
    counts = np.maximum(marks(data.value, data.lower, data.upper)[:, -1], 0)
    if design.response == "bernoulli":
        linked, error = logit(0.2 + 0.6 * np.minimum(counts, 1)), np.ones(len(data))
    else:
        linked = np.log((counts + 0.5) / (1.0 if exposure is None else exposure))
        error = np.nan_to_num(1 / np.sqrt(counts + 1), nan=1.0)
    last = np.arange(len(data.names)) == len(data.names) - 1
    cells = blanked(data, ~last) | {"error": np.where(last, error[:, None], data.error)}
    cells["value"] = np.where(last, linked[:, None], data.value)
    return data.replace(**cells, error_corr=None)
