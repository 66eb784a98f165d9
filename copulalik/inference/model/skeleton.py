"""Trace all that a model computes but its costly likelihood, to tell which programs can serve it.

The trace is taken anew for every fit, so a changed global or closure changes the key of its
programs. It also decides the two short cuts that would be unsafe for some models:

- Padding needs proof that the model hands each row its own population and never looks across rows.
  One that counts or averages them, gives each a parameter or has a selection keeps its own length.
- Storing a program on disk needs all of the user's code to show in the trace. A class of theirs, an
  error law or a selection given as a function, a callback and a custom derivative do not.
"""

import hashlib
from collections.abc import Callable, Collection, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from copulalik._jax import inspection, programs
from copulalik.data.fields import POSITIONS, arrays_of
from copulalik.inference.model import sites
from copulalik.inference.model.description import Description
from copulalik.inference.model.model_info import ModelInfo, info_of
from copulalik.inference.model.sites import Choose, Run
from copulalik.likelihood.cells.noise import Opaque
from copulalik.likelihood.forms.conversion import form_of
from copulalik.likelihood.forms.custom import ClosedForm
from copulalik.likelihood.row import holds
from copulalik.observation.observed import Observed
from copulalik.populations.marginals.marginal import as_marginal


def _user_code(site: sites.Site, table: Observed) -> PyTree:
    """Results that bring a user's code into the trace: it may read a global that has changed.

    A response or a curve needs none, since it has a new identity each time.
    """
    if holds(table.population, ClosedForm):
        return sites.log_density(site)
    error = jnp.asarray(table.data.error)[0, 0]
    return (
        jax.tree.map(lambda _: 0, form_of(table.population, len(table.data))),  # with `code`
        [as_marginal(law(error, error)) for law in table.noise if isinstance(law, Opaque)],
        table.log_selection() if holds(table.selection, Opaque) else None,
    )


class Skeleton:
    """The trace from the parameters and the arguments to the populations, priors and other sites.

    Args:
        run_with: runs the model on traced `arrays`.
        rows: the length of the tables, if they have one in common.
    """

    def __init__(
        self,
        run_with: Callable[[Choose, list[Array]], Run],
        arrays: Sequence[ArrayLike],
        dtype: np.dtype,
        rows: int | None,
    ) -> None:
        def skeleton(seed: Array, arrays: list[Array]) -> list[Array]:
            # The number of parameters is not yet known, so each site is told apart by its place.
            run = run_with(lambda _, __, span, shape: jnp.full(shape, seed + span.start), arrays)
            return self._read(run, arrays)

        self.rows = rows
        # Unused arguments are kept, or a model of x could not be told from the same model of y.
        self._traced = jax.jit(skeleton, keep_unused=True).trace(np.zeros((), dtype), list(arrays))
        self.portable = self._complete and inspection.is_portable(self._traced)

    def _read(self, run: Run, arrays: list[Array]) -> list[Array]:
        """Note what is static in a run, and return its arrays: first those without rows."""
        tables, parts, pooled = run.tables(), Description(self.rows), [*run.values().values()]
        for name, site in run.sites.items():
            parts.add((name, site["type"], str(run.slots.get(name))))
            if name in tables:
                parts.add((site["fn"], site["value"]), batched=True)
                parts.add(site["scale"])
            elif site["type"] == "sample":
                parts.add((site["fn"], site["value"], site["scale"], site["is_observed"]))
                if not parts.complete:  # a library's density follows from its description
                    pooled.append(sites.log_density(site))
            elif site["type"] == "param":
                parts.add((site["args"], site["kwargs"].get("constraint")))
        hidden = [] if parts.complete else [_user_code(run.sites[n], t) for n, t in tables.items()]
        results, structure = jax.tree.flatten(hidden)
        pooled += [*parts.pooled, *filter(programs.is_numeric_array, results)]
        self._text, self._complete, self._pooled = parts.text, parts.complete, len(pooled)
        self._info = info_of(run)

        # A user's classes and functions count by their identity too, which holds in this process.
        leaves, tree = jax.tree.flatten([run.sites[name]["fn"] for name in tables])
        self._identity = tree, structure, tuple(filter(callable, leaves))

        places = {id(array): place for place, array in enumerate(arrays)}
        cells = [(run.sites[n]["value"], arrays_of(t.data, POSITIONS)) for n, t in tables.items()]
        laws = [(t.population, t.noise) for t in tables.values()]
        self._as_cells, self._as_parameters = (
            {places.get(id(leaf)) for leaf in jax.tree.leaves(part)} for part in (cells, laws)
        )
        return [*pooled, *parts.by_row]

    def observes_only(self, cells: Collection[int]) -> bool:
        """Whether empty rows in the arguments would be empty rows of every table, and add nothing.

        Args:
            cells: the places among the arrays of the arguments' values and limits.
        """
        plain = self.portable and bool(self._info.methods) and not self._info.selected
        return plain and self._as_cells <= set(cells) and self._as_parameters.isdisjoint(cells)

    def is_padded_by(self, longer: "Skeleton", cells: Collection[int]) -> bool:
        """Whether `longer` gives this one's rows the same populations, and has the same priors."""
        assert self.rows is not None and longer.rows is not None
        traces, unread = (self._traced, longer._traced), [1 + i for i in cells]
        return (
            self._text == longer._text
            and longer.observes_only(cells)
            and inspection.acts_row_by_row(*traces, (self.rows, longer.rows), unread, self._pooled)
        )

    def digest(self) -> str:
        """Of the computation, its constants, the sites and their distributions."""
        text = inspection.wiring(self._traced) + self._text
        return hashlib.sha256(programs.digest(self._traced.lower()) + text.encode()).hexdigest()

    def info(self, options: Hashable) -> ModelInfo:
        """`options` holds whatever else the programs depend on."""
        digest = self.digest()
        if self.portable:
            return self._info._replace(key=(digest, options), digest=digest)
        return self._info._replace(key=(digest, options, self._identity))
