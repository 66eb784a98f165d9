import numpy as np
import pytest

import copulalik as cl
from copulalik.inference.result.diagnostics import posterior_fit
from copulalik.inference.result.paper_table import with_errors, words


def point(**pairs):
    params, stderr = ({name: np.asarray(pair[k]) for name, pair in pairs.items()} for k in range(2))
    return cl.Fit(inference="mle", params=params, stderr=stderr, log_likelihood=0.0, converged=True)


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        ((5.5501, 0.2137, 0.2137), r"5.55 \pm 0.21"),
        ((1.23456, 0.0996, 0.0996), r"1.23 \pm 0.10"),
        ((-0.0004, 0.12, 0.12), r"0.00 \pm 0.12"),
        ((14040.8, 1234, 1234), r"14000 \pm 1200"),
        ((0.518, 0.031, 0.0346), "0.518^{+0.035}_{-0.031}"),
        ((3.21e-11, 4.5e-13, 4.5e-13), r"(3.210 \pm 0.045) \times 10^{-11}"),
    ],
)
def test_digits_follow_the_error(numbers, expected):
    assert with_errors(*numbers, 2).latex == f"${expected}$"


def test_names_stay_text():
    found = cl.table({"a_b & 5%": point(**{"x|$y": (1.0, 0.1)})})
    assert r" & a\_b \& 5\% \\" in found.to_latex() and r"x\textbar{}\$y &" in str(found)
    assert r"| x\|\$y | 1.00 ± 0.10 |" in found.to_markdown()
    assert words(r"[Fe/H] \input{σ}~^").latex == (
        r"{}[Fe/H] \textbackslash{}input\{$\sigma$\}\textasciitilde{}\textasciicircum{}"
    )
    assert "\n" not in words("two\nlines").latex


def test_fits_stand_side_by_side():
    first = point(slope=(2.0, 0.1), scatter=(0.5, 0.0)).replace(converged=False, warnings=("a\nb",))
    draws = np.random.default_rng(0).lognormal(size=(4, 5000))
    second = posterior_fit({"slope": draws}, inference="nuts", log_likelihood=0.0)
    text = cl.table({"a": first, "b": second}, symbols={"slope": r"$\beta$"}, digits=1).to_latex()
    assert r"$\beta$ & $2.0 \pm 0.1$ & $1.0^{+1.7}_{-0.6}$" in text
    assert r"scatter & $0.5$ (fixed) &  \\" in text and "converged & no & yes" in text
    assert all(line.startswith("%") for line in text.partition(r"\begin")[0].splitlines())
    assert r"$2.00 \pm 0.20$" in first.to_latex("slope", level=0.9545)
    with pytest.raises(ValueError, match="No fit has 'tilt'"):
        first.to_markdown("tilt")
