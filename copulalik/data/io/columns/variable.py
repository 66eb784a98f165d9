"""Combine the columns of one variable into values, errors and bounds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from copulalik.data.io.cells import codes, sentinels, units
from copulalik.data.io.cells.contents import refuse_text
from copulalik.data.io.cells.parsing import UNDETECTED, CellReader, ParsedColumn
from copulalik.data.io.columns.roles import BOUNDS, ERROR_FORMS, Roles
from copulalik.data.problems import DataError


class Variable(NamedTuple):
    value: np.ndarray
    minus: np.ndarray
    plus: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass
class Assembly:
    """One variable's columns. Each step reads only the rows that it needs, so filler is ignored."""

    name: str
    roles: Roles
    reader: CellReader
    prefer: str | None
    check_sentinels: bool

    def build(self) -> Variable:
        """Values, error bars and bounds, with NaN for none."""
        column, prefer = self.roles.get("value"), self.roles.get("prefer", self.prefer)
        if column:
            refuse_text(
                self.reader,
                column,
                "Leave it out, name it in labels=, or give its categories numbers",
            )
        cells = self.reader.cells(column) if column else ParsedColumn.of(self._constant(np.nan))
        below, above, either, rejected = self._flags(cells.number)
        number = np.where(rejected, np.nan, cells.number)
        sign = np.where(rejected, 0, cells.sign)
        has_upper = "upper" in self.roles or "detection_floor" in self.roles
        has_lower = "lower" in self.roles or "detection_ceiling" in self.roles
        below |= (cells.status == UNDETECTED) & has_upper & ~rejected
        self._refuse(
            (below | (sign < 0)) & (above | (sign > 0)) & (not (has_upper and has_lower)),
            "it is marked as both an upper and a lower limit",
            'Keep one mark, or give an interval with "lower" and "upper"',
        )
        # A flagged row takes its bound from the bound's own column if there is one.
        inline = sign != 0
        separate = ((below & has_upper) | (above & has_lower) | either) & ~inline
        if prefer == "interval":
            separate &= np.isnan(number)
        if column:
            self.reader.check(column, ~separate & ~rejected)
            self._screen(np.where(separate, np.nan, number), column)
        flags = set(self.roles) & {"flag", "is_limit"}
        flags_upper = bool(flags or {"is_upper", "is_detected"} & set(self.roles) or below.any())
        flags_lower = bool(flags or "is_lower" in self.roles)
        free = ~(below | above | either | inline | rejected)
        if prefer == "value":
            free &= np.isnan(number)
        wants_upper = (separate & (below | either)) | (free & (not flags_upper))
        wants_lower = (separate & (above | either)) | (free & (not flags_lower))
        if prefer == "interval":
            wants_upper = wants_lower = ~rejected
        upper = self._bound("upper", "detection_floor", wants_upper)
        lower = self._bound("lower", "detection_ceiling", wants_lower)
        bounded = np.isfinite(lower) | np.isfinite(upper)
        if {"detection_floor", "detection_ceiling"} & set(self.roles):
            self._refuse(
                np.isfinite(lower) & np.isfinite(upper),
                "both a lower and an upper detection limit are given",
                'Keep the one that applies, or give an interval with "lower" and "upper"',
            )
        self._refuse(
            free & bounded & ~np.isnan(number) & (prefer is None),
            "the row has both a value and a limit",
            'Pass prefer="interval" if they are the ends of an interval, prefer="value" or '
            'prefer="limit", or name a flag such as "is_upper" in columns=',
        )
        if prefer == "interval":
            lower, upper = _interval(np.where(free & bounded, number, np.nan), lower, upper)
        upper = np.where(~separate & (below | (sign < 0)), number, upper)
        lower = np.where(~separate & (above | (sign > 0)), number, lower)
        bounded = np.isfinite(lower) | np.isfinite(upper)
        self._refuse(
            (below | above | either | inline) & ~bounded,
            "it is marked as a limit, but no limit is given",
            'Give the limit, name its column as "upper" or "lower" in columns=, or clear the mark '
            "to make it a gap",
        )
        value = np.where(bounded, np.nan, number)
        floor, ceiling = (
            self._numbers(f"censor_{s}", ~np.isnan(value)) for s in ("below", "above")
        )
        upper = np.where(value <= floor, floor, upper)
        lower = np.where(value >= ceiling, ceiling, lower)
        bounded = np.isfinite(lower) | np.isfinite(upper)
        value = np.where(bounded, np.nan, number)
        size = np.where(bounded, np.where(np.isfinite(upper), upper, lower), value)
        minus, plus = self._bars(cells, size, ~np.isnan(value))
        parts = value, minus, plus, lower, upper
        if "inverse_variance" in self.roles:  # 0 is how surveys say that nothing is known
            return Variable(*(np.where(np.isinf(plus), np.nan, part) for part in parts))
        return Variable(*parts)

    def _flags(self, number: np.ndarray) -> tuple[np.ndarray, ...]:
        """Masks of the upper limits, the lower limits, those of either kind and rejected cells."""
        below, above, either = (self._truth(r) == 1 for r in ("is_upper", "is_lower", "is_limit"))
        if "is_detected" in self.roles:
            detected = self._truth("is_detected")
            blank = np.isnan(detected) & ~np.isnan(number)
            self._refuse(blank, "it is not said whether it was detected", "Fill in the flag")
            below |= detected == 0
        if not (column := self.roles.get("flag")):
            return below, above, either, np.zeros_like(below)
        given = self.roles.get("codes", {})
        meant = codes.meanings(self.reader, column, given)
        if (bad := meant == "").any():
            example = {self.name: self.roles | {"codes": self._more_codes(column, bad)}}
            remedy = (
                f'Say whether each code means "upper", "lower", "value" or "missing", as in '
                f"columns={example}"
            )
            self.reader.refuse(column, bad, "is not a limit flag", remedy)
        kept = meant != "missing"
        below, above = (below | (meant == "upper")) & kept, (above | (meant == "lower")) & kept
        return below, above, either & (meant == "value"), ~kept

    def _more_codes(self, column: str, unknown: np.ndarray) -> dict[codes.Code, str]:
        if not (given := self.roles.get("codes")):
            return codes.suggested(self.reader, column)
        more = sorted(set(codes.spellings(self.reader, column)[unknown]))[:8]
        return {**given, **dict.fromkeys(map(codes.as_typed, more), "value")}

    def _truth(self, role: str) -> np.ndarray:
        if role not in self.roles:
            return self._constant(0.0)
        truth = self.reader.truth(self.roles[role])
        if (bad := np.isinf(truth)).any():
            remedy = "Use true and false, yes and no, or 1 and 0"
            self.reader.refuse(self.roles[role], bad, "is neither true nor false", remedy)
        return truth

    def _bound(self, role: str, detection: str, rows: np.ndarray) -> np.ndarray:
        if role in self.roles and detection in self.roles:
            raise DataError(f"Variable {self.name!r}: give either {role!r} or {detection!r}.")
        bound = self._numbers(role if role in self.roles else detection, rows)
        # LEO-Py fills unused detection limits with infinities.
        return np.where(rows & ~(np.isinf(bound) & (role not in self.roles)), bound, np.nan)

    def _bars(
        self, cells: ParsedColumn, size: np.ndarray, measured: np.ndarray
    ) -> list[np.ndarray]:
        """Standard deviations below and above."""
        present = ~np.isnan(size)
        for pair in (("error_minus", "error_plus"), ("ci_lower", "ci_upper")):
            given = [role for role in ("error", *pair) if role in self.roles]
            if len(given) == 1 and given != ["error"]:
                raise DataError(
                    f"Variable {self.name!r} has only one side of its error bar, "
                    f'{self.roles[given[0]]!r}. Pass columns= with "error", or with both '
                    f'"{pair[0]}" and "{pair[1]}".'
                )
        both = self._symmetric(present, size)
        if {"ci_lower", "ci_upper"} & set(self.roles):
            low, high = (self._numbers(role, measured) for role in ("ci_lower", "ci_upper"))
            minus, plus = (np.where(measured, side, np.nan) for side in (size - low, high - size))
            self._refuse(
                (minus < 0) | (plus < 0),
                "the value lies outside the two ends of its error bar",
                'Correct it, or name lengths of bars as "error_minus" and "error_plus" in columns=',
            )
        else:
            minus, plus = (self._numbers(f"error_{s}", present, size) for s in ("minus", "plus"))
        if not (minus[present] > 0).any():  # lower bars are often printed with their sign
            minus = np.abs(minus)
        factor = self.roles.get("error_scale", 1.0) / self.roles.get("error_sigmas", 1.0)
        if column := self.roles.get("declination"):
            factor = factor / self._cosine(column, measured)
        extra = np.nan_to_num(self._numbers("extra_error", present, size), posinf=np.inf)
        bars = []
        for side, inline in ((minus, cells.minus), (plus, cells.plus)):
            side = np.where(np.isnan(side), both, side)
            self._refuse(
                present & (np.abs(side - inline) > 1e-6 * inline),
                "the error in the cell differs from that in the error column",
                "Keep one of them",
            )
            side = np.where(np.isnan(side), inline, side) * factor
            # The sign stays, so that a negative error is still refused.
            bars.append(np.copysign(np.hypot(side, extra), side))
        return bars

    def _symmetric(self, present: np.ndarray, size: np.ndarray) -> np.ndarray:
        form = next((role for role in ERROR_FORMS if role in self.roles), None)
        if form is None:
            return self._numbers("error", present, size)
        numbers = np.where(present, self._unconverted(form, present), np.nan)
        self._refuse(numbers < 0, f"its {form.replace('_', ' ')} is negative", "Correct it")
        if form in ("relative_error", "percent_error"):
            return numbers * np.abs(size) / (100 if form == "percent_error" else 1)
        with np.errstate(divide="ignore"):
            return numbers ** (0.5 if form == "variance" else -0.5)

    def _cosine(self, column: str, needed: np.ndarray) -> np.ndarray:
        angle = self.reader.numbers(column, needed)
        angle = angle if self.reader.table.unit(column) == "rad" else np.radians(angle)
        self._refuse(
            needed & ~(np.abs(angle) < np.pi / 2),
            f"the declination {column!r} is absent, or not between -90 and 90 degrees",
            "The error of a right ascension on the sky needs it",
        )
        return np.cos(angle)

    def _numbers(self, role: str, rows: np.ndarray, size: np.ndarray | None = None) -> np.ndarray:
        source, numbers = self.roles.get(role), self._unconverted(role, rows)
        if not isinstance(source, str):
            return numbers
        table = self.reader.table
        target = table.unit(self.roles.get("value") or self._first_bound() or source)
        return units.convert(numbers, source, table.unit(source), target, size)

    def _unconverted(self, role: str, rows: np.ndarray) -> np.ndarray:
        source = self.roles.get(role, np.nan)
        if not isinstance(source, str):
            return self._constant(source)
        numbers = self.reader.numbers(source, rows)
        self._screen(np.where(rows, numbers, np.nan), source)
        return numbers

    def _first_bound(self) -> str | None:
        return next((self.roles[r] for r in BOUNDS if isinstance(self.roles.get(r), str)), None)

    def _constant(self, number: float) -> np.ndarray:
        return np.full(len(self.reader.table), number)

    def _screen(self, numbers: np.ndarray, column: str) -> None:
        if self.check_sentinels:
            sentinels.check_sentinels(numbers, column, self.reader.table)

    def _refuse(self, bad: np.ndarray, problem: str, remedy: str) -> None:
        if bad.any():
            place = self.reader.table.place(bad)
            raise DataError(f"Variable {self.name!r}, {place}: {problem}. {remedy}.")


def _interval(
    number: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds whose absent end is `number`. Ends that meet at it leave it a plain value."""
    lower, upper = (np.where(np.isnan(end), number, end) for end in (lower, upper))
    point = (lower == number) & (upper == number)
    return np.where(point, np.nan, lower), np.where(point, np.nan, upper)
