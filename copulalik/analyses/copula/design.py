"""What a copula fit holds beside its data."""

from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist

from copulalik.analyses.copula import constraint_options
from copulalik.analyses.copula.correlation_constraints import (
    CorrelationConstraints,
    CorrelationStep,
)
from copulalik.analyses.copula.dependence_options import GAUSSIAN, has_corr
from copulalik.analyses.default_priors import Default
from copulalik.analyses.held_entries import Held
from copulalik.data import Measurements


class CopulaDesign(NamedTuple):
    """All that the model needs beside the data. Dicts are by parameter, as in "x.loc"."""

    layout: list[tuple[str, list[str]]]  # each variable's family and parameters
    defaults: dict[str, Default]
    fixed: dict[str, np.ndarray]
    priors: dict[str, dist.Distribution]
    knowledge: CorrelationConstraints
    correlated: bool
    copula: str = GAUSSIAN
    held: Held = ()  # single entries of "corr" that are fixed

    @property
    def has_corr(self) -> bool:
        """Whether "corr" is among the parameters."""
        return self.knowledge.size > 1 and has_corr(self.copula)

    def site(self, name: str) -> str:
        """A parameter's site. Centres move in any order under a hidden name."""
        return f"_{name.replace('.', ' ')}" if self.defaults[name].kind == "centres" else name

    def step(self, data: Measurements) -> CorrelationStep | None:
        """The M-step for the correlation, if there is one to fit."""
        if not self.has_corr or "corr" in self.fixed:
            return None
        return CorrelationStep(self.knowledge, constraint_options.row_count(data))

    def site_values(self, corr: np.ndarray, precision: np.ndarray) -> dict[str, np.ndarray]:
        """The sites that hold a correlation, given its inverse too."""
        prior = self.priors.get("corr")
        return constraint_options.site_values(self.knowledge, prior, corr, precision)
