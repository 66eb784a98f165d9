"""Account for the columns that the settled conventions leave free: use them, or ask about them."""

from bisect import bisect
from collections.abc import Collection, Mapping

import numpy as np

from copulalik.data.io.cells.contents import holds_marks
from copulalik.data.io.columns.clues import Case, Clue, standing
from copulalik.data.io.columns.conventions import Conventions
from copulalik.data.io.columns.error_clues import (
    described_level,
    error_clues,
    sky_position,
    stated_level,
)
from copulalik.data.io.columns.headings import (
    DETECTED,
    ERROR,
    EVENT,
    LIMIT,
    QUALIFIER,
    SPREAD,
    Heading,
    Headings,
    Link,
)
from copulalik.data.io.columns.limit_clues import (
    beyond,
    flag_clues,
    gap_clues,
    interval_clues,
    interval_ends,
    is_duration,
    threshold_clues,
)
from copulalik.data.io.columns.roles import BOUNDS, ERRORS, FLAGS, THRESHOLDS, Roles, columns_of
from copulalik.data.io.columns.variable import Variable
from copulalik.data.problems import DataError, listed

_NARROW = 12  # columns. In a wider table, one that names no other must stand near it
_NEAR = 3
_SPELLED_OUT = 12  # variables, in the advice of one warning
_KINDS = (error_clues, error_clues, flag_clues, threshold_clues, gap_clues, interval_clues)


