"""A small table of names and rounded numbers, as LaTeX, Markdown or plain text."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from copulalik.data.display import printable

_LATEX = {mark: "\\" + mark for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
}
# pdfLaTeX has no Greek letters outside mathematics.
_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho
    varsigma sigma tau upsilon phi chi psi omega"""
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_LATEX |= {chr(k): f"$\\{name}$" for k, name in enumerate(_GREEK.split(), 0x3B1) if name != "-"}
_LATEX |= {mark: f"$\\{name}$" for mark, name in zip("ΓΔΘΛΞΠΣΦΨΩ", _CAPITALS.split(), strict=True)}
_LATEX |= {"\N{MINUS SIGN}": "$-$", "\N{SUN}": r"$\odot$", "≤": r"$\leq$", "≥": r"$\geq$"}


class Cell(NamedTuple):
    """One entry as plain text and as LaTeX. Markdown escapes the first, unless it is `raw`."""

    text: str
    latex: str
    raw: bool = False


def words(text: str) -> Cell:
    """Text that stays text."""
    latex = re.sub(
        r"(?<=[-!?`'])(?=[-`'])", "{}", "".join(_LATEX.get(c, c) for c in printable(text))
    )
    # After the line break of the row before, [ or * would be read as its argument.
    return Cell(printable(text), "{}" * latex.lstrip().startswith(("[", "*")) + latex)


def plain(value: float, spec: str) -> Cell:
    """A number in one of Python's formats."""
    text = re.sub(r"\.(?!\d)", "", format(value, spec))
    if not math.isfinite(value):
        return words(text)
    return Cell(text, "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text) + "$")


def with_errors(value: float, minus: float, plus: float, digits: int) -> Cell:
    """Rounded to `digits` of the smaller error, with ± if the two then agree."""
    if not (0 < min(minus, plus) <= max(minus, plus) < math.inf):
        low, high = (plain(end, f".{digits + 1}g") for end in (value - minus, value + plus))
        return Cell(f"{low.text} to {high.text}", f"{low.latex} to {high.latex}")
    rounded = f"{min(minus, plus):.{digits - 1}e}"  # 0.0996 becomes 0.10, and gains no digit
    last = int(rounded.partition("e")[2]) - digits + 1
    first = math.floor(math.log10(max(abs(value), minus, plus)))
    power = first if first > 5 or first < -3 or last > 2 else 0
    number, below, above = (
        f"{round(x / 10.0**power, power - last) + 0.0:.{max(power - last, 0)}f}"
        for x in (value, minus, plus)
    )
    text, latex = f"{number} (+{above}, -{below})", f"{number}^{{+{above}}}_{{-{below}}}"
    if below == above:
        text, latex = f"{number} ± {above}", rf"{number} \pm {above}"
    if power:
        text, latex = f"({text})e{power}", rf"({latex}) \times 10^{{{power}}}"
    return Cell(text, f"${latex}$")


def bound(sign: str, value: float, error: float, digits: int) -> Cell:
    """An upper or a lower bound, to `digits` of its distance from the edge."""
    more = max(math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error)), 0)
    cell = plain(value, f"#.{digits + more}g")
    return Cell(f"{sign} {cell.text}", f"${sign} {cell.latex[1:]}")


class PaperTable:
    """A table for a paper. `print` gives its LaTeX, and a notebook shows it as Markdown.

    Attributes:
        head, blocks: the headings, and the rows in blocks that rules divide.
        notes: remarks, which LaTeX holds as comments, for the caption.
    """

    def __init__(
        self, head: Sequence[Cell], blocks: Sequence[Sequence[Sequence[Cell]]], notes: Sequence[str]
    ) -> None:
        self.head, self.blocks, self.notes = head, [own for own in blocks if own], tuple(notes)

    def to_latex(self) -> str:
        """A `tabular` that needs no package."""
        lines = [f"% {printable(note)}" for note in self.notes]
        lines += [rf"\begin{{tabular}}{{l{'c' * (len(self.head) - 1)}}}", r"\hline"]
        for block in ([self.head], *self.blocks):
            lines += [" & ".join(cell.latex for cell in row) + r" \\" for row in block] + [
                r"\hline"
            ]
        return "\n".join([*lines, r"\end{tabular}", ""])

    def to_markdown(self) -> str:
        """A table as GitHub and notebooks read it."""

        def escaped(cell: Cell) -> str:
            return re.sub(r"(\|)" if cell.raw else r"([\\`*_\[\]<>|$&~#])", r"\\\1", cell.text)

        head, *rows = (f"| {' | '.join(map(escaped, row))} |" for row in self._rows())
        rule = "| :-- |" + " --: |" * (len(self.head) - 1)
        notes = ["", " ".join(escaped(words(note)) for note in self.notes)] * bool(self.notes)
        return "\n".join([head, rule, *rows, *notes, ""])

    def _rows(self) -> list[Sequence[Cell]]:
        return [self.head, *(row for block in self.blocks for row in block)]

    def _aligned(self) -> list[str]:
        rows = [[cell.text for cell in row] for row in self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        ]

    def _repr_markdown_(self) -> str:
        return self.to_markdown()

    def __repr__(self) -> str:
        return self.to_latex()
