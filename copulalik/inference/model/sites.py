"""Run a NumPyro model at a flat vector of unconstrained parameters."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtr
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform
from numpyro.primitives import Messenger

from copulalik.observation.observed import Observed

Site = dict[str, Any]
# A site's unconstrained value, from the site, its transform, its span of z and its shape there.
Choose = Callable[[Site, Transform, slice, tuple[int, ...]], Array]
Change = Callable[[Observed], object]  # a new option, from the `Observed` that holds the old one


def from_vector(z: Array | np.ndarray) -> Choose:
    """The values that the flat vector `z` holds."""
    return lambda _, __, span, shape: jnp.asarray(z[span]).reshape(shape)


class Slot(NamedTuple):
    """Where a parameter lies in the flat vector, and the shape that the model sees."""

    span: slice
    shape: tuple[int, ...]


class Run(Messenger):
    """One run of a model. No density is evaluated until it is asked for.

    Args:
        choose: gives each parameter its unconstrained value.
        fit_params: whether `numpyro.param` sites are parameters, or keep their initial values.
    """

    def __init__(self, choose: Choose, fit_params: bool) -> None:
        super().__init__()
        self.choose, self.fit_params = choose, fit_params
        self.sites: dict[str, Site] = {}
        self.slots: dict[str, Slot] = {}
        self.free: dict[str, tuple[Transform, Array]] = {}
        self.size = 0

    def process_message(self, msg: Site) -> None:
        if msg["type"] not in ("sample", "param") or msg["value"] is not None:
            return
        name = msg["name"]
        if msg["type"] == "sample":
            support, shape = msg["fn"].support, msg["fn"].shape(msg["kwargs"]["sample_shape"])
            if support.is_discrete:
                raise ValueError(
                    f"Site {name!r} is discrete and unobserved, so it has no gradient. "
                    "Sum it out, for example with a Mixture."
                )
        elif name in self.sites:
            msg["value"] = self.sites[name]["value"]
            return
        elif self.fit_params:
            support = msg["kwargs"].get("constraint", constraints.real)
            shape = jnp.shape(msg["args"][0])
        else:
            return
        transform = biject_to(support)
        free_shape = transform.inverse_shape(shape)
        span = slice(self.size, self.size + math.prod(free_shape))
        free = self.choose(msg, transform, span, free_shape)
        self.size, self.slots[name] = span.stop, Slot(span, tuple(shape))
        self.free[name], msg["value"] = (transform, free), transform(free)

    def postprocess_message(self, msg: Site) -> None:
        if msg["type"] not in ("sample", "param", "deterministic"):
            return
        if msg["type"] != "param" and msg["name"] in self.sites:
            raise ValueError(f"Two sites are named {msg['name']!r}. Give each its own name.")
        self.sites[msg["name"]] = msg.copy()

    def reported(self) -> list[str]:
        """The names of the parameters and the deterministic sites."""
        return [n for n, s in self.sites.items() if n in self.slots or s["type"] == "deterministic"]

    def values(self) -> dict[str, Array]:
        """Their values."""
        return {name: jnp.asarray(self.sites[name]["value"]) for name in self.reported()}

    def data_sites(self) -> dict[str, Site]:
        """The sites that make up the likelihood."""
        return {name: site for name, site in self.sites.items() if _is_data(site)}

    def tables(self) -> dict[str, Observed]:
        """The `Observed` of each data site that has one."""
        found = {name: observed_in(site["fn"]) for name, site in self.data_sites().items()}
        return {name: table for name, table in found.items() if table is not None}

    def log_likelihood(
        self, counts: Mapping[str, Array | float] | None = None, **changes: Change
    ) -> Array:
        """The sum over the data sites, with `changes` made to each `Observed`.

        `counts` says, for any of the sites, how often each of its rows is counted.
        """

        def total(name: str, site: Site) -> Array:
            if counts is None or name not in counts:
                return log_density(site, **changes)
            return jnp.where(counts[name] > 0, counts[name] * log_rows(site), 0.0).sum()

        terms = (total(name, site) for name, site in self.data_sites().items())
        return sum(terms, jnp.zeros(()))

    def prior_sites(self) -> dict[str, Site]:
        """The sites that make up the prior."""
        return {n: s for n, s in self.sites.items() if s["type"] == "sample" and not _is_data(s)}

    def log_prior(self) -> Array:
        return sum(map(log_density, self.prior_sites().values()), jnp.zeros(()))

    def log_jacobian(self) -> Array:
        terms = (
            jnp.sum(transform.log_abs_det_jacobian(free, self.sites[name]["value"]))
            for name, (transform, free) in self.free.items()
        )
        return sum(terms, jnp.zeros(()))


def shown(name: str) -> str:
    """A site's name without the underscore that hides it. In "_RA.loc" that is the variable's."""
    return name if "." in name else name.lstrip("_")


def _is_data(site: Site) -> bool:
    if site["type"] != "sample" or not site["is_observed"]:
        return False
    return not (isinstance(site["fn"], dist.Unit) and site["name"].endswith("_prior"))


def observed_in(fn: dist.Distribution) -> Observed | None:
    """The `Observed` under any plates and masks, if there is one."""
    while isinstance(fn, dist.ExpandedDistribution | dist.MaskedDistribution | dist.Independent):
        fn = fn.base_dist
    return fn if isinstance(fn, Observed) else None


def with_observed(fn: dist.Distribution, observed: Observed) -> dist.Distribution:
    """`fn` with another `Observed` under its plates and masks."""
    if isinstance(fn, Observed):
        return observed
    wrapper = object.__new__(type(fn))
    vars(wrapper).update(vars(fn), base_dist=with_observed(fn.base_dist, observed))
    return wrapper


def changed(fn: dist.Distribution, changes: dict[str, Change]) -> dist.Distribution:
    """`fn` with new options of its `Observed`, if it has one."""
    if not changes or (old := observed_in(fn)) is None:
        return fn
    return with_observed(fn, old.replace(**{key: new(old) for key, new in changes.items()}))


def log_density(site: Site, **changes: Change) -> Array:
    """A site's total, with `changes` made to any `Observed`. Take only one derivative of it."""
    fn = changed(site["fn"], changes)
    if type(fn) is Observed and site["scale"] is None and site["value"] is fn.data.value:
        return fn._log_total()
    terms = fn.log_prob(site["value"])
    return jnp.sum(terms if site["scale"] is None else site["scale"] * terms)


