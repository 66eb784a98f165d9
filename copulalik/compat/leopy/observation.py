"""A table in LEO-Py's columns."""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations, permutations
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from copulalik.data import DataError, Measurements
from copulalik.data.problems import listed, refuse, rows_of, warn

if TYPE_CHECKING:
    from pandas import DataFrame


class Observation:
    """Values `v0`, `v1`, ... with their errors, censoring and error correlations.

    Where `c_v0` is true, the value lay below `l_v0` or above `u_v0`. Otherwise NaN is missing. A
    blank flag is false. A column that is asked for and absent is skipped, with a warning.

    Args:
        df: a DataFrame, a dict of columns or an (N, K) array of values.
        reference: a short name for the table.
        variables: the value columns, if they are not `prefix_value` followed by a number.
        auxiliary: other columns, which become attributes. `df` keeps all columns.
        censored: the variables whose `c_` columns count; by default all that have one.
        remove_censored: drop the rows where the flag of one of these variables is true or blank.
        remove_missing: drop the rows where one of these columns is NaN, even if it is censored.
        drop_missing: "any" or "all", to drop the rows where so many of the columns in use are NaN:
            values, errors, flags, limits, correlations and `auxiliary`.
        verbosity: 0 for silence.
        prefix_value: how the names of the value columns start.
        prefix_error, prefix_censored, prefix_lower_limit, prefix_upper_limit: what stands before a
            variable's name in the columns of its errors, flags and limits.
        prefix_correlation: the same for the correlation of two errors, as in `r_v0_v1`.

    Attributes:
        df, Nobs, num_var: the rows that were kept, their number, and the number of variables.
        v, ev, cv, lv, uv: (Nobs, num_var) values, errors, flags and detection limits.
        lim, limt: each cell's one limit, and its kind: 1 from `lv`, -1 from `uv`, 0 for none.
        Rc, rho: the (Nobs, num_var, num_var) correlations of the errors, and each row's flattened.
    """

    def __init__(
        self,
        df: "DataFrame | Mapping[str, ArrayLike] | np.ndarray",
        reference: str,
        variables: Sequence[str] | None = None,
        auxiliary: Sequence[str] | None = None,
        censored: Sequence[str] | None = None,
        remove_censored: Sequence[str] | None = None,
        remove_missing: Sequence[str] | None = None,
        drop_missing: str | None = None,
        verbosity: int = 1,
        prefix_value: str = "v",
        prefix_error: str = "e_",
        prefix_censored: str = "c_",
        prefix_lower_limit: str = "l_",
        prefix_upper_limit: str = "u_",
        prefix_correlation: str = "r_",
    ) -> None:
        import pandas as pd

        if drop_missing and drop_missing not in ("any", "all"):
            raise ValueError(f'drop_missing={drop_missing!r} is unknown. Choose "any" or "all".')
        self.df = pd.DataFrame(df).copy()
        if isinstance(df, np.ndarray) and df.dtype.names is None:
            self.df.columns = [f"{prefix_value}{k}" for k in self.df.columns]
        self.reference, self.verbosity = reference, verbosity
        self.variables = names = _names(self.df, variables, prefix_value)
        extras = _present(auxiliary, self.df, "auxiliary")
        flagged = sorted(name for name in names if prefix_censored + name in self.df)
        wanted = flagged if censored is None else censored
        self.censored = _present(wanted, flagged, "censored", "variable with a column of flags")

        marks = (prefix_censored, prefix_lower_limit, prefix_upper_limit)
        censoring = [mark + name for name in self.censored for mark in marks]
        errors = [prefix_error + name for name in names]
        pairs = [f"{prefix_correlation}{a}_{b}" for a, b in permutations(names, 2)]
        used = self.df.columns.intersection([*names, *errors, *censoring, *pairs, *extras])
        flags = self._cells(prefix_censored, 0, self.censored)
        self.cv = np.nan_to_num(flags) != 0
        removed = _present(remove_censored, names, "remove_censored", "variable")
        kept = (flags[:, [name in removed for name in names]] == 0).all(1)
        kept &= ~self._missing_rows(kept, used, censoring, _as_list(remove_missing), drop_missing)
        self.df, self.cv = self.df[kept], self.cv[kept]
        self.df = self.df.assign(**{error: np.nan for error in errors if error not in self.df})
        if (flags[kept][self.cv] != 1).any():
            warn("Some censoring flags are neither 0 nor 1. They count as true.")

        self.v, self.ev = self._cells("", 0, names), self._cells(prefix_error, np.nan, names)
        self.lv = self._cells(prefix_lower_limit, -np.inf, self.censored)
        self.uv = self._cells(prefix_upper_limit, np.inf, self.censored)
        refuse(
            self.cv & (np.isfinite(self.lv) == np.isfinite(self.uv)),
            names,
            "a censored value needs exactly one detection limit",
            f"Give a finite number in either {prefix_lower_limit!r} or {prefix_upper_limit!r}",
        )
        sides = [np.where(self.cv, np.isfinite(self.uv), self.uv != np.inf), self.lv != -np.inf]
        self.lim = np.select(sides, [self.uv, self.lv], np.nan)
        self.limt = np.select(sides, [-1.0, 1.0], 0.0)
        self.Nobs, self.num_var = self.v.shape
        self.Rc = self._correlations(prefix_correlation)
        self.rho = self.Rc.reshape(self.Nobs, self.num_var**2)
        self.correlated_errors = bool((self.Rc != np.eye(self.num_var)).any())
        checked = self.data if self.Nobs else "no rows"
        for name in extras:
            if name in dir(self):
                warn(f"An Observation has its own {name!r}. Read that column as obs.df[{name!r}].")
            else:
                setattr(self, str(name), self.df[name].to_numpy())
        if verbosity > 0:
            print(f"{reference}: {checked}")

    @property
    def data(self) -> Measurements:
        """The table as `Measurements`, for the rest of copulalik. Absent errors are 0 there."""
        return self._measurements(0.0, np.where(np.isnan(self.ev), 0.0, self.ev))

    def _missing_rows(
        self,
        kept: np.ndarray,
        used: Sequence[str],
        censoring: list[str],
        required: list[str],
        how: str | None,
    ) -> np.ndarray:
        """The rows that `remove_missing` and `drop_missing` drop, of those so far `kept`."""
        if absent := [column for column in required if column not in self.df]:
            raise DataError(f"There is no column {listed(absent)} among {listed(self.df)}.")

        def rows(blank: "DataFrame") -> np.ndarray:
            found = blank[required].to_numpy(bool).any(1)
            return found | getattr(np, how)(blank[used].to_numpy(bool), 1) if how else found

        blank = self.df.isna()
        dropped = rows(blank)
        # Rows that go only for the way their censoring is written are a surprise.
        blank[self.variables] &= ~self.cv
        blank[blank.columns.intersection(censoring).difference(required)] = False
        if how != "all" and (lost := kept & dropped & ~rows(blank)).any():
            warn(
                f"As in LEO-Py, a NaN in a censored value, a flag or a limit counts as missing, "
                f"which drops {rows_of(lost)} and can bias a fit. Fill those cells to keep them."
            )
        return dropped

    def _cells(self, prefix: str, default: float, among: Sequence[str]) -> np.ndarray:
        """The (Nobs, num_var) columns with a prefix; the default for variables not `among`."""
        cells = np.full((len(self.df), len(self.variables)), float(default))
        for k, name in enumerate(self.variables):
            if name in among:
                cells[:, k] = self._column(prefix + name, default)
        return cells

    def _column(self, name: str, default: float) -> np.ndarray:
        if name not in self.df:
            return np.full(len(self.df), float(default))
        try:
            return self.df[name].to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError) as cause:
            raise DataError(
                f"Column {name!r} must hold numbers ({cause}). copulalik.read takes cells of text."
            ) from None

    def _correlations(self, prefix: str) -> np.ndarray:
        corr = np.tile(np.eye(self.num_var), (self.Nobs, 1, 1))
        for (i, a), (j, b) in combinations(enumerate(self.variables), 2):
            given = [c for c in (f"{prefix}{a}_{b}", f"{prefix}{b}_{a}") if c in self.df]
            mean = np.mean([self._column(c, 0) for c in given], 0) if given else 0.0
            if np.nan_to_num(mean).any():  # a column of blanks and zeros says "independent"
                corr[:, i, j] = corr[:, j, i] = mean
        return corr

    def _measurements(self, offset: float | np.ndarray, error: np.ndarray) -> Measurements:
        """The table less `offset`. A lower detection limit bounds the value from above."""
        lower, upper = (np.where(self.cv & (self.limt == t), self.lim, np.nan) for t in (-1, 1))
        return Measurements(
            np.where(self.cv, np.nan, self.v) - offset,
            error,
            lower=lower - offset,
            upper=upper - offset,
            error_corr=self.Rc if self.correlated_errors else None,
            names=self.variables,
        )


def _as_list(names: Collection[str] | None) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def _present(
    names: Collection[str] | None, known: Collection[str], argument: str, kind: str = "column"
) -> list[str]:
    """The names that are known. LEO-Py skips the others in silence."""
    if absent := [name for name in _as_list(names) if name not in known]:
        warn(f"{argument}= skips {listed(absent)}, as there is no such {kind}.")
    return [name for name in _as_list(names) if name in known]


def numbered(columns: Collection[str], prefix: str = "v") -> list[str]:
    """The columns whose names are the prefix and a number, in the order of the numbers."""
    found = [c for c in columns if re.fullmatch(rf"{re.escape(prefix)}\d+", str(c))]
    return sorted(found, key=lambda column: int(str(column).removeprefix(prefix)))


def _names(df: "DataFrame", variables: Sequence[str] | None, prefix: str) -> list[str]:
    wanted = numbered(df, prefix) if variables is None else _as_list(variables)
    if not any(name in df for name in wanted):
        absent = listed(wanted or [f"{prefix}0"])
        raise DataError(f"There is no column {absent}. Name some of {listed(df)} in variables=.")
    return _present(wanted, df, "variables")
