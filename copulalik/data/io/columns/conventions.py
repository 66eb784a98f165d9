"""Tell from its name and content what each column says about another."""

import re
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from copulalik.data.io.cells.codes import suggested
from copulalik.data.io.cells.contents import tally
from copulalik.data.io.cells.parsing import CellReader
from copulalik.data.io.cells.units import split_unit
from copulalik.data.io.columns.correlations import correlated_pairs
from copulalik.data.io.columns.roles import ERRORS, Roles
from copulalik.data.io.raw_table import key
from copulalik.data.problems import DataError, listed

_ERROR = "(?:err|error|unc|uncertainty)"
_DOWN, _UP = "(?:lo|low|lower|minus|neg|down|m|n)", "(?:hi|high|up|upper|plus|pos|p)"
# "@" is the variable. A column takes the first pattern that leads to another column.
_NAMES = [
    ("error_minus", f"@_{_ERROR}_?{_DOWN}", f"@_{_DOWN}_{_ERROR}", "@_em"),
    ("error_plus", f"@_{_ERROR}_?{_UP}", f"@_{_UP}_{_ERROR}", "@_ep"),
    ("error", "e_@", f"{_ERROR}_@", f"@_{_ERROR}", "@[-.]?err(?:or)?", "@_(?:(?-i:se|SE)|stderr)"),
    ("is_upper", "@_is_(?:ul|upper|upper_?limit)", "@_(?:(?-i:nd|ND)|nondetect)"),
    ("is_lower", "@_is_(?:ll|lower|lower_?limit)"),
    ("is_detected", "@_(?:is_)?detected"),
    ("upper", "@_(?:ul|uplim|upper_?limit)"),
    ("lower", "@_(?:ll|lolim|lower_?limit)"),
    ("cen", r"@(?:_|\.)?cen"),
    ("censored", r"@(?:_|\.)(?:is_)?(?:censored|cens)"),
    ("remark", "@_(?:flag|lim|limit|qual|qualifier|remark)", "(?:f|flag|lim|limit)_@"),
    ("unclear", "@_(?:lim|limit|lod|mdl|dl|upper|lower)", "(?:lim|limit|lod|mdl|dl)_@"),
    ("l", "l_@"),
    ("c", "c_@"),
    ("u", "u_@"),
]
_PATTERNS = [
    (role, re.compile(name.replace("@", "(.+?)").replace("_", r"[_\s]"), re.IGNORECASE))
    for role, *names in _NAMES
    for name in names
]
_TABLE_FLAGS = {"ul", "is_ul", "uplim", "upperlimit", "upper_limit"}
_LOOSE_FLAGS = _TABLE_FLAGS | {"censored", "cens", "cen", "detected", "nondetect"}
_IDENTIFIER = re.compile(r"id|.*_id|name|rownames|recno|refs?|unnamed:_\d+")
_LABEL = re.compile(r"name|id$|ref|date|star$|galaxy|object|source|target|sample|site|note|comment")
_COUNTER = ("index", "seq", "number")  # identifiers if whole: a spectral index is not
# CDS: reference, number of observations, quality, flag, weight and note.
_CDS_PREFIXES = ("r_", "o_", "q_", "f_", "w_", "n_")
WEIGHT = "row_weight"


def is_identifier(column: str) -> bool:
    """Whether the heading is that of names, references or dates, whatever digits they hold."""
    return bool(_IDENTIFIER.fullmatch(key(column)) or _LABEL.search(key(column)))


