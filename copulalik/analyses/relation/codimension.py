"""Choose how many equations tie the variables together."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from copulalik.analyses.relation.fitting import RelationFit, fit_relation
from copulalik.data import Measurements, read
from copulalik.data.inputs import Source
from copulalik.inference.progress import shown
from copulalik.inference.result.fit import FitWarning

_CLOSE = 6.0  # a difference in BIC below which the evidence is not strong


@dataclass(frozen=True, repr=False, eq=False)
class CodimChoice:
    """A comparison of codimensions. Print it for a table.

    Attributes:
        codim: the one with the lowest BIC.
        fits: the maximum likelihood fit of each.
        warnings: reasons to doubt the choice.
    """

    codim: int
    fits: dict[int, RelationFit]
    warnings: tuple[str, ...] = ()

    @property
    def bic(self) -> dict[int, float]:
        """Schwarz's criterion for each codimension."""
        return {codim: float(fit.bic or np.nan) for codim, fit in self.fits.items()}

    def summary(self) -> str:
        """The comparison as text."""
        lines = ["codim  parameters  log likelihood  BIC - lowest"]
        for codim, fit in self.fits.items():
            excess = self.bic[codim] - self.bic[self.codim]
            lines.append(f"{codim:5}{fit.n_parameters:12}{fit.log_likelihood:16.2f}{excess:14.2f}")
        return "\n".join(lines + [f"Warning: {message}" for message in self.warnings])

    def __repr__(self) -> str:
        return self.summary()


def choose_codim(
    data: "Measurements | Source",
    *,
    along: str = "normal",
    isotropic: bool | None = None,
    **options: Any,
) -> CodimChoice:
    """Compare every codimension by BIC, as proper densities of the same K variables.

    Args:
        data: `Measurements`, or anything that `read` takes.
        along: "normal" or "mixture". Flat likelihoods cannot be compared: their units differ.
        isotropic: whether the scatter is the same in all orthogonal directions. With "normal" it
            has to be, or every codimension would be one and the same multivariate normal. With
            "mixture" the default is a full covariance, and the shape along the relation decides.
        **options: those of `fit_relation`, such as `metric` and `limits`.
    """
    if along == "flat" or (along == "normal" and isotropic is False):
        raise ValueError(
            "Flat likelihoods of different codimension have different units, and normal ones with "
            "a free scatter covariance are all equal. Use along='normal' with isotropic scatter, "
            "or along='mixture'."
        )
    data = data if isinstance(data, Measurements) else read(data)
    isotropic = along == "normal" if isotropic is None else isotropic
    fits = {}
    with warnings.catch_warnings(), shown("Fitting", options.get("progress", True)):
        warnings.simplefilter("ignore", FitWarning)  # a wrong codimension may well fit badly
        for codim in range(1, max(len(data.names), 2)):
            fits[codim] = fit_relation(
                data, codim=codim, along=along, isotropic=isotropic, inference="mle", **options
            )
    bic = np.nan_to_num(list(CodimChoice(1, fits).bic.values()), nan=np.inf)
    best = 1 + int(np.argmin(bic))
    doubts = [f"With codim {best}: {message}" for message in fits[best].warnings]
    if len(bic) > 1 and np.sort(bic)[1] < bic.min() + _CLOSE:
        doubts.append(f"Codim {1 + np.argsort(bic)[1]} fits almost as well as codim {best}.")
    if along == "normal" and fits[1].converged and len(bic) > 1:
        widths = np.sort(np.append(fits[1].params["scatter"], fits[1].params["spread"]))
        if (gap := 1 + int(np.argmax(widths[1:] / widths[:-1]))) > best:
            doubts.append(
                f"The principal widths, {np.array2string(widths, precision=3)}, have their largest "
                f"gap at codim {gap}. If the scatter may differ between directions, prefer that, "
                "or compare with along='mixture'."
            )
    for message in doubts:
        warnings.warn(message, FitWarning, stacklevel=2)
    return CodimChoice(best, fits, tuple(doubts))
