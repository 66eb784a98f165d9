"""LEO-Py's mixtures, as SciPy distributions that `Likelihood` also understands.

| name | shapes | parts |
|---|---|---|
| `zi_gamma` | a, s, z | gamma of shape a, and a share z of a half-normal of width s |
| `gamma_lognorm` | a, A, S, Z | gamma, and a share Z of a lognormal of shape A and median S |
| `gamma_gamma` | a, A, S, Z | gamma, and a share Z of a gamma of shape A and scale S |
| `zi_gamma_lognorm`, `zi_gamma_gamma` | a, s, z, A, S, Z | `zi_gamma`, and the same share Z |
"""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.stats
from numpy.typing import ArrayLike
from scipy.special import expit as inv_logit
from scipy.special import logit, logsumexp

from copulalik.compat.leopy.misc import AccuracyWarning

__all__ = [
    "find_cdf_limits",
    "gamma_gamma",
    "gamma_lognorm",
    "inv_logit",
    "logit",
    "nearest_psd",
    "zi_gamma",
    "zi_gamma_gamma",
    "zi_gamma_lognorm",
]


Parameter = float | np.ndarray  # a shape, loc or scale, as SciPy hands it to a family's methods
Parameters = tuple[Parameter, ...]
Size = int | tuple[int, ...] | None
Generator = np.random.RandomState | np.random.Generator
RandomState = int | Generator | None


class Part(NamedTuple):
    """One component of a mixture: a SciPy family, by name, that starts at 0."""

    share: Parameter
    family: str
    shapes: Parameters
    scale: Parameter


class Mixed(scipy.stats.rv_continuous):
    """A mixture on the positive numbers. `parts` gives its components from its shapes."""

    parts: Callable[..., list[Part]]
    shapes: str

    def __init__(self, *args: object, index: bool = False, **kwargs: object) -> None:
        super().__init__(*args, **{**kwargs, "a": 0.0, "shapes": type(self).shapes})
        self.set_return_index(index)

    def set_return_index(self, flag: bool) -> None:
        """Whether `rvs` also says where its draws came from."""
        self._return_index = flag

    def rvs(
        self, *args: ArrayLike, random_state: RandomState = None, **kwds: ArrayLike
    ) -> np.ndarray:
        """Random draws. After `set_return_index(True)`, stacked on a row of 0 or 1 for z and for Z.

        The two rows are independent. Where both hold 1, the draw is from the part with share Z.
        """
        if not self._return_index:
            return super().rvs(*args, random_state=random_state, **kwds)
        shapes, loc, scale, size = self._parse_args_rvs(*args, **kwds)
        if not np.all(self._argcheck(*shapes) & (scale >= 0)):
            raise ValueError("Shapes and scale must be positive, and z and Z between 0 and 1.")
        rng = self.random_state if random_state is None else random_state
        rng = np.random.RandomState(rng) if isinstance(rng, int | np.integer) else rng
        named = dict(zip(self.shapes.split(", "), shapes, strict=True))
        flags = {n: 1.0 * (rng.uniform(size=size) < named[n]) for n in "zZ" if n in named}
        # With shares of 0 and 1, each draw comes from the part that its flags name.
        draws = self._rvs(*(named | flags).values(), size=size, random_state=rng)
        return np.array([loc + scale * draws, *flags.values()])

    def prob_component(self, x: ArrayLike, *args: ArrayLike, **kwds: ArrayLike) -> np.ndarray:
        """(parts, N): the chance that each `x` came from each part. NaN outside the support."""
        shapes, loc, scale = self._parse_args(*args, **kwds)
        shares, terms = self._each("logpdf", (np.asarray(x) - loc) / scale, shapes)
        with np.errstate(divide="ignore", invalid="ignore"):
            terms = np.log(shares) + terms
            return np.exp(terms - logsumexp(terms, 0))

    def rvs_component(self, x: ArrayLike, *args: ArrayLike, **kwds: ArrayLike) -> np.ndarray:
        """A part for each `x`, drawn from `prob_component`, or -1 where that is NaN."""
        reached = self.prob_component(x, *args, **kwds).cumsum(0)
        chosen = (reached[:-1] <= self.random_state.uniform(size=reached.shape[1:])).sum(0)
        return np.where(np.isnan(reached[-1]), -1, chosen)

    def _each(self, method: str, at: ArrayLike, shapes: Parameters) -> list[np.ndarray]:
        """The parts' shares, and what a method gives for each, along a new first axis."""
        parts = self.parts(*shapes)
        found = [getattr(_scipy(p), method)(at, *p.shapes, scale=p.scale) for p in parts]
        return np.split(np.array(np.broadcast_arrays(*(p.share for p in parts), *found)), 2)

    def _mean_of(self, method: str, at: ArrayLike, shapes: Parameters) -> np.ndarray:
        shares, terms = self._each(method, at, shapes)
        return (shares * np.where(shares > 0, terms, 0.0)).sum(0)

    def _argcheck(self, *shapes: Parameter) -> np.ndarray:
        valid = np.array(True)
        for name, value in zip(self.shapes.split(", "), shapes, strict=True):
            valid = valid & ((value >= 0) & (value <= 1) if name in "zZ" else value > 0)
        return valid

    def _pdf(self, x: np.ndarray, *shapes: Parameter) -> np.ndarray:
        return self._mean_of("pdf", x, shapes)

    def _logpdf(self, x: np.ndarray, *shapes: Parameter) -> np.ndarray:
        shares, terms = self._each("logpdf", x, shapes)
        return logsumexp(terms, 0, shares)

    def _cdf(self, x: np.ndarray, *shapes: Parameter) -> np.ndarray:
        return self._mean_of("cdf", x, shapes)

    def _sf(self, x: np.ndarray, *shapes: Parameter) -> np.ndarray:
        return self._mean_of("sf", x, shapes)

    def _munp(self, n: int, *shapes: Parameter) -> np.ndarray:
        return self._mean_of("moment", n, shapes)

    def _ppf(self, q: np.ndarray, *shapes: Parameter) -> np.ndarray:
        ends = self._each("ppf", q, shapes)[1]  # the quantile lies between those of the parts
        return _crossing(lambda x: self._cdf(x, *shapes) >= q, ends.min(0), ends.max(0))[1]

    def _isf(self, q: np.ndarray, *shapes: Parameter) -> np.ndarray:
        ends = self._each("isf", q, shapes)[1]
        return _crossing(lambda x: self._sf(x, *shapes) <= q, ends.min(0), ends.max(0))[1]

    def _rvs(
        self, *shapes: Parameter, size: tuple[int, ...], random_state: Generator
    ) -> np.ndarray:
        pick, quantile = random_state.uniform(size=(2, *size))
        shares, draws = self._each("ppf", quantile, shapes)
        chosen = (shares.cumsum(0)[:-1] <= pick).sum(0)
        return np.take_along_axis(draws, np.asarray(chosen)[None], 0)[0]