class Accounts:
    """The mapping of each variable, and the doubts that remain about it.

    Args:
        roles: the mappings so far, by variable. They are completed in place.
        given: the user's `columns`. A dict in it is never added to.
        taken: other columns that are spoken for.
        listed_by_user: whether the user chose the variables. If not, a variable that turns out to
            describe another is dropped.
        cautious: whether even sure readings are only put to the user.
    """

    def __init__(
        self,
        conventions: Conventions,
        roles: dict[str, Roles],
        given: Mapping[str, object],
        taken: Collection[str],
        *,
        listed_by_user: bool,
        cautious: bool,
    ) -> None:
        self.conventions, self.reader = conventions, conventions.reader
        self.table, self.roles, self.given = conventions.table, roles, given
        self.listed_by_user, self.cautious = listed_by_user, cautious
        self.doubts: dict[str, list[Clue]] = {}
        self.caveats: dict[str, list[str]] = {}
        claimed = conventions.claimed()
        values = {mapping["value"] for mapping in roles.values() if "value" in mapping}
        busy = {column for mapping in roles.values() for column in _described_by(mapping)}
        # A column with errors of its own is a quantity, whatever its name.
        busy.update(taken, filter(conventions.helpers, self.table.columns))
        busy.update(claimed, values if listed_by_user else ())
        self._headings = Headings(self.table, claimed, values)
        self._about = self._sorted_headings(values, busy)
        for name, mapping in roles.items():
            if isinstance(given.get(name, name), str):
                self._settle(name)
            elif "value" in mapping and len(mapping) > 1:
                self._question(name)
        if not listed_by_user:
            for name in {c for mapping in roles.values() for c in _described_by(mapping)}:
                for record in (self.roles, self.doubts, self.caveats):
                    record.pop(name, None)

    def _sorted_headings(self, values: set[str], busy: set[str]) -> dict[str, list[Heading]]:
        """For each value column, the free columns that may be about it, likeliest first."""
        found, position = dict(self._headings.found), self._headings.position
        for column in self.table.columns:
            known = found.get(column)
            unplaced = (known is None or known.link == Link.OTHER) and column not in busy
            if unplaced and holds_marks(self.reader, column):
                found[column] = Heading(column, None, Link.NONE, frozenset(), None)
        # A bare "sigma" that has errors of its own is a quantity.
        measured = {h.owner for h in found.values() if h.link == Link.WHOLE and h.says(ERROR, "de")}
        free = [h for c, h in found.items() if c not in busy and (h.owner or c not in measured)]
        values = values - {h.column for h in free if h.link != Link.OTHER and h.words} or values
        values = {column for column in values if not self._is_category(column)} or values
        ordered = sorted(values, key=position.__getitem__)
        places = [position[column] for column in ordered]
        durations = [column for column in ordered if is_duration(column)]
        about: dict[str, list[Heading]] = {}
        self._unowned = {heading.column for heading in free if heading.owner is None}
        for heading in free:
            owner = heading.owner
            if owner is None:
                k = max(bisect(places, position[heading.column]), 1)
                owner = self._neighbour(heading, ordered[max(k - 2, 0) : k + 1], durations)
            if owner:
                about.setdefault(owner, []).append(heading)
        for owner, headings in about.items():
            headings.sort(key=lambda h: (h.link, self._headings.distance(h.column, owner)))
        return about

    def _is_category(self, column: str) -> bool:
        numbers = self.reader.cells(column).number
        return len(numbers) > 10 and bool(np.isin(numbers, range(4)).all())

    def _neighbour(self, heading: Heading, nearby: list[str], durations: list[str]) -> str | None:
        """The value column that a heading which names none is taken to be about."""
        column, distance = heading.column, self._headings.distance
        if (
            heading.says(EVENT, {"delta", "cens", "censor", "censored"})
            and heading.link == Link.NONE
        ):
            nearby = durations[:_SPELLED_OUT] or nearby
        nearby = [other for other in nearby if other != column]
        if not nearby:
            return None
        owner = min(nearby, key=lambda other: distance(column, other))
        if self._headings.position[column] == 0 and len(self.table.columns) == 3:
            owner = nearby[-1]  # ASURV's layout: the flag of y, then x and y
        gap, narrow = distance(column, owner), len(self.table.columns) <= _NARROW
        if heading.link == Link.OTHER:
            telling = heading.says(ERROR - {"ci", "se"}, LIMIT - {"nd"}, {"e"})
            telling |= narrow and heading.says({"flag"})
            return owner if telling and (narrow or gap == 1) else None
        if heading.says(SPREAD - {"delta"}) and not heading.says(ERROR):
            # A table that names its errors by rule means something else by a bare "sigma".
            return owner if gap <= 2 and not self.conventions.has_errors else None
        anywhere = heading.says(LIMIT - {"nd"}, QUALIFIER - {"q", "qual"}) or not heading.words
        if heading.says(EVENT) and is_duration(owner):
            return owner
        if anywhere and not heading.sigmas:
            return self._most_marked(column, nearby) or owner
        return owner if narrow or gap <= (_NEAR if heading.says(ERROR, DETECTED) else 2.5) else None

    def _most_marked(self, flag: str, nearby: list[str]) -> str | None:
        """The value column whose flagged rows clearly lie to one side of its other rows."""
        marked = self.reader.truth(flag) == 1
        apart = {c: abs(standing(self.reader.cells(c).number, marked) - 0.5) for c in nearby}
        best = max(nearby, key=apart.__getitem__)
        return best if apart[best] > 0.3 and min(marked.sum(), (~marked).sum()) >= 10 else None

    def _case(self, roles: Roles) -> Case:
        used = columns_of(roles)
        about = self._about.get(roles["value"], [])
        return Case(self.reader, roles, [h for h in about if h.column not in used])

    def _settle(self, name: str) -> None:
        """Apply the sure readings, and keep the best other one of each kind."""
        roles = self.roles[name]
        proposed = dict(roles)
        for kind in _KINDS if roles["value"] in self._about or roles["value"] == "yi" else ():
            if clue := next(kind(self._case(proposed)), None):
                self._take(name, clue)
                proposed |= clue.roles
        roles |= stated_level(self._case(roles))
        if clue := described_level(self._case(roles)):
            self._take(name, clue)
        if clue := sky_position(self._case(roles)):
            self._take(name, clue._replace(meaning="be in mas"))

    def _question(self, name: str) -> None:
        """Ask about errors or limits, if the user's own mapping names none."""
        proposed = dict(self.roles[name])
        for kind, keys in ((error_clues, ERRORS), (flag_clues, (*FLAGS, *BOUNDS, *THRESHOLDS))):
            if not set(proposed) & set(keys) and (clue := next(kind(self._case(proposed)), None)):
                self.doubts.setdefault(name, []).append(clue)
                proposed |= clue.roles

    def _take(self, name: str, clue: Clue) -> None:
        if clue.sure and not self.cautious:
            self.roles[name] |= clue.roles
            if clue.caveat:
                self.caveats.setdefault(name, []).append(clue.caveat)
        else:
            self.doubts.setdefault(name, []).append(clue)

    def check_intervals(self, name: str, cells: Variable, filled: bool) -> None:
        """Refuse to give an error to a value that seems to be one end of an interval."""
        roles = self.roles[name]
        measured = ~np.isnan(cells.value)
        bare = measured & np.isnan(cells.minus + cells.plus)
        noisy = measured & (cells.minus + cells.plus > 0)
        if "value" not in roles or not bare.any() or not (filled or noisy.any()):
            return
        case = self._case(roles)
        ends = interval_ends(case) if name in self.doubts else {}
        if not {"is_upper", "is_lower", "is_detected", "is_limit"} & set(roles) and noisy.any():
            ends |= {s: roles[s] for s in ("lower", "upper") if isinstance(roles.get(s), str)}
        past = {side: beyond(case, column, side) for side, column in ends.items()}
        ends = {side: ends[side] for side in ends if not (past[side] & noisy).any()}
        rows = np.any([past[side] & bare for side in ends], axis=0)
        for side, bar in (("lower", cells.plus), ("upper", cells.minus)):
            column = roles.get(f"ci_{side}")  # half a bar is a bound too
            if column and (half := measured & np.isnan(bar) & beyond(case, column, side)).any():
                ends[side], rows = column, rows | half
        if np.any(rows):
            kept = {role: s for role, s in roles.items() if not role.startswith("ci_")}
            mapping = kept | ends | {"prefer": "interval"}
            raise DataError(
                f"Variable {name!r}, {self.table.place(rows)}: the value has no error, and "
                f"{listed(ends.values())} gives a bound, so the two seem to be the ends of an "
                f"interval. If so, pass {self._advice({name: mapping})}. If not, give "
                f"these rows an error, or leave out the bound with ignore={list(ends.values())}."
            )

    def warning(self) -> str | None:
        """One message for all doubts, with the one `columns=` that settles them."""
        names = [name for name in self.roles if name in self.doubts or name in self.caveats]
        if not names:
            return None
        sentences, mappings, doubted = [], {}, []
        for name in names[:_SPELLED_OUT]:
            mappings[name] = dict(self.roles[name])
            sentences += self.caveats.get(name, [])
            for clue in self.doubts.get(name, []):
                mappings[name] |= clue.roles
                columns = list(dict.fromkeys(_described_by(clue.roles)))
                doubted += columns
                if not columns:  # the doubt is about a column in use
                    kind, columns = "column", _described_by(self.roles[name])[:1]
                else:
                    kind = "variable" if columns[0] in self.roles else "unused column"
                noun, verb = (f"{kind}s", "seem") if len(columns) > 1 else (kind, "seems")
                sentences.append(
                    f"For {name!r}, the {noun} {listed(columns)} {verb} to {clue.meaning}."
                )
                if len(self.roles) > 1 + (columns[0] in self.roles) and columns[0] in self._unowned:
                    sentences.append("Its name does not say which variable it belongs to.")
        if more := names[_SPELLED_OUT:]:
            sentences.append(f"There are such doubts about {listed(more, 5)} too.")
        ignored = [self.table.spelled(column) for column in dict.fromkeys(doubted)]
        otherwise = f" If not, pass ignore={ignored}." if doubted else ""
        return f"{' '.join(sentences)} If so, pass {self._advice(mappings)}.{otherwise}"

    def _advice(self, mappings: Mapping[str, Roles]) -> str:
        """The user's own `columns=` with these mappings, and with no other variable lost."""
        dropped = {column for mapping in mappings.values() for column in _described_by(mapping)}
        others = [] if self.listed_by_user else [n for n in self.roles if n not in dropped]
        spelled = len(others) <= _SPELLED_OUT
        everything = {name: self.roles[name] for name in others if spelled} | dict(mappings)
        short = {
            name: self._as_typed(name, roles)
            for name, roles in everything.items()
            if self.listed_by_user or name not in dropped
        }
        return f"columns={ {**self.given, **short} }" + ", and list the variables" * (not spelled)

    def _as_typed(self, name: str, roles: Roles) -> Roles:
        spelled = self.table.spelled
        typed = {role: spelled(s) if isinstance(s, str) else s for role, s in roles.items()}
        return {role: s for role, s in typed.items() if (role, s) != ("value", name)} or typed


def _described_by(roles: Roles) -> list[str]:
    return columns_of({r: s for r, s in roles.items() if r not in ("value", "declination")})