class Conventions:
    """The columns that go with each value column."""

    def __init__(self, reader: CellReader) -> None:
        self.reader, self.table = reader, reader.table
        self._found: dict[str, dict[str, list[str]]] = {}
        self._keys = sorted((key(column), column) for column in self.table.columns)
        self._shared_flags = self._flags(_TABLE_FLAGS)
        for column in self.table.columns:
            heading = split_unit(column)[0]
            for role, pattern in _PATTERNS:
                match = pattern.fullmatch(heading)
                owners = self._owners(match[1], column, role) if match else []
                if len(owners) == 1 and self._plausible(role, column, owners[0]):
                    self._found.setdefault(owners[0], {}).setdefault(role, []).append(column)
                    break
        roles = {role for found in self._found.values() for role in found}
        self.has_errors = bool(roles & {"error", "error_minus"})
        self._has_upper = "upper" in roles

    def _owners(self, stem: str, column: str, role: str) -> list[str]:
        owners = self.table.matches(stem)
        if not owners and role == "cen":  # NADA pairs AtraCen with AtraConc
            first = bisect_left(self._keys, (key(stem), ""))
            after = self._keys[first : first + 3]
            owners = [c for name, c in after if c != column and name.startswith(key(stem))]
        return owners

    def _plausible(self, role: str, column: str, owner: str) -> bool:
        """Short affixes also form ordinary names: xcen, u_g, L_B."""
        if role == "remark":
            return bool(np.isin(self.reader.signs(column), (-1, 1)).any())
        if role == "cen":
            return self._is_binary(column)
        if role in ("c", "u") or (role == "l" and column[0] == "L" and self._has_numbers(column)):
            flags = self.table.matches(f"c_{owner}")
            return any(self._is_binary(c) or f"l_{owner}" in self.table.columns for c in flags)
        return True

    def _has_numbers(self, column: str) -> bool:
        return not np.isnan(self.reader.cells(column).number).all()

    def _is_binary(self, column: str) -> bool:
        numbers = self.reader.cells(column).number
        return bool(np.isin(numbers[~np.isnan(numbers)], (0, 1)).all())

    def helpers(self, name: str) -> list[str]:
        """Every column that seems to describe the column `name`."""
        return [column for columns in self._found.get(name, {}).values() for column in columns]

    def claimed(self) -> set[str]:
        """The columns whose part is settled, whether or not their variable is read."""
        found = (item for roles in self._found.values() for item in roles.items())
        claimed = {column for role, columns in found if role != "unclear" for column in columns}
        return claimed.union(self._shared_flags[:1] if self._has_upper else ())

    def roles(self, name: str) -> dict[str, str]:
        """The mapping for the value column `name`, as a user would write it."""
        found = dict(self._found.get(name, {}))
        errors = sorted(found.get("error", []))
        if len(errors) == 2 and errors[0][:2] == "E_" and errors[1] == "e" + errors[0][1:]:
            # CDS: e_ is the lower bar, or both where E_ is blank.
            found.update(error=errors[1:], error_plus=errors[:1])
        unclear = found.pop("unclear", [])
        meanings = {role: self._meaning(role, columns[0], name) for role, columns in found.items()}
        roles = {"value": name}
        for role, columns in found.items():
            if meanings[role]:
                roles.setdefault(meanings[role], self.table.find(columns[0]))
        if "upper" in roles and "is_upper" not in roles and self._shared_flags:
            roles["is_upper"] = self._shared_flags[0]
        for role, columns in found.items():
            meaning = meanings[role] or role
            rivals = list(dict.fromkeys([roles.get(meaning, columns[0]), *columns]))
            if len(rivals) > 1:
                raise DataError(
                    f"The columns {listed(rivals)} could each be the {meaning!r} of {name!r}. "
                    f"Choose with {_advice(roles)}."
                )
        for role, (column,) in found.items():
            if not meanings[role]:
                self._ask_direction(roles, role, column, unclear)
        for column in unclear:
            self._check_unclear(roles, column)
        return roles

    def _check_unclear(self, roles: Roles, column: str) -> None:
        """Beside values, x_limit or x_upper may be only information. In their place it is not."""
        name, truth = roles["value"], self.reader.truth(column)
        in_place = self.reader.blank(name) & ~self.reader.blank(column) & (truth != 0)
        for other in set(roles.values()) - {name, *self._found[name].get("error", [])}:
            in_place &= self.reader.blank(other) | (self.reader.truth(other) == 0)
        is_flag = not np.isinf(truth).any() and (truth == 1).any()
        if is_flag or in_place.any():
            side = "lower" if key(column).endswith("lower") else "upper"
            guess: Roles = {f"is_{side}" if is_flag else side: column}
            if not is_flag and (~self.reader.blank(name) & ~self.reader.blank(column)).any():
                guess["prefer"] = "value"
                ends = {key(c).rpartition("_")[2]: c for c in self._found[name]["unclear"]}
                if set(ends) == {"lower", "upper"} and not set(roles) & set(ERRORS):
                    guess |= ends | {f"ci_{end}": ends[end] for end in ends}
            raise DataError(
                f"Column {column!r} seems to hold or mark limits of {name!r} in "
                f"{self.table.place(truth == 1 if is_flag else in_place)}. Say how, as in "
                f'{_advice(roles | guess)}. Limits are "upper" or "lower", and flags "is_upper" '
                f'or "is_lower". If it is neither, pass ignore={[column]}.'
            )

    def _meaning(self, role: str, column: str, name: str) -> str:
        """The column's key in a mapping, or "" if its name leaves that open."""
        found, reader = self._found[name], self.reader
        if role in ("upper", "lower"):
            truth = reader.truth(column)
            is_flag = np.isfinite(truth).any() and not np.isinf(truth).any()
            is_flag &= not (reader.blank(name) & (truth == 1)).any()
            return f"is_{role}" if is_flag and not self._shared_flags else role
        if role == "l" and self._has_numbers(column):
            return "detection_floor" if "c" in found else ""
        if role == "censored" or (role == "c" and not {"l", "u"} & set(found)):
            return ""
        plain = {"cen": "is_upper", "c": "is_limit", "u": "detection_ceiling"}
        return "flag" if role in ("l", "remark") else plain.get(role, role)

    def _ask_direction(self, roles: Roles, role: str, column: str, bounds: list[str]) -> None:
        name, truth = roles["value"], self.reader.truth(column)
        guess: Roles = {"is_upper": column}
        if role == "l":
            advice = _advice(roles | ({"upper": column} if np.isinf(truth).any() else guess))
            raise DataError(
                f"Column {column!r} holds numbers, not < or >, and there is no 'c_{name}' to say "
                f'which rows are limits. Pass {advice}, or name it as another of "upper", "lower" '
                '(limits), "is_upper" and "is_lower" (flags).'
            )
        coded = np.isinf(truth).any() and self._is_whole(column)
        if not (flagged := truth > 0 if coded else truth == 1).any():
            return
        guess |= dict(zip(["upper"], bounds, strict=False))
        remedy = (
            f"For upper limits, pass {_advice(roles | guess)}; for lower limits, use "
            '"is_lower" and "lower"'
        )
        if coded:
            guess = {"flag": column, "codes": suggested(self.reader, column)}
            remedy = f"Say what each code means, as in {_advice(roles | guess)}"
        raise DataError(
            f"Column {column!r} marks limits of {name!r} in {self.table.place(flagged)}, but not "
            f"their direction. {remedy}."
        )

    def _flags(self, names: set[str]) -> list[str]:
        named = [column for column in self.table.columns if key(column) in names]
        return [column for column in named if not np.isinf(self.reader.truth(column)).any()]

    def variables(self, taken: Sequence[str], cautious: bool) -> list[str]:
        """The columns of numbers that are not errors, limits, flags, weights or identifiers."""
        skip = {*taken, *self.table.index, *self._flags(_LOOSE_FLAGS)}
        skip.update(column for name in self._found for column in self.helpers(name))
        skip.update(() if cautious else self._cds_notes())
        names = [
            name
            for name in self.table.columns
            if name not in skip
            and (name in self._found or not self._is_identifier(name))
            and self._is_numeric(name)
        ]
        noisy = [name for name in names if name in self._found or self._has_bars(name)]
        paired = set(correlated_pairs(self.table, noisy).values())
        return [name for name in names if name not in paired or (cautious and name.endswith("cor"))]

    def _cds_notes(self) -> list[str]:
        """Columns such as r_x and o_x, if the table follows the CDS in naming them."""
        columns = self.table.columns
        prefixed = [c for c in columns if c[2:] in columns and c not in self._found]
        notes = [column for column in prefixed if column.startswith(_CDS_PREFIXES)]
        if self.table.cds:
            return notes
        kinds = {column[:2] for column in prefixed} & {*_CDS_PREFIXES, "e_", "l_"}
        # Elsewhere, r_mag and f_gas are quantities. A code or a count is whole.
        return [c for c in notes if len(kinds) > 1 and (c[0] == "w" or self._is_whole(c))]

    def _is_identifier(self, name: str) -> bool:
        if key(name) in _COUNTER:
            return self._is_whole(name)
        return bool(_IDENTIFIER.fullmatch(key(name)))

    def _is_whole(self, name: str) -> bool:
        numbers = self.reader.cells(name).number
        return bool((np.isnan(numbers) | (numbers == np.round(numbers))).all())

    def _has_bars(self, name: str) -> bool:
        return bool(np.isfinite(self.reader.cells(name).plus).any())

    def _is_numeric(self, name: str) -> bool:
        """By majority, so that a column with a bad cell is reported, not dropped."""
        if self.table.columns[name].dtype == bool:
            return False
        if name in self._found:
            return True
        readable, unread = tally(self.reader, name)
        return readable >= max(1, len(unread))


def _advice(roles: Roles) -> str:
    """The whole mapping, since one that a user types replaces all guessing."""
    others = {role: source for role, source in roles.items() if role != "value"}
    return f"columns={ {roles['value']: others} }"