def log_rows(site: Site) -> Array:
    """A data site's weighted log likelihood along its first axis, or a scalar if it has none."""
    terms = site["fn"].log_prob(site["value"])
    terms = terms if site["scale"] is None else site["scale"] * terms
    return terms.reshape(len(terms), -1).sum(1) if terms.ndim else terms


def prior_point(site: Site, transform: Transform, offset: Array) -> Array:
    """An unconstrained value about `offset` standard deviations from the middle of the prior.

    Drawing from the prior would do as well, but random generators are slow to compile.
    """
    if site["type"] == "param":
        return transform.inv(jnp.asarray(site["args"][0], offset.dtype)) + offset
    fn = site["fn"]
    while isinstance(fn, dist.ExpandedDistribution | dist.MaskedDistribution | dist.Independent):
        fn = fn.base_dist

    def from_moments() -> Array:
        unbounded = fn.support in (constraints.real, constraints.real_vector)
        return transform.inv(fn.mean) + offset * (jnp.sqrt(fn.variance) if unbounded else 1.0)

    for rule in (lambda: transform.inv(fn.icdf(ndtr(offset))), from_moments):
        try:
            point = jnp.broadcast_to(rule(), offset.shape)
        except (NotImplementedError, ImportError, AttributeError, ValueError):
            continue
        return jnp.where(jnp.isfinite(point), point, offset)
    return offset


def informative(site: Site) -> Array:
    """A mask over a data site's observations: false where masked, weightless or wholly missing."""
    fn, shape = site["fn"], jnp.shape(site["value"])
    table = observed_in(fn)
    if table is not None:
        counted = ~jnp.all(table.data.missing, -1)
        if table.data.weight is not None:
            counted &= table.data.weight > 0
    else:
        counted = jnp.ones(shape[: len(shape) - fn.event_dim], bool)
    counted &= jnp.ones(fn.batch_shape, bool)
    while isinstance(fn, dist.ExpandedDistribution | dist.MaskedDistribution):
        counted &= getattr(fn, "_mask", True)
        fn = fn.base_dist
    return counted


def independent(site: Site) -> Array:
    """The `informative` terms. Rows that are tied together have one, in the first of them."""
    table = observed_in(site["fn"])
    tied = table and table._tied(table.data)
    return informative(site) & tied.independent() if tied else informative(site)
