"""What one trace of a model shows of its parameters and tables, before any likelihood is found."""

from collections.abc import Hashable
from typing import NamedTuple

from copulalik.inference.model.sites import Run, Slot
from copulalik.likelihood.cells.noise import Opaque


class ModelInfo(NamedTuple):
    """A model's parameters and tables."""

    key: Hashable  # equal for two problems only if they compile to the same programs
    digest: str | None  # the model's part of that, unless it holds only in this process
    size: int
    slots: dict[str, Slot]
    names: tuple[str, ...]  # parameters and deterministic sites, in the model's order
    methods: dict[str, str]  # of each Observed site
    closed_form: bool
    has_data: bool
    selected: bool  # whether any Observed site has a selection
    sampled: bool  # whether any has posterior samples
    tied: bool  # whether groups or shared errors tie the rows of any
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


def info_of(run: Run) -> ModelInfo:
    """All but the `key` and the `digest`, which need the whole trace."""
    data, tables = run.data_sites(), run.tables()
    integrated = {name: t for name, t in tables.items() if not t.closed_form}
    covered = (tables[name].data.names if name in tables else (name,) for name in data)
    return ModelInfo(
        key=None,
        digest=None,
        size=run.size,
        slots=run.slots,
        names=tuple(run.reported()),
        methods={name: t.method for name, t in tables.items()},
        closed_form=not integrated,
        has_data=bool(data),
        selected=any(t.selection is not None for t in tables.values()),
        sampled=any(t.data.draws is not None for t in tables.values()),
        tied=any(t.is_tied for t in tables.values()),
        cells=sum(t.data.value.size for t in tables.values()),
        covered=tuple(dict.fromkeys(name for names in covered for name in names)),
        improper=any(getattr(t.population, "is_flat", False) for t in tables.values()),
        weighted=any(site["scale"] is not None for site in data.values())
        or any(t.data.weight is not None for t in tables.values()),
        priors=tuple(run.prior_sites()),
        integrals={name: t.integrals for name, t in tables.items()},
        plannable=any(t.integrands() for t in integrated.values()),
        integrated=tuple(integrated),
        opaque_noise=any(isinstance(law, Opaque) for t in tables.values() for law in t.noise),
        count_on_plans=tuple(name for name, t in tables.items() if t.counts_on_plan),
        approximated=tuple(
            name
            for name, t in tables.items()
            if t.method != "exact" and t.integrals and t.event_shape[0] > 1
        ),
    )