def _crossing(
    reached: Callable[[np.ndarray], np.ndarray], low: ArrayLike, high: ArrayLike, steps: int = 64
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers on either side of where `reached` turns true: neighbours, after 64 steps."""

    def ordered(bits: np.ndarray) -> np.ndarray:
        # Floats sort like their bits once the negative ones are reversed. This undoes itself.
        return np.where(bits < 0, bits ^ np.iinfo(np.int64).max, bits)

    below, above = (ordered(np.asarray(end, float).view(np.int64)) for end in (low, high))
    for _ in range(steps):
        middle = (below >> 1) + (above >> 1) + (below & above & 1)
        with np.errstate(all="ignore"):
            past = reached(ordered(middle).view(float))
        below, above = np.where(past, below, middle), np.where(past, middle, above)
    return ordered(below).view(float), ordered(above).view(float)


def find_cdf_limits(
    q: float,
    f: Callable[..., np.ndarray],
    a: float,
    b: float,
    args: Sequence[ArrayLike] = (),
    exponent: float = 1.0,
    maxiter: int = 100,
    return_iterations: bool = False,
) -> tuple[np.ndarray | int, ...]:
    """The closest limits within (a, b) at which the cdf `f(x, *args)` is <= q and >= 1 - q.

    Args:
        q: the probability in each tail.
        f, args: the cdf, and its shapes, which may be arrays.
        a, b: the ends of the support.
        exponent: accepted and not needed.
        maxiter: the most bisections; 64 reach neighbouring floats.
        return_iterations: also give the steps taken for each limit.
    """
    shapes, steps = [np.asarray(shape) for shape in args], min(maxiter, 64)
    start = np.full(np.broadcast_shapes((1,), *(shape.shape for shape in shapes)), float(a))
    lower = _crossing(lambda x: f(x, *shapes) > q, start, b, steps)[0]
    upper = _crossing(lambda x: f(x, *shapes) >= 1 - q, start, b, steps)[1]
    if not (np.isfinite(lower) & np.isfinite(upper)).all():
        message = f"No finite limit was found in {steps} steps. f must rise from 0 to 1."
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return (lower, upper, steps, steps) if return_iterations else (lower, upper)


def nearest_psd(A: ArrayLike) -> np.ndarray:
    """The symmetric positive semidefinite matrix closest to `A` in the Frobenius norm.

    Args:
        A: a square matrix.
    """
    symmetric = np.add(A, np.transpose(A)) / 2
    return (symmetric + scipy.linalg.polar(symmetric)[1]) / 2


def _scipy(part: Part) -> scipy.stats.rv_continuous:
    return getattr(scipy.stats, part.family)


def _mixed(name: str, zeros: bool, outliers: str | None) -> Mixed:
    def parts(a: Parameter, *rest: Parameter) -> list[Part]:
        found = [Part(1 - rest[1] if zeros else 1.0, "gamma", (a,), 1.0)]
        found += [Part(rest[1], "halfnorm", (), rest[0])] if zeros else []
        if outliers is None:
            return found
        shape, scale, share = rest[-3:]
        found = [part._replace(share=part.share * (1 - share)) for part in found]
        return [*found, Part(share, outliers, (shape,), scale)]

    # SciPy copies a distribution by calling its class, so the parts belong to the class.
    shapes = "a" + ", s, z" * zeros + ", A, S, Z" * (outliers is not None)
    members = {"parts": staticmethod(parts), "shapes": shapes, "__module__": __name__}
    kind = type(f"{name}_gen", (Mixed,), members)
    globals()[kind.__name__] = kind  # where pickle looks for it
    return kind(name=name)


zi_gamma = _mixed("zi_gamma", True, None)
gamma_lognorm = _mixed("gamma_lognorm", False, "lognorm")
gamma_gamma = _mixed("gamma_gamma", False, "gamma")
zi_gamma_lognorm = _mixed("zi_gamma_lognorm", True, "lognorm")
zi_gamma_gamma = _mixed("zi_gamma_gamma", True, "gamma")
