"""The highest likelihood at each value of one parameter, and the intervals that it gives."""

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from copulalik.data.display import printable
from copulalik.inference.result.summary import central_shares

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOUBLINGS = 24


class Profile:
    """The result of `Fit.profile`. Each value asked for maximises over the other parameters.

    Args:
        name, estimate: the parameter or entry, and its value at the maximum. Both are attributes.
        step: about one standard error.
        at: from a value, the nearest that the model allows, and the deviance there.
    """

    _plot: ClassVar[Callable[..., "Figure"]]  # from the package's `__init__`, as for `Fit`

    def __init__(
        self, name: str, estimate: float, step: float, at: Callable[[float], tuple[float, float]]
    ) -> None:
        self.name, self.estimate, self._step, self._at = name, estimate, step, at

    def deviance(self, values: ArrayLike) -> np.ndarray:
        """Twice the fall in log likelihood from its maximum; infinite where the model has none.

        Args:
            values: of the parameter: one, or many.
        """
        given = np.asarray(values, float)
        found = np.full(given.size, np.inf)
        for k in np.argsort(np.abs(given.ravel() - self.estimate)):
            reached, deviance = self._at(value := given.flat[k])
            found[k] = deviance if self._is(reached, value) else np.inf
        return found.reshape(given.shape)[()]

    def interval(self, level: float = 0.68) -> tuple[float, float]:
        """The values whose deviance is below the quantile of χ² with one degree of freedom.

        An end may be the edge of the parameter's range, such as a scatter of 0, or infinite.

        Args:
            level: the probability of that quantile.
        """
        height = ndtri(central_shares(level)[2])
        return self._end(-1, height), self._end(1, height)

    def plot(self, **options: object) -> "Figure":
        """The deviance against the parameter.

        Args:
            **options: those of `plots.profile`.
        """
        return self._plot(**options)

    def _is(self, reached: float, value: float) -> bool:
        return abs(reached - value) <= 1e-6 * self._step

    def _end(self, sign: int, height: float) -> float:
        from scipy.optimize import brentq  # slow to import

        def excess(value: float) -> float:
            return min(np.sqrt(self._at(value)[1]), 1e3) - height

        inside = self.estimate
        for k in range(_DOUBLINGS):
            reached, deviance = self._at(value := self.estimate + sign * height * self._step * 2**k)
            if deviance > height**2:
                return float(brentq(excess, inside, reached, xtol=1e-7 * self._step, rtol=1e-9))
            if not self._is(reached, value):  # the edge, which the search nears but never meets
                return float(np.round(reached, 5 - int(np.floor(np.log10(self._step)))) + 0.0)
            inside = value
        return sign * np.inf

    def __repr__(self) -> str:
        ends = (
            f"{100 * p:g}% from {a:.5g} to {b:.5g}"
            for p in (0.68, 0.95)
            for a, b in [self.interval(p)]
        )
        return (
            f"Profile likelihood of {printable(self.name)}: {self.estimate:.5g}; {', '.join(ends)}"
        )
