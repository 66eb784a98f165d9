"""LEO-Py's `Convolution`.

It takes any SciPy distribution and any NumPy function, which JAX cannot trace, so it integrates on
the host. `Likelihood` does not compute with it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.stats
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri
from scipy.stats import rv_continuous

from copulalik.compat.leopy.integrate import fixed_quad
from copulalik.compat.leopy.stats import Parameter, Parameters, RandomState, Size

# Normal scores whose quantiles end the panels. Beyond 37 a probability underflows.
SCORES = np.union1d(np.arange(-8, 8.1, 0.5), np.arange(-37, 38, 2))
NODES = 12


class Convolution(rv_continuous):
    """A true value from `p_Y` plus an error from `p_XY`, as a SciPy distribution.

    Its shapes are those of `p_XY`, those of `p_Y`, and then `scale_xy`, `loc_y` and `scale_y`.
    `copulalik.Convolved` is the same distribution in JAX, with gradients.

    Args:
        p_XY, p_Y: SciPy distributions that are not frozen.
        atol, rtol, eps, n_iter, maxiter, cdf_maxiter, log_mode, verbosity: accepted and not needed.
        **kwargs: for `scipy.stats.rv_continuous`.
    """

    def __init__(
        self,
        p_XY: rv_continuous,
        p_Y: rv_continuous,
        atol: float = 1e-5,
        rtol: float = 1e-5,
        eps: float = 1e-5,
        n_iter: int = 8,
        maxiter: int = 7,
        cdf_maxiter: int = 100,
        log_mode: bool = True,
        verbosity: int = 0,
        **kwargs: object,
    ) -> None:
        if not (isinstance(p_XY, rv_continuous) and isinstance(p_Y, rv_continuous)):
            raise TypeError("p_XY and p_Y must be unfrozen distributions, like scipy.stats.norm.")
        self.p_XY, self.p_Y = p_XY, p_Y
        shapes = [
            f"{shape}_{suffix}"
            for family, suffix in ((p_XY, "xy"), (p_Y, "y"))
            for shape in (family.shapes or "").replace(",", " ").split()
        ]
        kwargs["shapes"] = ", ".join([*shapes, "scale_xy", "loc_y", "scale_y"])
        kwargs["name"] = (
            "norm" if type(p_XY) is type(p_Y) is type(scipy.stats.norm) else "composite"
        )
        super().__init__(**kwargs)

    def mom(
        self, g: Callable[[np.ndarray], ArrayLike], x: ArrayLike, *args: Parameter
    ) -> np.ndarray:
        """The density at `x`, times the mean there of g(the true value's normal score).

        Args:
            g: a function of an array of normal scores.
            x: measured values.
            *args: the shapes.
        """
        return self._integral("pdf", x, args, g)

    def _updated_ctor_param(self) -> dict[str, object]:
        return super()._updated_ctor_param() | {"p_XY": self.p_XY, "p_Y": self.p_Y}

    def _split(self, args: Parameters) -> tuple[Parameters, Parameters]:
        """The shapes, loc and scale of the error, and those of the true value."""
        count = self.p_XY.numargs
        return (*args[:count], 0.0, args[-3]), (*args[count:-3], *args[-2:])

    def _argcheck(self, *args: Parameter) -> np.ndarray:
        error, true = self._split(args)
        with np.errstate(invalid="ignore"):  # SciPy's support is NaN for bad parameters
            return ~np.isnan(self.p_XY.support(*error)[0] + self.p_Y.support(*true)[0])

    def _integral(
        self,
        method: str,
        x: ArrayLike,
        args: Parameters,
        g: Callable[[np.ndarray], ArrayLike] = np.ones_like,
    ) -> np.ndarray:
        """The mean, over the true value's score z, of g(z) and the error's pdf, cdf or sf."""

        def at(x: float, *args: float) -> float:
            error, true = self._split(args)

            def integrand(z: np.ndarray) -> np.ndarray:
                kernel = getattr(self.p_XY, method)(x - _quantile(self.p_Y, z, true), *error)
                # Rounding can put a node of a vanishing panel on a pole of the error's density.
                return np.where(np.isinf(kernel), 0.0, kernel) * scipy.stats.norm.pdf(z) * g(z)

            # Panels follow both distributions, so that the narrower one is resolved. Even steps
            # between the true quantiles find the gaps between modes, where the score stands still.
            bulk = _quantile(self.p_Y, SCORES[np.abs(SCORES) <= 4], true)
            steps = np.linspace(bulk[:-1], bulk[1:], 6)[1:-1]
            marks = np.append(x - _quantile(self.p_XY, SCORES, error), steps)
            below, above = self.p_Y.cdf(marks, *true), self.p_Y.sf(marks, *true)
            scores = np.where(below < above, ndtri(below), -ndtri(above))
            ends = np.union1d(SCORES, scores[np.abs(scores) < SCORES[-1]])
            return fixed_quad(integrand, ends[:-1], ends[1:], n=NODES)[0].sum()

        with np.errstate(over="ignore", divide="ignore"):
            return np.vectorize(at, [float])(x, *args)

    def _at(self, method: str, x: ArrayLike, args: Parameters) -> np.ndarray:
        if self.name == "norm":  # a user renames it to try the quadrature
            return getattr(scipy.stats.norm, method)(x, args[1], np.hypot(args[0], args[2]))
        if method in ("ppf", "isf"):
            return np.vectorize(partial(self._invert, method), [float])(x, *args)
        return self._integral(method, x, args)

    def _invert(self, method: str, share: float, *args: float) -> float:
        error, true = self._split(args)
        # P(sum < a + b) is at most P(true < a) + P(error < b), which brackets the quantile.
        z = ndtri(min(share, 1 - share) / 4) * np.array([1, -1])
        low, high = _quantile(self.p_XY, z, error) + _quantile(self.p_Y, z, true)
        tail = "cdf" if method == "ppf" else "sf"
        tolerance = 1e-12 * min(args[-3], args[-1])
        return brentq(
            lambda x: self._at(tail, x, args) - share, low, high, (), tolerance, 1e-12, 500
        )

    def _pdf(self, x: ArrayLike, *args: Parameter) -> np.ndarray:
        return self._at("pdf", x, args)

    def _cdf(self, x: ArrayLike, *args: Parameter) -> np.ndarray:
        return np.minimum(self._at("cdf", x, args), 1.0)

    def _sf(self, x: ArrayLike, *args: Parameter) -> np.ndarray:
        return np.minimum(self._at("sf", x, args), 1.0)

    def _ppf(self, q: ArrayLike, *args: Parameter) -> np.ndarray:
        return self._at("ppf", q, args)

    def _isf(self, q: ArrayLike, *args: Parameter) -> np.ndarray:
        return self._at("isf", q, args)

    def _rvs(
        self, *args: Parameter, size: Size = None, random_state: RandomState = None
    ) -> np.ndarray:
        error, true = self._split(args)
        # A frozen mixture returns its values alone, whatever `set_return_index` was told.
        first, second = self.p_XY(*error), self.p_Y(*true)
        return first.rvs(size, random_state) + second.rvs(size, random_state)

    def _stats(self, *args: Parameter) -> tuple[np.ndarray, np.ndarray, None, None]:
        error, true = self._split(args)
        first, second = self.p_XY.stats(*error), self.p_Y.stats(*true)
        return first[0] + second[0], first[1] + second[1], None, None


def _quantile(family: rv_continuous, z: np.ndarray, args: Parameters) -> np.ndarray:
    """The values with normal scores `z`, each found from its nearer tail."""
    tails = [lambda z: family.ppf(ndtr(z), *args), lambda z: family.isf(ndtr(-z), *args)]
    return np.piecewise(z, [z < 0], tails)
