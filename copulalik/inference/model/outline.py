"""What tracing a model's sites shows, before any likelihood is evaluated."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from copulalik._jax import programs
from copulalik.inference.model import sites
from copulalik.inference.model.sites import Run, Slot
from copulalik.likelihood.cells.noise import Opaque
from copulalik.observation.observed import Observed


class Outline(NamedTuple):
    """A model's parameters and tables."""

    key: Hashable  # equal for two problems only if they compile to the same programs
    size: int
    slots: dict[str, Slot]
    names: tuple[str, ...]  # parameters and deterministic sites, in the model's order
    methods: dict[str, str]  # of each Observed site
    closed_form: bool
    has_data: bool
    selected: bool  # whether any Observed site has a selection
    cells: int  # in all Observed sites
    covered: tuple[str, ...]  # the variables of Observed sites, and the names of other data sites
    improper: bool  # whether any population is flat without end
    weighted: bool  # whether any data site has weights or a scale
    priors: tuple[str, ...]
    integrals: dict[str, int]  # variables integrated together, at each Observed site
    plannable: bool  # whether a plan could serve any site
    integrated: tuple[str, ...]  # sites with no closed form
    opaque_noise: bool  # whether any error law is a user's function
    count_on_plans: tuple[str, ...]  # sites at which "auto" is exact only given a plan
    approximated: tuple[str, ...]  # sites at which the S construction is not exact


def from_vector(z: Any) -> Callable[..., Array]:
    """The `choose` of a `Run` at the flat vector `z`."""
    return lambda _, __, span, shape: jnp.asarray(z[span]).reshape(shape)


def _coverage(run: Run) -> tuple[tuple[str, ...], bool, bool]:
    """`covered`, `improper` and `weighted` of an `Outline`."""
    covered, improper, weighted = list[str](), False, False
    for name, site in run.data_sites().items():
        table = sites.observed_in(site["fn"])
        covered += [name] if table is None else table.data.names
        weighted |= site["scale"] is not None
        if table is not None:
            improper |= getattr(table.population, "is_flat", False)
            weighted |= table.data.weight is not None
    return tuple(dict.fromkeys(covered)), improper, weighted


def _integration(tables: dict[str, Observed]) -> tuple[Any, ...]:
    """The fields of an `Outline` from `integrals` on."""
    each = tables.items()
    open_ = {name: t for name, t in each if not t.closed_form}
    return (
        {name: t.integrals for name, t in each},
        any(t.integrands() for t in open_.values()),
        tuple(open_),
        any(isinstance(law, Opaque) for t in tables.values() for law in t.noise),
        tuple(name for name, t in each if t.counts_on_plan),
        tuple(
            name for name, t in each if t.method != "exact" and t.integrals and t.event_shape[0] > 1
        ),
    )


def outline_of(
    run_with: Callable[..., Run], arrays: list[Any], dtype: np.dtype, common: Hashable
) -> Outline:
    """Trace all but the costly likelihood. A changed global or closure then changes the key."""
    found: list[Any] = []

    def measure(arrays: list[Array]) -> None:
        found.append(run_with(lambda _, __, ___, shape: jnp.zeros(shape), arrays).size)

    def skeleton(z: Array, arrays: list[Array]) -> Any:
        run = run_with(from_vector(z), arrays)
        parts = [
            (site["fn"], site["value"], site["scale"])
            if sites.observed_in(site["fn"]) is not None
            else sites.log_density(site)
            for site in run.data_sites().values()
        ]
        leaves, tree = jax.tree.flatten(parts)
        tables = {name: sites.observed_in(s["fn"]) for name, s in run.data_sites().items()}
        methods = {name: t.method for name, t in tables.items() if t is not None}
        closed_form = all(t.closed_form for t in tables.values() if t is not None)
        others = tuple(leaf for leaf in leaves if callable(leaf) or isinstance(leaf, str))
        found.append((tree, others))
        flags = bool(tables), any(t.selection is not None for t in tables.values() if t)
        cells = sum(t.data.value.size for t in tables.values() if t is not None)
        facts = run.slots, tuple(run.values()), methods, closed_form, *flags, cells
        integration = _integration({name: t for name, t in tables.items() if t is not None})
        found.append((*facts, *_coverage(run), tuple(run.prior_sites()), *integration))
        numbers = [leaf for leaf in leaves if not (callable(leaf) or isinstance(leaf, str))]
        inits = [site["args"] for site in run.sites.values() if site["type"] == "param"]
        return numbers, run.values(), run.log_prior(), inits

    jax.eval_shape(measure, arrays)
    lowered = jax.jit(skeleton).lower(np.zeros(found[0], dtype), arrays)
    size, structure, facts = found
    return Outline((programs.digest(lowered), structure, common), size, *facts)
