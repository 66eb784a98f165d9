"""LEO-Py's `Likelihood`."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike
from scipy.stats import rv_continuous

from copulalik._jax import programs
from copulalik.compat.leopy import families
from copulalik.compat.leopy.convolution import Convolution
from copulalik.compat.leopy.families import Family
from copulalik.compat.leopy.observation import Observation, numbered
from copulalik.data import Measurements
from copulalik.data.problems import refuse, warn
from copulalik.numerics.masks import unmasked
from copulalik.observation.log_likelihood import log_likelihood
from copulalik.populations.copula import Copula
from copulalik.populations.dependence import correlation

if TYPE_CHECKING:
    from pandas import DataFrame

Entry = TypeVar("Entry")
GivenFamily: TypeAlias = Family | rv_continuous
ByVariable = Sequence[ArrayLike | None]
Shapes = list[np.ndarray]  # each (1 or Nobs, 1 or Nmod), as are loc and scale
TrueParameters = tuple[np.ndarray, np.ndarray, Shapes]  # a variable's loc, scale and shapes


class Likelihood:
    """The probability of each row of an `Observation`, under SciPy's families.

    Args:
        obs: the table, or the number of variables if tables are passed to `p` and `pdf`.
        p_true: the family of the true values, or a list with one for each variable: a SciPy name
            or distribution, a mixture from `stats`, a function from the shapes to a NumPyro
            distribution, or None for a point mass. A function is compiled once, so it must depend
            on its arguments alone.
        p_cond: the same for the errors, which each cell's error scales. None means no errors.
        method, accuracy: as in `copulalik.log_likelihood`. LEO-Py 0.9.3 computes "moment".
        verbosity, **kwargs: accepted and not needed. They steered LEO-Py's integration.

    Attributes:
        p_true, p_cond: each variable's families, with SciPy's objects in place of names.
        p_obs: each variable's measured values: a `Convolution`, or the one family that is not None.
            A function cannot be convolved in SciPy, and gives None.
    """

    def __init__(
        self,
        obs: Observation | int,
        p_true: GivenFamily | Sequence[GivenFamily] = "norm",
        p_cond: GivenFamily | Sequence[GivenFamily] = None,
        verbosity: int = 0,
        *,
        method: str = "moment",
        accuracy: int = 1,
        **kwargs: object,
    ) -> None:
        if not isinstance(obs, Observation | int | np.integer):
            raise TypeError("obs must be an Observation, or the number of variables.")
        self.obs = obs if isinstance(obs, Observation) else None
        self.num_var = obs.num_var if isinstance(obs, Observation) else int(obs)
        self.method, self.accuracy, self.verbosity = method, accuracy, verbosity
        true, self._cond = self._families(p_true, "p_true"), self._families(p_cond, "p_cond")
        pairs = list(zip(true, self._cond, strict=True))
        if (None, None) in pairs:
            warn("As in LEO-Py, a variable whose p_true and p_cond are both None is normal.")
        self._true = tuple("norm" if pair == (None, None) else pair[0] for pair in pairs)
        self.p_true = [families.in_scipy(family) for family in self._true]
        self.p_cond = [families.in_scipy(family) for family in self._cond]
        self.p_obs = list(map(_measured, self.p_true, self.p_cond))

    def p(
        self,
        loc_true: ByVariable,
        scale_true: ByVariable,
        vars: Sequence[int] | None = None,
        offset: ArrayLike = 0,
        rescale_cond: ArrayLike | None = None,
        obs: Observation | None = None,
        R_true: ArrayLike | None = None,
        shape_true: ByVariable | None = None,
        shape_cond: ByVariable | None = None,
        return_log: bool = False,
        aggregate_S: str | None = "mean",
        pool: object = None,
    ) -> np.ndarray:
        """The likelihood of each row under each model: (Nobs, Nmod).

        Args:
            loc_true, scale_true: for each variable a number, (Nobs,) or (Nobs, Nmod). Any axis may
                have length 1. None or an empty entry means 0 for loc and 1 for scale.
            vars: the numbers of the variables to use. The rest are integrated out.
            offset, rescale_cond: what to subtract from the values and limits, and by what to
                multiply the errors: anything that broadcasts to (Nobs, Nvar). An array that does
                not may be (Nvar, Nobs).
            obs: a table to use in place of the first.
            R_true: the correlation matrix of the true values' normal scores.
            shape_true, shape_cond: for each variable, its shapes. Each is laid out like a `loc`.
            return_log: whether to give logarithms, which never underflow.
            aggregate_S, pool: accepted and not needed. Each model gets its own correlations.
        """
        obs = self.obs if obs is None else obs
        if not isinstance(obs, Observation) or obs.num_var != self.num_var:
            raise ValueError(f"Pass obs= with an Observation of {self.num_var} variables.")
        kept = np.ravel([] if vars is None else vars).tolist() or list(range(self.num_var))
        if not (len(set(kept)) == len(kept) and set(kept) <= set(range(self.num_var))):
            raise ValueError(f"vars is {vars}. List some of 0 to {self.num_var - 1}, once each.")
        noise = self._shapes(shape_cond, "shape_cond", self._cond, kept, obs.Nobs)
        true = self._parameters(loc_true, scale_true, shape_true, kept, obs.Nobs)
        if not obs.Nobs:
            return np.zeros((0, _model_count((true, noise))))
        noisy = np.array([law is not None and k in kept for k, law in enumerate(self._cond)])
        present = obs.cv | ~np.isnan(obs.v)
        absent = noisy & present & np.isnan(obs.ev)
        refuse(absent, obs.variables, "there is no error", "Give one, or set its p_cond to None")
        if rescale_cond is None or (np.ndim(rescale_cond) == 0 and not rescale_cond):
            if rescale_cond is not None:
                warn(
                    "As in LEO-Py, rescale_cond=0 leaves the errors alone. p_cond=None drops them."
                )
            rescale_cond = 1
        factor = _by_cell(rescale_cond, "rescale_cond", present)
        error = np.where(noisy & present, obs.ev * factor, 0.0)
        data = obs._measurements(_by_cell(offset, "offset", present), error)
        found = self._rows(data, kept, true, noise, self._cond, R_true)
        return found if return_log else np.exp(found)

    def pdf(
        self,
        v: "ArrayLike | DataFrame | Mapping[str, ArrayLike] | Observation",
        loc_true: ByVariable,
        scale_true: ByVariable,
        R_true: ArrayLike | None = None,
        shape_true: ByVariable | None = None,
        return_log: bool = False,
        pool: object = None,
    ) -> np.ndarray:
        """The density of true values under each model: (N, Nmod).

        Args:
            v: an (N, Nvar) array, a DataFrame, a dict, or an `Observation`, of which only the
                values count. Columns are taken by name if they bear the variables' names, and
                otherwise in order. Fewer columns, with as few parameters, are the first variables.
            loc_true, scale_true, R_true, shape_true, return_log, pool: as in `p`.
        """
        values = self._values(v)
        rows, count = values.shape
        if count < self.num_var and np.iterable(loc_true) and len(loc_true) == count:
            first = Likelihood(count, self.p_true[:count])
            R_first = None if R_true is None else np.asarray(R_true)[:count, :count]
            return first.pdf(values, loc_true, scale_true, R_first, shape_true, return_log)
        if count != self.num_var:
            raise ValueError(f"v has {count} variables, but the model has {self.num_var}.")
        kept, exact = range(count), (None,) * count
        true = self._parameters(loc_true, scale_true, shape_true, kept, rows)
        if not rows:
            return np.zeros((0, _model_count(true)))
        found = self._rows(Measurements(values), kept, true, [[]] * count, exact, R_true)
        return found if return_log else np.exp(found)

    def _values(
        self, v: "ArrayLike | DataFrame | Mapping[str, ArrayLike] | Observation"
    ) -> np.ndarray:
        if hasattr(v, "keys"):
            columns, names = list(v.keys()), self.obs.variables if self.obs else []
            names = names if all(name in columns for name in names) else []
            v = Observation(v, "true values", names or numbered(columns) or columns, verbosity=0)
        if isinstance(v, Observation):
            return v.v
        values: np.ndarray = np.ma.filled(np.ma.array(v, float, ndmin=1), np.nan)
        if values.ndim > 2:
            raise ValueError(f"v has shape {values.shape}. Give (N, {self.num_var}).")
        return values[:, None] if values.ndim == self.num_var == 1 else np.atleast_2d(values)

    def _each(self, given: Sequence[Entry], name: str) -> list[Entry]:
        listing = np.iterable(given) and not isinstance(given, str)
        entries: list = list(given) if listing else [given]
        if len(entries) != self.num_var:
            raise ValueError(f"{name} must list {self.num_var} entries, one for each variable.")
        return entries

    def _families(
        self, given: GivenFamily | Sequence[GivenFamily], name: str
    ) -> tuple[Family, ...]:
        each = given if isinstance(given, list | tuple) else [given] * self.num_var
        return tuple(families.family_of(family, name) for family in self._each(each, name))

    def _entries(
        self, given: ByVariable | None, name: str, kept: Sequence[int]
    ) -> list[tuple[int, ArrayLike | None]]:
        """The kept variables' numbers and entries. Those of the others are not looked at."""
        entries = [None] * self.num_var if given is None else self._each(given, name)
        return [(k, entries[k]) for k in kept]

    def _shapes(
        self,
        given: ByVariable | None,
        name: str,
        kinds: Sequence[Family],
        kept: Sequence[int],
        rows: int,
    ) -> list[Shapes]:
        found = []
        for k, entry in self._entries(given, name, kept):
            shapes = [] if entry is None else list(entry) if np.iterable(entry) else [entry]
            count = families.shape_count(kinds[k])
            if count and len(shapes) != count:
                raise ValueError(f"{name}[{k}] has {len(shapes)} shapes; its family takes {count}.")
            found.append([_by_row(shape, f"{name}[{k}]", rows) for shape in shapes[:count]])
        return found

    def _parameters(
        self,
        loc: ByVariable,
        scale: ByVariable,
        shapes: ByVariable | None,
        kept: Sequence[int],
        rows: int,
    ) -> list[TrueParameters]:
        """Each kept variable's loc, scale and shapes."""
        locs, scales = [
            [
                _by_row(
                    entry if entry is not None and np.size(entry) else default, f"{name}[{k}]", rows
                )
                for k, entry in self._entries(given, name, kept)
            ]
            for name, given, default in (("loc_true", loc, 0), ("scale_true", scale, 1))
        ]
        each = self._shapes(shapes, "shape_true", self._true, kept, rows)
        return list(zip(locs, scales, each, strict=True))

    def _rows(
        self,
        data: Measurements,
        kept: Sequence[int],
        true: list[TrueParameters],
        noise: list[Shapes],
        laws: tuple[Family, ...],
        corr: ArrayLike | None,
    ) -> np.ndarray:
        """(N, Nmod) log likelihoods of the `kept` variables."""
        models = _model_count((true, noise))
        data = data.select(*(data.names[k] for k in kept))
        parameters = list(zip(true, noise, strict=True))
        kinds = tuple((self._true[k], laws[k]) for k in kept)
        with programs.precision(np.dtype(float)):
            if corr is not None:
                corr = np.asarray(correlation.from_corr(np.asarray(corr, float), self.num_var))
                corr = corr[..., list(kept), :][..., list(kept)]
            columns = [
                _log_rows(kinds, self.method, self.accuracy, data, _model(parameters, m), corr)
                for m in range(models)
            ]
        return np.stack(columns, 1)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _log_rows(
    kinds: tuple[tuple[Family, Family], ...],
    method: str,
    accuracy: int,
    data: Measurements,
    parameters: PyTree[Array],
    corr: Array | None,
) -> Array:
    marginals, noise = [], []
    for (family, law), (true, shapes) in zip(kinds, parameters, strict=True):
        marginals.append(families.placed(family, *true))
        noise.append(None if law in (None, "norm") else families.standard(law, shapes))
    population = Copula(marginals, corr) if len(marginals) > 1 else marginals[0]
    return log_likelihood(population, data, method=method, noise=noise, accuracy=accuracy)


