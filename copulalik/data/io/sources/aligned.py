"""Split columns that are lined up with spaces, where a blank cell leaves no other trace."""

import re
from collections.abc import Sequence

import numpy as np

from copulalik.data.io.sources.header import TextRow


def split_aligned(lines: Sequence[tuple[int, str]]) -> list[TextRow] | None:
    """The rows of a header line and those under it, if each column has exactly one name."""
    # With single spaces only, equally wide numbers line up by chance.
    if any("\t" in text for _, text in lines) or not any("  " in t.rstrip() for _, t in lines[1:]):
        return None
    inked = np.zeros(max(len(text) for _, text in lines), bool)
    for _, text in lines:
        inked[: len(text)] |= np.frombuffer(text.encode("utf-32-le"), "<u4") != ord(" ")
    spans = [slice(*run.span()) for run in re.finditer(b"\x01+", inked.tobytes())]
    rows = [TextRow(number, [text[span].strip() for span in spans]) for number, text in lines]
    names = rows[0].cells
    # The first column may be an index, which has no name.
    return rows if all(names[1:]) and not any(" " in name for name in names) else None
