"""Keep running chains in a file, and take them up again."""

import hashlib
import io
import json
import os
import time
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from copulalik._jax.programs import is_numeric_array
from copulalik.data.io.writing import replace_file
from copulalik.data.problems import DataError, listed
from copulalik.inference.model import arguments, processes
from copulalik.inference.model.problem import Problem
from copulalik.inference.nuts.chain import Chain
from copulalik.inference.planning.report import Recipe
from copulalik.inference.result.fit import FitWarning

EVERY = 60.0  # seconds
_HEADER = "copulalik checkpoint 1"
_ROUTE = "route"  # the method and the plan, which files of the first release do not name
_CHECKED = 24  # kept draws of each chain, at which a revised density is compared with the saved one
_MOST_SPREAD = 0.1  # of the change in log density; no mean then moves by more standard deviations
_MOST_OFFSET = 0.5  # in log likelihood, between two rules for one integral
REVISED = (
    "The checkpoint was made with slightly different default priors or integration rules. The "
    "difference is too small to affect its draws."
)


class Checkpoint:
    """One run's file. It holds arrays and no code, and only the first process writes it.

    A run is known by what the user gave, and by its density at the saved places. What the package
    derives, such as starting values, default priors and quadrature nodes, may differ by version.
    """

    def __init__(
        self,
        path: str | os.PathLike,
        problem: Problem,
        init: Mapping[str, ArrayLike] | None,
        options: Mapping[str, float],
    ) -> None:
        self.path, self._problem, self._last = Path(path).expanduser(), problem, time.monotonic()
        self._first = not problem.distributed or jax.process_index() == 0
        self._ready_made, self.revised = arguments.ready_made(problem.model), False
        run = {name: np.asarray(value).tolist() for name, value in options.items()}
        run |= {
            "dtype": problem.dtype.name,
            "data": _digests(problem.arguments),
            "init": {name: np.asarray(value).tolist() for name, value in (init or {}).items()},
            "parameters": [(name, slot.shape) for name, slot in problem.info.slots.items()],
        }
        self._run = json.loads(json.dumps(run))
        self.saved = self._read() if self.path.exists() else {}
        self._route = str(self.saved.get(_ROUTE, json.dumps(["moment", None])))
        if problem.distributed:
            places = [a.tolist() for name, a in self.saved.items() if name.endswith("/near")]
            processes.agree(places, "their checkpoint", "Name a file that all of them can read")

    def _read(self) -> dict[str, np.ndarray]:
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                saved = dict(archive)
            run = json.loads(str(saved[_HEADER]))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as cause:
            raise self._refusal("it is damaged, or is no checkpoint of this version") from cause
        same = {name: run.get(name) == value for name, value in self._run.items()}
        same["data"] = set(_digests(self._given())) <= set(run.get("data", ()))
        same["init"] |= self._ready_made
        changed = [name for name in same if not same[name]]
        if changed and self._first:
            raise self._refusal(f"its run differs from this one in {listed(changed)}")
        return saved

    def _given(self) -> PyTree:
        """The arguments that are the user's own numbers. A distribution also holds derived ones."""
        if self._ready_made:
            return arguments.tables_in(self._problem.arguments)
        parts = jax.tree.leaves(self._problem.arguments, lambda x: isinstance(x, dist.Distribution))
        return [part for part in parts if not isinstance(part, dist.Distribution)]

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"Cannot resume from {str(self.path)!r}: {reason}. Delete it, or name another "
            "checkpoint=."
        )

    def route(self) -> tuple[str | None, Recipe | None]:
        """The `method` of the saved run's problem, and its plan."""
        method, recipe = json.loads(self._route)
        if recipe is None:
            return method, None
        level, centre, nearby = recipe
        return method, Recipe(level, np.array(centre), np.reshape(nearby, (-1, len(centre))))

    def begin(self, chains: list[Chain], recipe: Recipe | None) -> None:
        """Start a file for new chains, which also shows that one can be kept."""
        plan = recipe and (recipe.level, recipe.centre.tolist(), recipe.nearby.tolist())
        self._route, self.saved = json.dumps([chains[0].kernel.problem.method, plan]), {}
        self._write(chains)

    def resume(self, chains: list[Chain]) -> None:
        """Put the chains where the file left them."""
        for index, chain in enumerate(chains):
            own = (item for item in self.saved.items() if item[0].startswith(f"{index}/"))
            chain.restore({name.partition("/")[2]: value for name, value in own})
        self.revised = any(self._change(c, np.array([c.state.chosen])).any() for c in chains)
        if self.revised:
            self._check_revision(chains)
            for chain in chains:
                chain.restart_trajectory()

    def _change(self, chain: Chain, places: np.ndarray) -> np.ndarray:
        """(places, 2) changes in the log likelihood and the log prior, with 0 for rounding."""
        size, tolerance = self._problem.size, 1e3 * np.finfo(self._problem.dtype).eps
        points = [chain.kernel.objective(place[:size]) for place in places]
        saved = places[:, 2 * size : 2 * size + 2].astype(float)
        potential, likelihood = ([(p.value, p.log_likelihood) for p in points] - saved).T
        with np.errstate(invalid="ignore"):
            change = np.column_stack([likelihood, -potential - likelihood])
        rounding = tolerance * (100 + np.abs(saved).max(1, keepdims=True))
        return np.where(np.abs(change) <= rounding, 0.0, change)

    def _check_revision(self, chains: list[Chain]) -> None:
        """Refuse a change of density, unless the package can have made it and it is harmless."""
        changes, spread = [], 0.0
        for chain in chains:
            changes.append(self._change(chain, np.array([chain.state.chosen])))
            if not chain.adapting and len(kept := chain.kept()):
                changes.append(self._change(chain, kept[:: -(-len(kept) // _CHECKED)]))
                spread = max(spread, changes[-1].sum(1).std())
        likelihood, prior = np.abs(np.concatenate(changes)).max(0)
        derived_anew = json.loads(str(self.saved[_HEADER]))["data"] != self._run["data"]
        if not (
            likelihood <= (0 if self._problem.info.closed_form else _MOST_OFFSET)
            and (prior == 0 or (self._ready_made and derived_anew))
            and spread <= _MOST_SPREAD
        ):
            raise self._refusal("the model now gives another posterior density")

    @property
    def due(self) -> bool:
        return time.monotonic() - self._last >= EVERY

    def save(self, chains: list[Chain]) -> None:
        """Replace the file in one step. A full disk is no reason to lose the run."""
        try:
            self._write(chains)
        except DataError as error:
            warnings.warn(f"The checkpoint was not renewed. {error}", FitWarning, stacklevel=2)
        self._last = time.monotonic()

    def _write(self, chains: list[Chain]) -> None:
        if not self._first:
            return
        arrays: dict[str, ArrayLike] = {_HEADER: json.dumps(self._run), _ROUTE: self._route}
        for index, chain in enumerate(chains):
            arrays |= {f"{index}/{name}": value for name, value in chain.snapshot().items()}
        np.savez(content := io.BytesIO(), **arrays)  # type: ignore[arg-type]
        replace_file(self.path, content.getvalue())


def _digests(tree: PyTree) -> list[str]:
    """A hash of each array. Sorted, since the order of a distribution's leaves is not fixed."""
    arrays = filter(is_numeric_array, jax.tree.leaves(tree))
    return sorted(hashlib.sha256(np.asarray(a).tobytes()).hexdigest() for a in arrays)