def _measured(true: object, error: object) -> object:
    if true is None or error is None:
        return error if true is None else true
    both = isinstance(true, rv_continuous) and isinstance(error, rv_continuous)
    return Convolution(error, true) if both else None


def _model_count(parameters: PyTree[np.ndarray]) -> int:
    counts = {array.shape[1] for array in jax.tree.leaves(parameters)}
    if len(counts - {1}) > 1:
        raise ValueError(f"The parameters describe {sorted(counts)} models. Make Nmod agree.")
    return max(counts)


def _model(parameters: PyTree[np.ndarray], number: int) -> PyTree[np.ndarray]:
    """One model's parameters: a number, or one for each row."""
    return jax.tree.map(lambda a: a[:, min(number, a.shape[1] - 1)].squeeze(), parameters)


def _by_row(given: ArrayLike | None, name: str, rows: int) -> np.ndarray:
    array = np.asarray(unmasked(given), float)
    shape, array = array.shape, array.reshape(-1, 1) if array.ndim < 2 else array
    if array.ndim > 2 or len(array) not in (1, rows) or not array.shape[1]:
        raise ValueError(
            f"{name} has shape {shape}. Give a number, ({rows},) for the rows, (1, Nmod) "
            f"for several models, or ({rows}, Nmod)."
        )
    return array


def _by_cell(given: ArrayLike | None, name: str, present: np.ndarray) -> np.ndarray:
    """(Nobs, Nvar), as LEO-Py's code has it. The transpose, in its manual, is the second choice."""
    array = np.asarray(unmasked(given), float)
    for layout in (array, array.T):
        with suppress(ValueError):
            cells = np.broadcast_to(layout, present.shape)
            break
    else:
        raise ValueError(f"{name} must be a number, {present.shape[1:]} or {present.shape}.")
    if not np.isfinite(cells[present]).all():
        raise ValueError(f"{name} must be finite.")
    return cells
