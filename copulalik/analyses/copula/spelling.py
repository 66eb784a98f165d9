"""Find the option that a user means, whatever the case, hyphens or spaces."""

import difflib
import re
from collections.abc import Mapping


def look_up(given: str, spellings: Mapping[str, str], what: str, choices: str) -> str:
    """The name under a bare, lower-case spelling, or an error that offers the nearest one."""
    spelling = re.sub(r"[\s_-]", "", given.lower())
    if spelling not in spellings:
        close = difflib.get_close_matches(spelling, spellings, 1)
        hint = f" Did you mean {spellings[close[0]]!r}?" if close else ""
        raise ValueError(f"{what} {given!r} is unknown.{hint} Choose from {choices}.")
    return spellings[spelling]
