"""What a reweighted fit keeps of its importance weights."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, repr=False, eq=False)
class Reweighting:
    """The importance weights behind a reweighted `Fit`.

    Attributes:
        draws: name -> (chains, draws, ...), as they were sampled.
        log_weights: (chains, draws), the raw ones.
        weights: the same after Pareto smoothing, with a sum of 1.
        ess: their effective size, 1 / Σ weights².
        k_hat: the shape of their tail. Above 0.7 they cannot be trusted.
    """

    draws: dict[str, np.ndarray]
    log_weights: np.ndarray
    weights: np.ndarray
    ess: float
    k_hat: float

    def __repr__(self) -> str:
        return f"{self.ess:.0f} effective weights of {self.weights.size}, k-hat {self.k_hat:.2f}"
