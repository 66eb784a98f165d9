"""A table's summary, as text and as HTML."""

from html import escape

import jax
import numpy as np

from copulalik._jax.tracing import is_tracer
from copulalik.data.fields import Table
from copulalik.data.problems import listed

KINDS = ("measured", "upper", "lower", "interval", "missing")
_WIDTH = 100  # characters
_MOST_UNUSED = 200  # names in the text; the HTML holds them all
_UNFOLDED = 20


def counts(data: Table) -> dict[str, dict[str, int]]:
    """For each variable, the number of cells of each kind."""
    above, below = np.isfinite(data.lower), np.isfinite(data.upper)
    masks = (data.measured, below & ~above, above & ~below, above & below, data.missing)
    return {
        name: {kind: int(np.sum(mask[..., k])) for kind, mask in zip(KINDS, masks, strict=True)}
        for k, name in enumerate(data.names)
    }


def as_text(data: Table) -> str:
    """The summary in aligned columns."""
    if not _countable(data):
        return f"Measurements(names={data.names}, value={data.value!r})"
    rows = [[printable(cell) for cell in row] for row in _rows(data)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    widths[len(KINDS) + 1 :] = [0]  # the columns used stay flush left
    lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
    notes = map(printable, _notes(data))
    return "\n".join([_title(data), *lines, *notes, *_unused_lines(data.origin.unused)])


def _notes(data: Table) -> list[str]:
    notes = [f"Label {name}: {listed(levels, 8)}." for name, levels in data.ties.labels]
    if count := len(data.ties.source_sets):
        sources = f"{count:,} source{'s' * (count > 1)}"
        notes.append(f"Errors shared between rows: {sources}, on {', '.join(data.ties.shared)}.")
    return [*notes, *data.origin.notes]


def _unused_lines(unused: tuple[str, ...]) -> list[str]:
    items = [repr(name) for name in unused[:_MOST_UNUSED]]
    if more := unused[_MOST_UNUSED:]:
        items.append(f"and {len(more)} more (see .origin.unused)")
    lines = ["Not used:"] if items else []
    for k, item in enumerate(items, 1):
        if len(lines[-1]) + len(item) + 2 > _WIDTH and k > 1:
            lines.append(" ")
        lines[-1] += f" {item}{'.' if k == len(items) else ','}"
    return lines


def _unused_html(unused: tuple[str, ...]) -> str:
    names = escape(", ".join(map(repr, unused)), quote=False)
    if len(unused) > _UNFOLDED:
        return f"<details><summary>Not used: {len(unused)} columns</summary>{names}</details>"
    return f"<p>Not used: {names}.</p>" if unused else ""


def as_html(data: Table) -> str:
    """The summary for a notebook."""
    if not _countable(data):
        return f"<pre>{escape(as_text(data))}</pre>"
    head, *body = _rows(data)
    rows = "".join(f"<tr>{_tagged('td', row)}</tr>" for row in body)
    # The classes keep a notebook from typesetting names that hold dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table><caption>{_title(data)}</caption>'
        f"<thead><tr>{_tagged('th', head)}</tr></thead><tbody>{rows}</tbody></table>"
        f"{_tagged('p', _notes(data))}{_unused_html(data.origin.unused)}</div>"
    )


def _title(data: Table) -> str:
    title = f"Measurements: {len(data)} row{'s' * (len(data) != 1)}"
    if data.draws is None:
        return title
    return f"{title}, {np.sum(data.sampled)} given by up to {data.draws.shape[1]:,} samples"


def _rows(data: Table) -> list[list[str]]:
    rows = [["variable", *KINDS]]
    rows += [[name, *map(str, count.values())] for name, count in counts(data).items()]
    used = [data.origin.columns.get(name, "") for name in data.names]
    if any(used):
        rows = [[*row, last] for row, last in zip(rows, ["columns", *used], strict=True)]
    return rows


def _tagged(tag: str, cells: list[str]) -> str:
    return "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)


def printable(text: str) -> str:
    """`text` with line breaks and terminal controls spelled out."""
    return text if text.isprintable() else repr(text)[1:-1]


def _countable(data: Table) -> bool:
    held = (data.value, data.lower, data.upper)
    return all(isinstance(a, np.ndarray | jax.Array) and _concrete(a) for a in held)


def _concrete(array: np.ndarray | jax.Array) -> bool:
    return not is_tracer(array) and array.ndim == 2
