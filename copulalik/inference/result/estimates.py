"""The numbers that a fit reports, apart from the model that gave them."""

import math
from dataclasses import dataclass, field

import numpy as np

from copulalik.inference.planning.report import PlanReport

# The names along every axis of their length, or a tuple of them with one for each axis.
Labels = tuple[str, ...] | tuple[tuple[str, ...], ...]

_INFERENCE = {
    "mle": "Maximum likelihood",
    "map": "Maximum a posteriori",
    "nuts": "NUTS",
    "abc": "Rejection ABC",
    "gibbs": "Gibbs sampling",
    "em": "Expectation maximisation",
    "penalised": "Penalised maximum likelihood",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Estimates:
    """All that summaries and exported tables show. `Fit` adds the model, and documents the fields.

    A scalar parameter is held as a NumPy scalar.
    """

    inference: str
    params: dict[str, np.ndarray]
    stderr: dict[str, np.ndarray]
    log_likelihood: float
    converged: bool
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    n_parameters: int | None = None
    n_rows: int | None = None
    draws: dict[str, np.ndarray] = field(default_factory=dict)
    r_hat: dict[str, np.ndarray] = field(default_factory=dict)
    ess: dict[str, np.ndarray] = field(default_factory=dict)
    divergences: int | None = None
    diverging: np.ndarray | None = None
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    accuracy_shift: float | None = None
    title: str = ""
    labels: dict[str, Labels] = field(default_factory=dict)
    errors: str | None = None
    basis: dict[str, str] = field(default_factory=dict)
    plan: PlanReport | None = None
    bias: float | None = None

    @property
    def method(self) -> str | None:
        """How the likelihood was computed, which only a model can tell."""
        return None

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, 2k − 2 log L. None unless the likelihood was maximised."""
        return self._penalised(2.0)

    @property
    def bic(self) -> float | None:
        """Schwarz's criterion, k log n − 2 log L, where n counts the rows that hold data."""
        return self._penalised(math.log(self.n_rows)) if self.n_rows else None

    def _penalised(self, cost: float) -> float | None:
        if self.inference not in ("mle", "em") or self.n_parameters is None:
            return None
        return cost * self.n_parameters - 2 * self.log_likelihood

    def _ticks(self, name: str) -> list[tuple[str, ...] | None]:
        """The names along each axis of a parameter, where it has any."""
        labels = self.labels.get(name, ())
        shape = self.draws[name].shape[2:] if name in self.draws else np.shape(self.params[name])
        if labels and not isinstance(labels[0], str):
            return list(labels)  # type: ignore[arg-type]
        return [labels if size == len(labels) else None for size in shape]  # type: ignore[misc]

    def _shown(self) -> list[str]:
        """The parameters that summaries list and plots show unasked."""
        return list(self.params)

    def _tabulated(self) -> list[str]:
        """The parameters that have rows in a DataFrame or a CSV file."""
        return list(self.params)

    def _inference_in_words(self) -> str:
        return _INFERENCE.get(self.inference, self.inference)
