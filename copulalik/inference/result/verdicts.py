"""What a test of a fit gives, and what a measure of influence does."""

import textwrap
from dataclasses import dataclass

import numpy as np

from copulalik.data.display import printable


@dataclass(frozen=True, kw_only=True, repr=False)
class HypothesisTest:
    """The result of `Fit.test` or `Fit.goodness_of_fit`. Print it for a summary.

    Attributes:
        statistic: twice the log likelihood ratio, or the measure of misfit.
        p_value: how often the null hypothesis gives as large a statistic.
        null: how that was found: "chi2", "boundary" or "bootstrap".
        df: how many more parameters the fit has than the null, for a likelihood ratio.
        simulated: the statistics of the mock tables, after a bootstrap.
        title, notes: the summary's first line, and its remarks.
    """

    statistic: float
    p_value: float
    null: str
    df: int | None
    simulated: np.ndarray
    title: str
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        beyond = self.simulated.size and (self.simulated < self.statistic).all()
        figures = f"statistic {self.statistic:.3f}, p {'≤' if beyond else '='} {self.p_value:.3g}"
        lines = map(printable, (self.title, figures, *self.notes))
        return "\n".join(textwrap.fill(line, 96, subsequent_indent="  ") for line in lines)


@dataclass(frozen=True, kw_only=True, repr=False)
class Influence:
    """The result of `Fit.influence`. Print it for the rows that matter most.

    Attributes:
        rows: the rows that hold data, counted from 0. The first row of a group stands for it all.
        change: by parameter, (rows, ...): the estimate without that row, less the fit's.
        largest, entry: each row's largest change in standard errors, and the entry that has it.
    """

    rows: np.ndarray
    change: dict[str, np.ndarray]
    largest: np.ndarray
    entry: tuple[str, ...]

    def __repr__(self) -> str:
        lines = ["Without each row, the largest change in standard errors is"]
        for k in np.argsort(-np.abs(self.largest), kind="stable")[:8]:
            lines.append(
                f"  row {self.rows[k]}: {self.largest[k]:+.2f} in {printable(self.entry[k])}"
            )
        return "\n".join(lines)
