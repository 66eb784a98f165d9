"""Copulas C(u) = ψ(Σ φ(uₖ)), with their densities and the probabilities of boxes.

Write s = Σ φ(uₖ) and gₘ = |dᵐψ/dsᵐ|. Then m points have the density gₘ(s) Π|φ'(uₖ)|, and each
interval takes a difference of that in s (McNeil & Nešlehová 2009). All of it is done in logarithms.
"""

import abc
from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from copulalik.numerics.logspace import as_float, log1mexp, log_add
from copulalik.populations.checks import concrete, entry, first
from copulalik.populations.dependence.base import Dependence, Pair, ScoreCell

ROTATIONS = (0, 90, 180, 270)
MOST_INTERVALS = 12  # a row's work doubles with each
_GAUSS = np.log((1 + np.array([-1, 1]) / np.sqrt(3)) / 2)


class Archimedean(Dependence):
    """One parameter, and every pair of variables alike.

    Args:
        theta: one number, or one for each row.
        rotation: 180 mirrors every variable, which swaps the tails. For a pair, 90 mirrors the
            first and 270 the second, which makes the dependence negative.
    """

    theta: Array = eqx.field(converter=as_float)
    rotation: int = eqx.field(static=True, default=0)

    closed: ClassVar[bool] = True
    independent_at: ClassVar[float]

    def __check_init__(self) -> None:
        if isinstance(self.rotation, bool) or self.rotation not in ROTATIONS:
            raise ValueError(f"rotation is {self.rotation!r}. Give 0, 90, 180 or 270.")
        self.check_size(2)

    def check_size(self, size: int) -> None:
        """Raise if it cannot join this many variables.

        Args:
            size: the number of variables.
        """
        if size > 2 and self.rotation in (90, 270):
            raise ValueError(
                f"A rotation of {self.rotation} is for two variables, but there are {size}. Use 0 "
                "or 180, or StudentT, whose correlations may differ in sign."
            )
        theta, least = concrete(self.theta), self._least(size)
        if theta is not None and (bad := ~(np.isfinite(theta) & (theta >= least))).any():
            raise ValueError(
                f"{entry('theta', first(bad))} is {theta[first(bad)]:g}, but for {size} variables "
                f"{self.name}'s must be finite and at least {least:.3g}. For a pair, rotation=90 "
                "gives a negative dependence."
            )

    @property
    def tau(self) -> Array:
        """Kendall's τ of any two variables."""
        return self._tau(self.theta) * (-1 if self.rotation in (90, 270) else 1)

    @property
    def tail_dependence(self) -> tuple[Array, Array]:
        """The limiting probability that two variables are extreme together: (lower, upper).

        At rotations of 90 and 270 the extremes pair off with their opposites, and both are 0.
        """
        tails = jnp.broadcast_arrays(*self._tails())
        if self.rotation in (90, 270):
            return 0 * tails[0], 0 * tails[1]
        return (tails[1], tails[0]) if self.rotation else (tails[0], tails[1])

    @classmethod
    def from_tau(cls, tau: float, rotation: int = 0) -> Self:
        """The member of the family with this Kendall's τ.

        Args:
            tau: one number, which must not be traced.
            rotation: as in the constructor.
        """
        own = tau * (-1 if rotation in (90, 270) else 1)
        if not (-1 < own < 1 and (own >= 0 or cls._least(2) == -np.inf)):
            raise ValueError(
                f"{cls.__name__} with rotation={rotation} has no τ of {tau}. Give a number in "
                "(-1, 1), with rotation=90 or 270 if it is negative."
            )
        return cls(cls._theta_of(float(own)), rotation)  # type: ignore[arg-type]

    @staticmethod
    @abc.abstractmethod
    def _least(size: int) -> float:
        """The least θ that gives a bounded density."""

    @staticmethod
    @abc.abstractmethod
    def _tau(theta: ArrayLike) -> Array: ...

    @classmethod
    @abc.abstractmethod
    def _theta_of(cls, tau: float) -> float: ...

    @abc.abstractmethod
    def _tails(self) -> tuple[ArrayLike, ArrayLike]: ...

    @abc.abstractmethod
    def _generator(self, score: Array) -> tuple[Array, Array]:
        """log φ(u) and log |φ'(u)|, at u = Φ(score)."""

    @abc.abstractmethod
    def _log_derivative(self, log_s: Array, order: Array, most: int) -> Array:
        """log gₘ(s), for m = `order`, which is at most `most`."""

    @abc.abstractmethod
    def _log_scale(self, log_s: Array) -> Array:
        """About the log of the distance in s over which gₘ changes its shape."""

    @abc.abstractmethod
    def _upright_pair(self, first: Array, second: Array) -> Pair:
        """`_pair` before any rotation."""

    def _pair(self, first: Array, second: Array) -> Pair:
        return self._upright_pair(
            *(-z if self._mirrored(k) else z for k, z in enumerate((first, second)))
        )

    def _mirrored(self, k: int) -> bool:
        return self.rotation == 180 or (self.rotation, k) in ((90, 0), (270, 1))

    def _log_probability(self, cells: Sequence[ScoreCell], accuracy: int) -> Array:
        dtype = cells[0].score.dtype
        nothing = float(np.log(jnp.finfo(dtype).tiny)) * 1e6  # log 0, whose gradient is finite
        log_s, log_slopes, order, log_steps = None, jnp.zeros((), dtype), jnp.int32(0), []
        for k, (is_point, score, interval) in enumerate(cells):
            sign = -1 if self._mirrored(k) else 1
            log_t, log_slope = self._generator(sign * score)
            log_slopes += jnp.where(is_point, log_slope, 0.0)
            order += is_point
            log_start: Array | float = nothing
            if interval is not None:
                ends = sign * jnp.stack(interval[:2])[::sign]
                finite = jnp.isfinite(ends)
                far, near = self._generator(jnp.where(finite, ends, jnp.array([-1, 1], dtype)))[0]
                log_start = jnp.where(finite[1], near, nothing)
                log_step = far + log1mexp(jnp.where(finite.all(), near - far, nothing))
                log_steps.append(jnp.where(finite[0], log_step, -nothing))
            log_t = jnp.where(is_point, log_t, log_start)
            log_s = log_t if log_s is None else log_add(log_s, log_t)
        assert log_s is not None
        if not log_steps:
            return log_slopes + self._log_derivative(log_s, order, len(cells))
        return log_slopes + self._log_differences(log_s, order, log_steps, len(cells), -nothing)

    def _log_differences(
        self, log_s: Array, order: Array, log_steps: list[Array], most: int, endless: float
    ) -> Array:
        """log of gₘ(s) - gₘ(s + δ), taken in turn for each step δ.

        A difference that would cancel is instead the integral of gₘ₊₁, by two Gauss nodes. Whether
        it would depends on the larger steps, so these come first.
        """
        if len(log_steps) > MOST_INTERVALS:
            raise ValueError(
                f"{len(log_steps)} variables have limits with no error, or are discrete, but "
                f"{self.name} can take {MOST_INTERVALS}. Use the Gaussian copula or StudentT."
            )
        steps = jnp.stack(log_steps)
        steps = steps[jnp.argsort(-stop_gradient(steps))] if len(steps) > 1 else steps
        # Here the error of the Gauss nodes meets the rounding in all the differences.
        log_ratio = np.log(100 * jnp.finfo(steps.dtype).eps) / (len(steps) + 4)
        order, narrows = jnp.broadcast_to(order, log_s.shape), []
        for step in steps:
            narrow = stop_gradient(step - self._log_scale(log_s)) < log_ratio
            near, far = (log_add(log_s, step + node) for node in _GAUSS.tolist())
            end = jnp.where(step < endless, log_add(log_s, step), log_s)
            log_s = jnp.stack([jnp.where(narrow, near, log_s), jnp.where(narrow, far, end)])
            order = jnp.broadcast_to(order + narrow, log_s.shape)
            narrows.append(narrow)
        values = self._log_derivative(log_s, order, most)
        for step, narrow in zip(steps[::-1], narrows[::-1], strict=True):
            empty = jnp.isneginf(values[0])
            near = jnp.where(empty, 0.0, values[0])
            gap = jnp.where(
                empty | (step >= endless) | jnp.isneginf(values[1]), -endless, values[1] - near
            )
            empty |= ~narrow & (gap >= 0)
            mean = log_add(gap, jnp.zeros_like(gap)) + step - np.log(2).item()
            found = jnp.where(narrow, mean, log1mexp(jnp.where(narrow | empty, -1.0, gap)))
            values = jnp.where(empty, -jnp.inf, near + found)
        return values
