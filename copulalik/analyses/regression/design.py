"""Which variable plays which part in a regression, and which parameters it has."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpyro.distributions import Distribution

from copulalik.analyses.differences import pairs_of
from copulalik.analyses.held_entries import Held
from copulalik.data.fields import Level

PER_COMPONENT = ("x_weight", "x_mean", "x_scale", "x_corr")
OF_PREDICTORS = (*PER_COMPONENT, "x_slope")
OF_GROUPS = ("group_scatter", "group_corr")


class RegressionDesign(NamedTuple):
    """The form of a regression. Letters name the axes of its parameters.

    There are X predictors, of which P are latent and Z exact, and they give the T terms that have
    a slope. There are Q responses, K components, B breaks, C categories of `by` and D pairs of
    them, and V effects that vary between groups.
    """

    x: str | tuple[str, ...]  # a lone name gives its parameters no axis
    y: str | tuple[str, ...]
    latent: tuple[int, ...]  # positions among the predictors
    components: int
    predictors: Distribution | None  # of the latent ones, if it is given and not fitted
    kelly: bool
    hierarchical: bool
    student: bool
    outliers: bool
    categories: tuple[tuple[str, tuple[Level, ...]], ...] = ()  # labels whose dummies are in x
    by: str | None = None
    levels: tuple[Level, ...] = ()  # of `by`
    share: tuple[str, ...] = ()
    groups: str | None = None
    varying: tuple[str, ...] = ()  # "intercept", terms, or parameters of `mean`
    breaks: int = 0  # this and the next three act on the first predictor
    bend: bool = False
    degree: int = 1
    changing_scatter: bool = False
    mean: Callable | None = None
    named: tuple[str, ...] = ()  # the parameters of `mean`
    response: str = "normal"
    held: tuple[tuple[str, Held], ...] = ()  # the parameters of which only some entries are fixed

    @property
    def names(self) -> tuple[str, ...]:
        """The predictors, then the responses."""
        return (*as_names(self.x), *as_names(self.y))

    @property
    def exact(self) -> list[int]:
        return [k for k in range(len(as_names(self.x))) if k not in self.latent]

    @property
    def modelled(self) -> list[int]:
        """The positions of the variables that have a distribution."""
        return [*self.latent, *range(len(as_names(self.x)), len(self.names))]

    @property
    def curved(self) -> bool:
        """Whether the mean is anything but a straight line."""
        return bool(self.breaks or self.degree > 1 or self.mean)

    @property
    def terms(self) -> tuple[str, ...]:
        """What each slope multiplies."""
        x = as_names(self.x)
        if self.mean is not None:
            return ()
        if self.breaks:
            return (*(f"{x[0]} segment {k + 1}" for k in range(self.breaks + 1)), *x[1:])
        return (*x[:1], *(f"{x[0]}^{k}" for k in range(2, self.degree + 1)), *x[1:])

    @property
    def term_sources(self) -> np.ndarray:
        """The predictor from which each term comes."""
        count = len(self.terms)
        return np.maximum(np.arange(count) - (count - len(as_names(self.x))), 0)

    @property
    def effects(self) -> tuple[str, ...]:
        """What varies between groups, response by response."""
        if len(y := as_names(self.y)) == 1:
            return self.varying
        return tuple(f"{response} {name}" for response in y for name in self.varying)

    def axes(self) -> dict[str, str]:
        """Each parameter's axes, as letters."""
        q, p, z, k, t, v = self.full_shape("QPZKTV")
        axes = dict.fromkeys(self.named, "") if self.mean else {"intercept": "Q"}
        axes |= {"slope": "QT"} if t else {}
        axes |= {"break": "B"} if self.breaks else {}
        axes |= {"bend": ""} if self.bend else {}
        if self.response == "normal":
            axes |= {"scatter": "Q"} | ({"scatter_corr": "QQ"} if q > 1 else {})
        axes |= {"scatter_slope": "Q"} if self.changing_scatter else {}
        axes |= {"concentration": ""} if self.response == "negative_binomial" else {}
        axes |= {"df": ""} if self.student else {}
        axes |= {"group_scatter": "V"} if v else {}
        axes |= {"group_corr": "VV"} if v > 1 else {}
        if self.outliers:
            axes |= {"outlier_fraction": "", "outlier_mean": "Q", "outlier_scatter": "Q"}
        if p and self.predictors is None:
            axes |= {"x_weight": "K"} if k > 1 else {}
            axes |= {"x_mean": "KP", "x_scale": "KP"}
            axes |= {"x_corr": "KPP"} if p > 1 else {}
            axes |= {"x_slope": "PZ"} if z else {}
        return {name: "C" * self._differs(name) + own for name, own in axes.items()}

    def _differs(self, name: str) -> bool:
        """Whether each category has its own value."""
        common = name in (*self.share, *OF_GROUPS, "df", "bend") or name.startswith("outlier_")
        return bool(self.by) and not common

    def namings(self) -> dict[str, tuple[str, ...]]:
        """The names along each axis."""
        x, levels = as_names(self.x), tuple(map(str, self.levels))
        return {
            "X": x,
            "T": self.terms,
            "Q": as_names(self.y),
            "P": tuple(x[k] for k in self.latent),
            "Z": tuple(x[k] for k in self.exact),
            "K": tuple(map(str, range(self.components))),
            "B": tuple(map(str, range(self.breaks))),
            "C": levels,
            "D": pairs_of(levels).names,
            "V": self.effects,
        }

    def full_shape(self, axes: str) -> tuple[int, ...]:
        namings = self.namings()
        return tuple(len(namings[axis]) for axis in axes)

    def shown_axes(self, axes: str) -> str:
        """The axes that the user sees."""
        kept = {axis: len(names) > 1 for axis, names in self.namings().items()}
        kept.update(X=not isinstance(self.x, str), Q=not isinstance(self.y, str), C=True, D=True)
        kept["T"] |= kept["X"]
        return "".join(axis for axis in axes if kept[axis])

    def ticks(self, axes: str) -> list[tuple[str, ...]]:
        """The names along each axis that the user sees."""
        return [self.namings()[axis] for axis in self.shown_axes(axes)]

    def shape(self, axes: str) -> tuple[int, ...]:
        return self.full_shape(self.shown_axes(axes))

    def site(self, name: str) -> str:
        """Components are sampled in any order under a hidden name, and reported sorted."""
        return f"_{name}" if self.components > 1 and name in PER_COMPONENT else name


class Units(NamedTuple):
    """Numbers that set the coordinates of a fit. The first three are (X + Q,)."""

    centre: np.ndarray
    spread: np.ndarray
    knee: np.ndarray  # the error in which a variable's own width would be lost
    steps: np.ndarray
    exact_cov: np.ndarray  # (Z, Z)
    pivot: np.ndarray | None = None  # (X,), where the intercept is taken, if not at 0
    ends: np.ndarray | None = None  # between which a break may lie
    named: np.ndarray | None = None  # first values of the parameters of `mean`
    # Unless NaN, the breaks that sort rows into segments, in place of the parameter's.
    anchor: np.ndarray | None = None


def as_names(names: str | Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)
