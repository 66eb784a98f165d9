"""Fit a line, plane or subspace that treats all variables alike (Pihajoki 2017)."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike
from scipy.special import poch

from copulalik.analyses import selection_options
from copulalik.analyses.categories import CategoryFit, fit_each
from copulalik.analyses.relation import flat_bias
from copulalik.analyses.relation import preparation as setup
from copulalik.analyses.relation.model import Choices, Guess, relation_model
from copulalik.data import Measurements, read
from copulalik.data.arrays import floats
from copulalik.data.indexes import by_pair, by_variable
from copulalik.data.inputs import Source
from copulalik.data.problems import listed
from copulalik.inference.errors import sandwich
from copulalik.inference.errors.bootstrap import Bootstrap
from copulalik.inference.errors.bootstrap import bootstrap as resample
from copulalik.inference.nuts.driver import nuts
from copulalik.inference.optimise.driver import map_estimate, mle
from copulalik.inference.result import basis, checks
from copulalik.inference.result.fit import Fit, FitWarning
from copulalik.likelihood.cells.counts import as_estimates
from copulalik.likelihood.cells.noise import NoiseOption, with_noise
from copulalik.populations.relations.subspace import FLAT, Subspace
from copulalik.selection.base import SelectionOption

INFERENCE: dict[str, Callable[..., Fit]] = {"mle": mle, "map": map_estimate, "nuts": nuts}
ALONG = ("flat", "normal", "mixture")
_PARALLEL = 1e-6  # radians, with each variable in units of its spread
_FAMILIAR = ("intercept", "slope", "scatter", "vertical_scatter")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RelationFit(Fit):
    """The result of `fit_relation`.

    Attributes:
        names, codim, along: the variables, and the model that was fitted to them.
        limits: how the limits were read, for each variable that has any.
        bootstrap: the resampled maxima, if they were asked for.
    """

    names: tuple[str, ...]
    codim: int
    along: str
    limits: dict[str, str]
    bootstrap: Bootstrap | None = None

    @property
    def relation(self) -> Subspace:
        """The fitted population; for draws, the one of highest posterior density."""
        # In the precision that the caller works in, which may be lower than the fit's.
        return jax.tree.map(lambda a: jnp.asarray(np.asarray(a)), self.observed().population)

    @property
    def corrected_scatter(self) -> float:
        """The maximum likelihood scatter of a hyperplane with the correction for a small sample.

        It is what hyperfit reports, and is unbiased where the errors are negligible.
        """
        if self.inference != "mle" or self.codim != 1 or self.n_rows is None:
            raise ValueError("The correction applies to inference='mle' with codim=1.")
        freedom = self.n_rows - len(self.names)
        return float(self.params["scatter"] * np.sqrt(self.n_rows / 2) / poch(freedom / 2, 0.5))

    def distances(self) -> np.ndarray:
        """(N, k) orthogonal distances of the measured values; NaN with a limit or a gap."""
        observed = self.observed()
        with self._fitted()[0].precision():
            return np.asarray(observed.population.coordinates(observed.data.value)[1])


@overload
def fit_relation(data: "Measurements | Source", *, by: str, **options: Any) -> CategoryFit: ...
@overload
def fit_relation(data: "Measurements | Source", **options: Any) -> RelationFit: ...
def fit_relation(
    data: "Measurements | Source",
    *,
    codim: int = 1,
    along: str = "flat",
    inference: str = "nuts",
    limits: str | Sequence[str] | Mapping[str, str] | None = None,
    metric: ArrayLike | None = None,
    components: int | None = None,
    isotropic: bool = False,
    bootstrap: int = 0,
    mode_in: str = "slope",
    priors: Mapping[str, dist.Distribution] | None = None,
    init: Mapping[str, ArrayLike] | None = None,
    method: str = "auto",
    noise: NoiseOption = None,
    selection: SelectionOption | None = None,
    accuracy: int = 1,
    by: str | None = None,
    **options: Any,
) -> RelationFit | CategoryFit:
    """Fit an affine relation with intrinsic scatter orthogonal to it.

    "intercept", "slope" and "vertical_scatter" describe the last `codim` variables as functions of
    the others, with axes of length 1 dropped. "scatter" holds the orthogonal standard deviations.

    Args:
        data: `Measurements`, or anything that `read` takes.
        codim: the number of equations: 1 for a hyperplane, K - 1 for a line. See `choose_codim`.
        along: how true values are spread along the relation. "flat" is the model of Pihajoki (2017)
            and hyperfit. "normal" and "mixture" are proper, and free of its bias in the slope. A
            flat fit warns if that bias exceeds half a standard error.
        inference: "mle", "map" or "nuts". The last two use the invariant prior (eq. 36).
        limits: "censored", "linear", "log10" or "ln" as in `Subspace`, or "omit"; one for all
            variables, a list or a dict. It has to be given if the relation is flat and there are
            limits. Otherwise the default is "censored".
        metric: the (K, K) matrix that defines lengths and right angles, or its diagonal.
        components: the number of normals in a mixture, by default 2.
        isotropic: with `codim` above 1, one scatter for all directions in place of a covariance.
        bootstrap: with "mle" or "map", the number of resamples from which to take the errors.
        mode_in: the coordinates in which "map" finds the highest density. "slope" is the paper's.
            "angle" gives the same relation however the axes are ordered or turned.
        priors: `{"scatter": distribution}`, in place of 1 / scatter.
        init: `{"slope": ...}`, where to start in place of the data's principal axes.
        method, noise, selection, accuracy: as in `log_likelihood`.
        by: a label, each of whose categories gets its own fit. The result is a `CategoryFit`.
        **options: those of `mle` or `nuts`, such as `seed`, `starts`, `draws` or `errors`.
    """
    data = data if isinstance(data, Measurements) else read(data, labels=filter(None, [by]))
    _check_options(data, codim, along, inference, components, bootstrap, mode_in)
    sandwich.require_known(options.get("errors"), inference)
    if by is not None:
        options |= {"codim": codim, "along": along, "inference": inference, "limits": limits}
        options |= {"metric": metric, "components": components, "isotropic": isotropic}
        options |= {"bootstrap": bootstrap, "mode_in": mode_in, "priors": priors, "init": init}
        options |= {"method": method, "noise": noise, "selection": selection, "accuracy": accuracy}
        return fit_each(fit_relation, data, by, options)
    if bootstrap:
        if options.get("errors") == "sandwich":
            raise ValueError('bootstrap and errors="sandwich" both set the errors. Keep one.')
        options["errors"] = "hessian"  # they are replaced, so the weights need no check
    flat, isotropic = along == "flat", bool(isotropic or codim == 1)
    if flat and selection is not None:
        raise ValueError(FLAT.format("put through a selection"))
    if priors and (set(priors) != {"scatter"} or not isotropic):
        raise ValueError("priors takes 'scatter' alone, and with codim above 1 isotropic=True.")
    kinds = setup.read_limits(limits, data, codim, flat)
    counts = dict(zip(data.names, data.censored.sum(0), strict=True))
    read_as = {name: kind for name, kind in zip(data.names, kinds, strict=True) if counts[name]}
    data = setup.without_omitted(data, kinds)
    kinds = tuple("censored" if kind == "omit" else kind for kind in kinds)
    data, laws = with_noise(data, noise)
    data, emptied = setup.without_idle(data, kinds) if flat else (data, [])
    rough = as_estimates(data, laws)
    setup.check_table(rough, codim, flat, kinds)

    if metric is not None:
        metric = floats(by_pair(metric, "metric", data.names), "metric")
    if init and "slope" in init:
        init = {**init, "slope": by_variable(init["slope"], "slope", data.names[:-codim])}
    guess = setup.first_guess(rough, metric, codim, init)
    count = {"flat": 0, "normal": 1, "mixture": int(components or 2)}[along]
    measure = mode_in if inference == "map" else "volume"
    choices = Choices(int(codim), count, isotropic, kinds, measure)
    likelihood = {"method": method, "noise": noise, "accuracy": accuracy}
    if selection is not None:
        likelihood["selection"] = selection_options.checked(selection, data, noise)
    if count > 1:
        options["init"] = {"_centre": setup.first_components(rough, guess, codim, count)}
    # Distant starts could find the relation with its roles exchanged, or a spike of the flat model.
    explore = count > 1 or (flat and len(data) < 500 and not data.censored.any() and not init)
    options.setdefault("starts", 4 if explore else 1)
    if inference == "nuts":
        options.setdefault("monitor", ["_slope", "_intercept", *_FAMILIAR])
    arguments = (data, guess, choices, (priors or {}).get("scatter"), likelihood)
    fit = INFERENCE[inference](relation_model, *arguments, **options)

    usable = setup.usable_rows(data, codim, flat)
    notes = [
        f"The {counts[name]} limits on {name} are read {setup.MEANINGS[kind]} (limits={kind!r})."
        for name, kind in read_as.items()
    ]
    notes += emptied
    if flat and (idle := int((data.missing.sum(1) >= codim).sum())):
        notes.append(f"{idle} rows have too many gaps to say anything about a flat relation.")
    if flat and "censored" in read_as.values():
        notes.append("Censoring tilts a flat relation towards that axis. Compare along='normal'.")
    if measure == "slope":
        notes.append("The mode is that of the density in the slopes; mode_in='angle' is symmetric.")
    if _lean(fit) < 3:
        notes.append("The relation is close to vertical, so quote normal and offset, not slopes.")
    free, tied = data.names[:-codim], data.names[-codim:]
    order = dict.fromkeys([*_FAMILIAR, *fit.params])
    result = fit.extended(
        RelationFit,
        names=data.names,
        codim=int(codim),
        along=along,
        limits=read_as,
        params={name: fit.params[name] for name in order},
        n_rows=int(usable.sum()),
        title=f"{', '.join(tied)} on {', '.join(free)}, with orthogonal scatter; along={along!r}",
        labels=_labels(free, tied),
        notes=(*notes, *fit.notes),
    )
    doubts = _doubts(result, guess, measure, bool(priors), isotropic)
    if axes := _run_onto(result, guess) if flat else []:
        result = result.replace(converged=False)
        doubts.append(
            f"The relation has run onto the axis of {listed(axes)}, where censoring makes a flat "
            'likelihood infinite, so these values mean nothing. Fit with along="normal".'
        )
    if bootstrap:
        result = _bootstrapped(result, bootstrap, options.get("seed", 0))
    if flat and not axes:
        shared = {key: value for key, value in options.items() if key in ("dtype", "devices")}
        doubts += flat_bias.flat_warnings(fit, result.bootstrap, shared)
    for message in doubts:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result.replace(warnings=(*result.warnings, *doubts))


def _check_options(
    data: Measurements,
    codim: int,
    along: str,
    inference: str,
    components: int | None,
    bootstrap: int,
    mode_in: str,
) -> None:
    known = {"along": ALONG, "inference": tuple(INFERENCE), "mode_in": ("slope", "angle")}
    for (name, allowed), given in zip(known.items(), (along, inference, mode_in), strict=True):
        if not isinstance(given, str) or given not in allowed:
            raise ValueError(f"{name}={given!r} is unknown. Choose from {listed(allowed)}.")
    if (size := len(data.names)) < 2:
        raise ValueError(f"A relation needs at least two variables, not only {data.names[0]!r}.")
    if not isinstance(codim, int | np.integer) or not 0 < codim < size:
        raise ValueError(
            f"codim is {codim!r}, but with {size} variables it is a whole number from 1 to "
            f"{size - 1}. choose_codim compares them."
        )
    if components is not None:
        checks.require_counts(1, components=components)
        if along != "mixture" or components > len(data) // 3:
            raise ValueError("components needs along='mixture', and three rows for each component.")
    if bootstrap:
        checks.require_counts(2, bootstrap=bootstrap)
        if inference == "nuts":
            raise ValueError("bootstrap repeats a maximisation. Set inference to 'mle' or 'map'.")


def _labels(free: tuple[str, ...], tied: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    labels = dict.fromkeys(("normal", "direction", "centre", "point"), free + tied)
    labels |= dict.fromkeys(("intercept", "vertical_scatter", "vertical_corr"), tied)
    if 1 in (len(free), len(tied)):
        labels["slope"] = max(free, tied, key=len)
    return labels


def _lean(fit: Fit) -> float:
    """By how many standard errors a hyperplane differs from a vertical one."""
    if "normal" not in fit.params or not fit.stderr["normal"][-1] > 0:
        return np.inf
    return abs(fit.params["normal"][-1]) / fit.stderr["normal"][-1]


def _run_onto(fit: RelationFit, guess: Guess) -> list[str]:
    """The censored variables whose axes lie in a hyperplane, or along a line."""
    spread = np.linalg.norm(guess.widths[:, None] * guess.axes @ guess.inverse.T, axis=0)
    if "normal" in fit.params:
        lean = np.abs(fit.params["normal"]) * spread
        within = lean < _PARALLEL * lean.max()
    elif "direction" in fit.params:
        lean = np.abs(fit.params["direction"]) / spread
        within = lean > (1 - _PARALLEL) * lean.sum()
    else:
        return []
    return [n for n in np.array(fit.names)[within].tolist() if fit.limits.get(n) == "censored"]


def _doubts(
    fit: RelationFit, guess: Guess, measure: str, own_prior: bool, isotropic: bool
) -> list[str]:
    """Ways in which a converged fit could still mislead."""
    found, values = [], fit.draws or fit.params
    lead = next(iter(fit.draws.values())).shape[:2] if fit.draws else ()
    scatter = np.reshape(values["scatter"], (*lead, -1))
    if fit.along != "flat":
        spread = np.reshape(values["spread"], (*lead, -1))
        if np.mean(spread.min(-1) < scatter.max(-1)) > 0.025:
            found.append(
                "The population may be no longer along the relation than across it, so its "
                "orientation means little. Check codim and the metric."
            )
    # The density in the slopes is 0 on a vertical relation, which holds the mode this far off.
    if measure == "slope" and _lean(fit) < 1.25 * np.sqrt(2 * len(fit.names) + 2):
        found.append(
            "The relation may be vertical, and a mode in the slopes is pushed away from that. Set "
            "mode_in to 'angle', or put another variable last."
        )
    if fit.draws and not own_prior and np.mean(scatter.min(-1) < guess.floor) > 0.025:
        found.append(
            "The data allow no intrinsic scatter at all, so its posterior depends on the prior, "
            f"which levels off below {guess.floor:.2g}. Quote an upper limit, or set priors="
            f"{'' if isotropic else ' with isotropic=True'}."
        )
    return found


def _bootstrapped(fit: RelationFit, resamples: int, seed: int) -> RelationFit:
    if not fit.converged:
        return fit.replace(notes=(*fit.notes, "No bootstrap was run, as the fit did not converge."))
    result = resample(fit, resamples, seed=seed)
    note = f"Errors are scaled median absolute deviations of {len(result.points)} resamples"
    note += f"; {result.failed} more did not converge." if result.failed else "."
    return fit.replace(
        stderr=result.robust_stderr,
        errors="bootstrap",
        basis=basis.with_resampled_errors(fit.basis),
        bootstrap=result,
        notes=(*fit.notes, note),
    )
