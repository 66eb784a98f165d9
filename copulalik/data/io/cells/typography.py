"""Bring the ways of typesetting a number, in Unicode, LaTeX or journals' ASCII, to one spelling."""

import re
from collections.abc import Callable

# Not Unicode normalisation, which would turn 10² into 102.
_PLAIN = str.maketrans("−–‐‑－＋．＜＞％⩽⩾≦≧\xa0\u2009\u202f", "-----+.<>%≤≥≤≥   ", "$\u200b\ufeff")
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_LOWERED = str.maketrans(_RAISED, "0123456789+-")
_ORDINARY = re.compile(r"[-+<>.,\de]*")
_GROUPED = r"(?<![\d.,])(?:[1-9]\d{0,2}(?:[ '’]\d{3})+(?!\d)|\d+[.,](?:\d{3} )+\d{1,3}(?![\d.,]))"
_TIMES = r"\s*(?:[x×*·⋅]|\\times|\\cdot)\s*"
_REWRITES: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    (r"\\phantom\{[^{}]*\}|\\ph[nds]\b|\\!|\\left|\\right|\{\}", ""),
    (r"\\[,;: ]|(?<=.)~", " "),
    (r"\\%", "%"),
    (r"\{([,.])\}", r"\1"),
    (r"\\pm|&plusmn;|\+\s*or\s*-|\+\s*/\s*-|\+-", "±"),
    (r"\\(?:leq?(?:slant)?|lesssim|la)(?![a-z])|<or=", "≤"),
    (r"\\(?:geq?(?:slant)?|gtrsim|ga)(?![a-z])|>or=", "≥"),
    (r"\\lt(?![a-z])|\\textless", "<"),
    (r"\\gt(?![a-z])|\\textgreater", ">"),
    (_GROUPED, lambda match: re.sub(r"[ '’]", "", match[0])),
    # A lone 10² may be 10 with a footnote.
    (
        rf"({_TIMES}10|10(?=[⁺⁻]))([{_RAISED}]+)",
        lambda match: f"{match[1]}^{match[2].translate(_LOWERED)}",
    ),
    (r"10(?:\^|\*\*)\s*(?:\{\s*([-+]?\d+)\s*\}|\(([-+]?\d+)\)|([-+]?\d+)\^?)", r"10^\1\2\3"),
    (rf"(?<=[\d.)}}]){_TIMES}10\^(?=[-+]?\d+(?![\d.,]|\s*_))", "e"),
    (r"(?<![\d.,])10\^(?=[-+]?\d+(?![\d.,]|\s*_))", "1e"),
]
_SPELLINGS = [(re.compile(pattern), replacement) for pattern, replacement in _REWRITES]
_TAG = r"(?:[a-zA-Z*†‡§¶]{1,3}(?:,\s*[a-z])*|\\(?:d?dagger|d?dag|ast|star))"
_MARK = re.compile(
    rf"(?<=[\d)}}%$.])\s*(?:[*†‡§¶:?ᵃᵇᶜᵈᵉᶠᵍʰ]+|(?<!10)[¹²³⁴⁵⁶⁷⁸⁹]|\[(?:[a-z]|\d{{1,2}})\]|\([a-z]\)"
    rf"|\$?\^(?:\{{(?:\\rm\s*)?{_TAG}\}}|{_TAG}\^?)\$?|(?<=[\d)])[a-h]"
    r"|\\(?:tablenotemark|tablefootmark|textsuperscript|tnote)\{[^{}]*\})\s*(?=$|±|\+/?-|\$?\\pm)"
)
_LETTERED = re.compile(r"\d[a-h]$")


def plain(text: str) -> str:
    """Lower case, with typographic signs and spaces replaced by those of a keyboard."""
    if not text.isascii() or "$" in text:
        text = text.translate(_PLAIN)
    return text.strip().lower()


def spelled(text: str) -> str:
    """`plain`, with ± for every such sign, e for every power of ten, and digits not grouped."""
    text = plain(text)
    if _ORDINARY.fullmatch(text.replace("±", "")) and "+-" not in text:
        return text
    if re.search(r"\d", text):
        for pattern, replacement in _SPELLINGS:
            text = pattern.sub(replacement, text)
    return text.strip()


def without_mark(text: str) -> str:
    """The cell without a footnote mark after its value or its error."""
    return _MARK.sub("", text)


def ends_in_letter(text: str) -> bool:
    """Whether the cell is like 12a: a footnote among numbers, but else a name or a unit."""
    return _LETTERED.search(text) is not None
