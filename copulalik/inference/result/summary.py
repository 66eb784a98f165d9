"""A fit as text and as HTML."""

import html
import math
import textwrap
from collections.abc import Iterator
from itertools import islice

import numpy as np

from copulalik.data.display import printable
from copulalik.inference.result.estimates import Estimates

_MOST_ENTRIES = 45
_ALERT = 'style="border-left:4px solid #d55e00;padding-left:0.6em"'


def central_shares(level: float) -> list[float]:
    """The cumulative probabilities of the median, and of the ends of a central interval."""
    if not 0 < level < 1:
        raise ValueError(f"level is {level}. Give a probability between 0 and 1, such as 0.95.")
    return [0.5, 0.5 - level / 2, 0.5 + level / 2]


def as_text(fit: Estimates) -> str:
    """The heading, the table of parameters, the figures of merit and the warnings."""
    rows, left_out = _table(fit)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]
    remarks = [
        *fit.basis.values(),
        *fit.notes,
        *(f"Warning: {message}" for message in fit.warnings),
    ]
    wrapped = [textwrap.fill(printable(text), 96, subsequent_indent="  ") for text in remarks]
    return "\n".join([*_heading(fit), "", *table, *left_out, "", *_figures(fit), *wrapped])


def as_html(fit: Estimates) -> str:
    """The same for a notebook, with the warnings first."""
    (heads, *rows), left_out = _table(fit)
    first, *rest = map(_html, _heading(fit))
    parts = [f"<p>{'<br>'.join([f'<b>{first}</b>', *rest])}</p>"]
    parts += [f"<p {_ALERT}><b>Warning:</b> {_html(text)}</p>" for text in fit.warnings]
    parts += ["<table><thead><tr>", *(f"<th>{head}</th>" for head in heads), "</tr></thead><tbody>"]
    for label, *cells in rows:
        numbers = "".join(f'<td style="text-align:right">{cell}</td>' for cell in cells)
        parts.append(f'<tr><th style="text-align:left">{_html(label)}</th>{numbers}</tr>')
    closing = "<br>".join(map(_html, [*left_out, *_figures(fit), *fit.basis.values(), *fit.notes]))
    # The classes keep MathJax away from dollar signs in names.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    return "".join([opening, *parts, f"</tbody></table><p>{closing}</p></div>"])


def _html(text: str) -> str:
    return html.escape(printable(text))


def _heading(fit: Estimates) -> list[str]:
    facts = [fit._inference_in_words()]
    if fit.n_rows:
        facts.append(f"{fit.n_rows} rows")
    if fit.method:
        facts.append(f'method "{fit.method}"')
    facts.append("converged" if fit.converged else "NOT CONVERGED")
    return [printable(fit.title)] * bool(fit.title) + [", ".join(facts)]


def _figures(fit: Estimates) -> list[str]:
    lines, figures = [], {"log likelihood": fit.log_likelihood, "AIC": fit.aic, "BIC": fit.bic}
    if fit.draws:
        chains, draws = next(iter(fit.draws.values())).shape[:2]
        divergent = "" if fit.divergences is None else f", {fit.divergences} divergent"
        lines.append(f"{chains} chain{'s' * (chains > 1)} of {draws} draws{divergent}")
        if fit.inference == "abc":  # which never evaluates a likelihood
            return lines
        figures = {"log likelihood at the most probable draw": fit.log_likelihood}
    lines.append(", ".join(f"{name} {x:.3f}" for name, x in figures.items() if x is not None))
    if fit.plan is not None:
        change = fit.accuracy_shift or fit.plan.error
        lines.append(
            f"A finer plan changes the log likelihood by {change:+.1g}, and the result by "
            f"{fit.plan.shift:.1g} standard errors."
        )
    elif fit.accuracy_shift:
        lines.append(f"A finer rule changes the log likelihood by {fit.accuracy_shift:+.1g}.")
    return lines


def entries(fit: Estimates, name: str) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The label and index of each entry worth showing: half of a symmetric matrix, say."""
    value, ticks = np.asarray(fit.params[name]), fit._ticks(name)
    by_category = value.ndim == 3 and bool(ticks[0]) and ticks[0] != ticks[1]
    symmetric = (value.ndim == 2 or by_category) and ticks[-2] == ticks[-1]
    symmetric = symmetric and value.shape[-2] == value.shape[-1] > 1
    symmetric = symmetric and np.allclose(value, value.mT, rtol=1e-6, atol=0, equal_nan=True)
    constant = 0 if name.endswith("_difference") else 1
    unit_diagonal = symmetric and np.allclose(np.diagonal(value, 0, -2, -1), constant, 0, 1e-6)
    for index in np.ndindex(value.shape):
        if symmetric and index[-1] < index[-2] + unit_diagonal:
            continue
        parts = [names[i] if names else str(i) for i, names in zip(index, ticks, strict=True)]
        yield (f"{name}[{', '.join(parts)}]" if index else name), index


def _table(fit: Estimates) -> tuple[list[list[str]], list[str]]:
    """The cells under their headings, and a line for each parameter that is too large to list."""
    heads = ["mean", "sd", "2.5%", "97.5%", "ESS", "R-hat"] if fit.draws else ["estimate", "stderr"]
    rows, left_out = [["", *heads]], []
    for name in fit._shown():
        shown = list(islice(entries(fit, name), _MOST_ENTRIES + 1))
        if len(shown) > _MOST_ENTRIES:
            shape = np.shape(fit.params[name])
            left_out.append(f"{printable(name)} has shape {shape}: see .params.")
            continue
        for label, index in shown:
            cells = _cells(fit, name, index)
            rows.append([printable(label), *cells] + [""] * (len(heads) - len(cells)))
    return rows, left_out


def _cells(fit: Estimates, name: str, index: tuple[int, ...]) -> list[str]:
    value, error = (float(np.asarray(a[name])[index]) for a in (fit.params, fit.stderr))
    if error == 0:
        return [f"{value:.10g}", "fixed"]
    cells = [_rounded(value, error), _rounded(error, error)]
    if name in fit.draws:
        interval = np.quantile(
            np.moveaxis(fit.draws[name], (0, 1), (-2, -1))[index], [0.025, 0.975]
        )
        cells += [_rounded(end, error) for end in interval]
        cells += [f"{np.asarray(fit.ess[name])[index]:.0f}"]
        cells += [f"{np.asarray(fit.r_hat[name])[index]:.3f}"]
    return cells


def _rounded(value: float, error: float) -> str:
    """`value` to the third significant digit of `error`."""
    if not (math.isfinite(value) and math.isfinite(error)):
        return f"{value:.6g}"
    last = math.floor(math.log10(error)) - 2
    if -7 <= last <= 2:
        return f"{value:.{max(-last, 0)}f}"
    first = math.floor(math.log10(abs(value))) if value else last
    return f"{value:.{min(max(first - last, 0), 15)}e}"
