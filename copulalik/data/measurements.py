"""The table of measured values, errors, limits and gaps."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from copulalik._jax.tracing import is_tracer
from copulalik.data import (
    display,
    float32_check,
    indexes,
    samples,
    shared_errors,
    transforms,
    validation,
)
from copulalik.data import labels as labelling
from copulalik.data.arrays import cells, floats, variable_names
from copulalik.data.fields import (
    FIELDS,
    OF_ROWS,
    PER_CELL,
    Layout,
    Level,
    Table,
    Ties,
    arrays_of,
    blanked,
    joined,
    limits_bound,
)
from copulalik.data.inputs import ErrorFill, Numbers
from copulalik.data.io import writing
from copulalik.data.problems import DataError, listed
from copulalik.numerics.masks import is_masked

if TYPE_CHECKING:
    from pandas import DataFrame, Index


@jax.tree_util.register_pytree_with_keys_class
class Measurements(Table):
    """N rows of K variables. Each cell is measured, censored or missing.

    The input is copied and checked. The result is an immutable JAX pytree. pandas arguments are
    paired with `value` by their labels.

    Args:
        value: (N, K), or (N,) for one variable. NaN or masked where not measured.
        error: standard deviations: one number, one per variable or one per cell. 0 or None
            means exact. A limit with no error bounds the true value.
        error_minus, error_plus: in place of `error`, how far the true value reaches below and
            above the measured one. The attribute `error` is then their mean.
        error_corr: correlations between a row's errors, (K, K) or (N, K, K). For two variables,
            also one number or (N,).
        lower, upper: where `value` is NaN, the bounds between which the measured value would
            have lain. NaN or the matching infinity means none. An upper limit goes in `upper`.
        weight: (N,) factors on the rows' log likelihoods.
        names: one per variable. The default is a DataFrame's columns, or else x1, x2, ...
        draws, log_prior: (N, S, K) posterior samples, padded with NaN, and their (N, S) log prior.
            A row that has any takes its value and error from them. See `from_samples`.
        labels: columns of text or whole numbers by name, such as `{"host": [...]}`. They sort the
            rows into categories or groups.
        shared_cov: by variable, the (N, N) covariance of errors that rows share. It adds to
            error², and serves up to 2,000 rows.
        systematics: by variable, how far each of R independent sources of error moves each row
            at one standard deviation: (N,) or (N, R). A column is one source for all variables.

    Attributes:
        measured, censored, missing: (N, K) masks of the cells that hold a value, one bound or
            two, and neither. Each argument is an attribute too.
        sampled: (N,) mask of the rows that are given by samples.
        systematics: (N, K, R), with any `shared_cov` as further sources.
    """

    def __init__(
        self,
        value: Numbers,
        error: Numbers | None = None,
        *,
        error_minus: Numbers | None = None,
        error_plus: Numbers | None = None,
        error_corr: Numbers | None = None,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        weight: Numbers | None = None,
        names: str | Iterable[str] | None = None,
        draws: Numbers | None = None,
        log_prior: Numbers | None = None,
        labels: labelling.LabelColumns | None = None,
        shared_cov: shared_errors.ByVariable | None = None,
        systematics: shared_errors.ByVariable | None = None,
    ) -> None:
        unit = getattr(value, "unit", None)
        index, headings = indexes.index_of(value), None
        if hasattr(value, "columns") and (headings := indexes.variable_labels(value)):
            names = variable_names(headings if names is None else names, len(headings))
            if set(headings) == set(names):  # otherwise the names replace the headings
                value, headings = indexes.by_variable(value, "value", names), None
        value = floats(value, "value")
        if value.ndim not in (1, 2) or value.size == 0:
            raise DataError(
                f"`value` has shape {value.shape}. Give (N, K) for N rows of K variables, or (N,) "
                "for one variable, with at least one row."
            )
        value = value.reshape(len(value), -1)
        names = variable_names(names, value.shape[1])
        given: dict[str, object] = {
            "error": error,
            "error_minus": error_minus,
            "error_plus": error_plus,
            "lower": lower,
            "upper": upper,
            "error_corr": error_corr,
            "weight": weight,
        }
        if index is None:  # with no order to align them to, the others must agree
            indexes.shared_index(_with_rows(given, value.shape))
        given = _aligned(given, value.shape, index, *filter(None, (headings, names)))
        lower = cells(given["lower"], "lower", value.shape, unit=unit)
        upper = cells(given["upper"], "upper", value.shape, unit=unit)
        fields, sampled = vars(self), np.zeros((len(value), 1), bool)
        fields.update(samples.checked(draws, log_prior, value.shape, names))
        if draws is not None:
            sampled, mean, spread = samples.summaries(self.draws)
            value = np.where(sampled, mean, value)
            lower, upper = (np.where(sampled, np.nan, bound) for bound in (lower, upper))
        lower, upper = validation.checked_bounds(value, lower, upper, names)
        fields.update(value=value, lower=lower, upper=upper, names=names)
        fields["_index"] = index

        sides = {key: given[key] for key in ("error_minus", "error_plus")}
        if error_minus is None and error_plus is None:
            sides = {"error": given["error"]}
        elif error is not None or error_minus is None or error_plus is None:
            raise DataError("Give either `error`, or both `error_minus` and `error_plus`.")
        bars = [cells(bar, key, value.shape, none=0.0, unit=unit) for key, bar in sides.items()]
        bars = bars if draws is None else [np.where(sampled, spread, bar) for bar in bars]
        bars = validation.checked_bars(bars, self.measured, self.missing, names)
        fields.update(zip(sides, bars, strict=True), error=bars[0] + (bars[-1] - bars[0]) / 2)

        present = ~self.missing
        noisy = present & (self.error > 0)
        if error_corr is not None:
            fields["error_corr"] = validation.checked_correlation(given["error_corr"], noisy, names)
        if weight is not None:
            fields["weight"] = validation.checked_weight(given["weight"], len(value))
        bracketed = np.isfinite(lower) & np.isfinite(upper)
        kinds = noisy, present & ~noisy, self.censored, bracketed, present & (bars[0] != bars[-1])
        masks = *kinds, float32_check.beyond_float32(self), present & ~sampled
        fields["layout"] = Layout(*(tuple(np.any(mask, 0).ravel().tolist()) for mask in masks))
        shifts = shared_errors.checked(systematics, shared_cov, names, len(value), index)
        fields.update(self._tied(labelling.checked(labels, len(value), index), shifts))
        for array in arrays_of(self).values():
            # An edit in place would bypass the checks and leave the layout stale.
            array.flags.writeable = False

    def _tied(self, labels: Mapping[str, labelling.Label], shifts: np.ndarray | None) -> dict:
        """The attributes that hold these labels and shared errors."""
        if not labels and shifts is None:
            return {}
        if shifts is not None and self.draws is not None:
            raise DataError("Posterior samples hold their own errors, so they cannot share any.")
        ties = Ties(tuple((n, own.levels) for n, own in labels.items()))
        ties = ties._replace(most_limits=limits_bound(self.censored))
        if shifts is not None:
            moved = tuple(name for k, name in enumerate(self.names) if shifts[:, k].any())
            ties = ties._replace(shared=moved, source_sets=shared_errors.source_sets(shifts))
        codes = [own.codes for own in labels.values()]
        stacked = np.stack(codes, 1).astype(np.int32) if codes else None
        return {"label_codes": stacked, "systematics": shifts, "ties": ties}

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """Each row's labels, by name. Inside a model, use `codes` and `levels`."""
        return {name: own.entries() for name, own in labelling.labels_of(self).items()}

    def levels(self, name: str) -> tuple[Level, ...]:
        """The distinct entries of a label, in order. Picking rows does not change them.

        Args:
            name: of the label.
        """
        return labelling.label_of(self, name).levels

    def codes(self, name: str) -> np.ndarray:
        """Each row's position among the `levels`, (N,), with which to index a parameter.

        Args:
            name: of the label.
        """
        return labelling.label_of(self, name).codes

    def with_zero_points(
        self, name: str, error: float | Mapping[Level, float], *, by: str | None = None
    ) -> "Measurements":
        """A copy in which the rows of each instrument, say, share an offset of known size.

        Args:
            name: the variable that is offset.
            error: the offsets' standard deviation, or a dict by label. Other labels get none.
            by: the label whose rows share an offset. By default all rows share one.
        """
        return self.replace(systematics=shared_errors.with_zero_points(self, name, error, by))

    @classmethod
    def from_samples(
        cls,
        draws: Numbers | Sequence[Numbers],
        log_prior: Numbers | Sequence[Numbers] | None = None,
        names: str | Iterable[str] | None = None,
        *,
        weight: Numbers | None = None,
    ) -> "Measurements":
        """Objects that are each given by samples of their posterior.

        The likelihood reweights the samples to the population, with their prior divided out.

        Args:
            draws: (N, S, K) for N objects with S samples of K variables, or (N, S) for one. Or a
                list with an array or a DataFrame for each object, of any lengths.
            log_prior: the log density, at each sample, of the prior under which it was drawn:
                (N, S), or a list like `draws`. None is a flat prior.
            names, weight: as in `Measurements`.
        """
        names = samples.column_names(draws) if names is None else names
        names = None if names is None else (names,) if isinstance(names, str) else tuple(names)
        fields = samples.stacked(draws, log_prior, names)
        return cls(
            np.full(fields["draws"].shape[::2], np.nan), weight=weight, names=names, **fields
        )

    @classmethod
    def concatenate(cls, tables: Sequence["Measurements"]) -> "Measurements":
        """One table with the rows of several, whether these are ordinary or given by samples.

        Args:
            tables: of the same variables, in any order. The first sets the order.
        """
        if not isinstance(tables, list | tuple) or not all(
            isinstance(t, cls) for t in tables or [0]
        ):
            raise TypeError("concatenate takes a list of Measurements.")
        names = tables[0].names
        if others := [table.names for table in tables if set(table.names) != set(names)]:
            raise DataError(
                f"One table has {listed(names)} and another {listed(others[0])}. Give them the "
                "same variables, with gaps for any that were not measured."
            )
        if any(table.ties.shared for table in tables):
            raise DataError(
                "Tables with shared errors cannot be joined, since they do not say what they share "
                "with each other. Join them first, and then add the shared errors."
            )
        fields = joined([table.select(*names) for table in tables])
        return cls(**fields, names=names, labels=labelling.joined(tables))

    def counts(self) -> dict[str, dict[str, int]]:
        """For each variable, its "measured", "upper", "lower", "interval" and "missing" cells."""
        return display.counts(self)

    def __getitem__(self, rows: Any) -> "Measurements":
        """The rows picked by a slice, an integer, a mask or indices, with this table's layout."""
        if isinstance(rows, str | tuple):
            raise TypeError("data[...] picks rows. Pick variables with data.select(*names).")
        traced = is_tracer(rows)
        if traced:
            rows = jnp.atleast_1d(rows)
        elif not isinstance(rows, slice):
            # Through NumPy, which checks the range where JAX would clamp.
            picked = np.atleast_1d(np.asarray(self._picked(rows)))
            rows = np.arange(len(self))[picked if picked.size else slice(0)]
        if np.ndim(rows) > 1:
            raise IndexError(f"Rows are picked by a one-dimensional index, not {rows.shape}.")
        leaves = jax.tree.map(lambda a: (jnp.asarray(a) if traced else a)[rows], arrays_of(self))
        index = None if traced or self._index is None else self._index[rows]
        table = self._with({**leaves, "_index": index})
        if self.ties.most_limits is None:
            return table
        bound = None if is_tracer(censored := table.censored) else limits_bound(censored)
        return table._with({"ties": self.ties._replace(most_limits=bound)})

    def select(self, *names: str) -> "Measurements":
        """A table of some of the variables.

        Args:
            *names: the variables, in the order wanted.
        """
        picked = np.array(self._positions(names))
        fields = arrays_of(self)
        for key, field in FIELDS.items():
            for axis in field.variable_axes if key in fields else ():
                fields[key] = fields[key][(..., picked, *[slice(None)] * (-1 - axis))]
        fields["names"] = variable_names(names, len(names))
        fields["layout"] = Layout(*(tuple(kind[k] for k in picked) for kind in self.layout))
        shared = tuple(name for name in names if name in self.ties.shared)
        fields["ties"] = self.ties._replace(shared=shared)
        if not shared:
            fields.update(systematics=None, ties=fields["ties"]._replace(source_sets=()))
        return self._with(fields)

    def replace(self, **fields: Any) -> "Measurements":
        """A copy with other constructor arguments, checked again and with a fresh layout.

        Args:
            **fields: arguments of `Measurements`. A new `error` replaces two-sided bars too, and
                `shared_cov` or `systematics` replaces all shared errors.
        """
        kept = {key: getattr(self, key) for key in (*OF_ROWS, "names")}
        kept["labels"] = labelling.labels_of(self)
        if self.ties.shared and "shared_cov" not in fields:
            names = variable_names(fields.get("names", self.names), len(self.names))
            kept["systematics"] = dict(zip(names, np.moveaxis(self.systematics, 1, 0), strict=True))
        if "error" in fields:
            kept.update(error_minus=None, error_plus=None)
        if any({**kept, **fields}[side] is not None for side in ("error_minus", "error_plus")):
            kept["error"] = None
        labelled = _with_rows(fields, self.value.shape)
        if self._index is None:
            indexes.check_positional(**labelled)
        fields |= {key: indexes.by_row(part, self._index, key) for key, part in labelled.items()}
        for key in {"labels", "systematics"} & fields.keys():
            if hasattr(fields[key], "items"):
                pairs = fields[key].items()
                fields[key] = {n: indexes.by_row(part, self._index, key) for n, part in pairs}
        if "names" not in fields and hasattr(fields.get("value"), "columns"):
            fields["value"] = indexes.by_variable(fields["value"], "value", self.names)
        copy = Measurements(**{**kept, **fields})
        index = self._index if len(copy) == len(self) else copy._index
        return copy._with({"origin": self.origin, "_index": index})

    def log(self, *names: str, errors: str = "linear") -> "Measurements":
        """Natural logarithms of the named variables, or of all. They keep their names.

        Limits become the logarithms of the limits.

        Args:
            *names: the variables; by default all.
            errors: with "linear", an error σ of y becomes σ / y. With "asymmetric", the ends of
                each value's bar become their logarithms.
        """
        return self._logarithm(names or self.names, np.e, errors, "ln")

    def log10(self, *names: str, errors: str = "linear") -> "Measurements":
        """As `log`, to base 10.

        Args:
            *names: the variables; by default all.
            errors: "linear", which gives σ / (y ln 10), or "asymmetric".
        """
        return self._logarithm(names or self.names, 10, errors, "log10")

    def fill_errors(self, error: ErrorFill, *, limits: bool = False) -> "Measurements":
        """Give an error to the values that have none.

        Args:
            error: a number, "median" or "max" (of the variable's other errors), or a dict of
                these by variable.
            limits: whether limits with no error get it too.
        """
        return self.replace(**transforms.with_errors(self, error, limits))

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame from which `read` gives these measurements back."""
        return writing.to_frame(self, Measurements)

    def write(self, path: str | os.PathLike) -> None:
        """Save as .csv, .tsv or .parquet. `read(path)` gives back every number and name.

        Args:
            path: the file, whose ending decides the format. It is replaced in one step.
        """
        writing.write(self, path, Measurements)

    def _logarithm(
        self, names: tuple[str, ...], base: float, errors: str, label: str
    ) -> "Measurements":
        ordinary = self._with(blanked(self, ~self.sampled[:, None]))
        fields = transforms.logarithm(ordinary, names, base, errors)
        result = self.replace(
            **fields, **({} if self.draws is None else samples.logarithm(self, names, base))
        )
        return result._with({"origin": self.origin.after(names, f"{label} taken")})

    def _picked(self, rows: Any) -> Any:
        """A boolean Series picks rows by label, as in pandas. A masked entry picks nothing."""
        if is_masked(rows) and not isinstance(rows, list) and np.any(rows.mask):
            if rows.dtype != bool:
                raise IndexError("Some of the row numbers are masked. Leave them out.")
            return np.asarray(rows) & ~rows.mask
        if indexes.index_of(rows) is not None and rows.dtype.kind == "b":
            if self._index is None:
                indexes.check_positional(rows=rows)
            return indexes.by_row(rows, self._index, "rows").to_numpy(bool, na_value=False)
        return rows

    def __setattr__(self, key: str, value: object) -> NoReturn:
        raise AttributeError(f"Measurements are immutable. Use data.replace({key}=...).")

    def __array__(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError("Measurements are not one array. Use .value, .error, .lower or .upper.")

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[jax.tree_util.GetAttrKey, Array]], tuple]:
        """The arrays and the static part, for JAX's pytree protocol."""
        leaves = [(jax.tree_util.GetAttrKey(key), getattr(self, key)) for key in FIELDS]
        return leaves, (self.names, self.layout, self.ties)

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: Iterable[Array]) -> "Measurements":
        """The table again from those, unchecked, since JAX may pass tracers."""
        data = object.__new__(cls)
        vars(data).update(zip(FIELDS, leaves, strict=True), names=static[0], layout=static[1])
        vars(data)["ties"] = static[2]
        return data


def _with_rows(given: Mapping[str, object], shape: tuple[int, ...]) -> dict[str, object]:
    """The arguments whose pandas index runs over the table's rows."""
    return {
        key: part
        for key, part in given.items()
        if (indexes.has_rows(part, shape) if key in PER_CELL else _is_column(key, part))
    }


def _is_column(key: str, part: object) -> bool:
    whole_rows = key in OF_ROWS and key not in PER_CELL
    return whole_rows and indexes.is_pandas(part) and part.ndim == 1


def _aligned(
    given: Mapping[str, object],
    shape: tuple[int, ...],
    index: "Index | None",
    *namings: Sequence[str],
) -> dict[str, object]:
    """The arguments with any labelled rows and columns in the order of the values."""
    aligned = {}
    for key, part in given.items():
        if key in PER_CELL:
            aligned[key] = indexes.by_cell(part, key, shape, index, *namings)
        elif _is_column(key, part):
            aligned[key] = indexes.by_row(part, index, key)
        else:
            aligned[key] = indexes.by_pair(part, key, *namings)
    indexes.check_same_order(aligned)
    return aligned
