"""The parametric bootstrap: mock tables from a fitted model, and the p-value that they give."""

from collections.abc import Callable, Mapping

import jax
import numpy as np
from jax import Array

from copulalik.data import Measurements
from copulalik.inference import progress
from copulalik.inference.model import sites
from copulalik.inference.model.problem import Problem
from copulalik.inference.objective import Vector

Cells = tuple[np.ndarray, np.ndarray, np.ndarray]  # values, lower bounds and upper bounds
Tables = Mapping[str, Measurements]  # by site


def mock_cells(problem: Problem, site: str) -> Callable[[Vector, int], Cells]:
    """From parameters and a seed, the cells of one mock table."""

    def draw(z: Array, number: Array, arrays: list[Array]) -> tuple[Array, Array, Array]:
        observed = sites.observed_in(problem.run(z, arrays).sites[site]["fn"])
        assert observed is not None
        return observed._draw(jax.random.key(number), ())

    program = problem.program(
        ("mock", site), draw, np.zeros(problem.size, problem.dtype), np.int32(0)
    )
    return lambda z, number: jax.device_get(program(z.astype(problem.dtype), np.int32(number)))


def with_cells(table: Measurements, mock: Measurements) -> Measurements:
    """The table with the mock's cells in the variables that they share.

    It keeps its layout where that still holds, so that its programs serve again.
    """
    fields = {name: np.array(getattr(table, name)) for name in ("value", "lower", "upper")}
    for k, name in enumerate(mock.names):
        for key, array in fields.items() if name in table.names else ():
            array[:, table.names.index(name)] = getattr(mock, key)[:, k]
    new = table.replace(**fields)
    both = (
        tuple(np.logical_or(a, b).tolist()) for a, b in zip(table.layout, new.layout, strict=True)
    )
    return new._with({"layout": type(table.layout)(*both)})


def _is_table(part: object) -> bool:
    return isinstance(part, Measurements)


class Simulator:
    """Mock tables from a problem at one point, and the same problem on them."""

    def __init__(self, problem: Problem, z: Vector, seed: int) -> None:
        self.problem, self.z, self.rng = problem, z, np.random.default_rng(seed)
        with problem.precision():
            run = problem.run(z)
        self.tables = {name: observed.data for name, observed in run.tables().items()}
        if (
            len(self.tables) < len(run.data_sites())
            or problem.info.weighted
            or problem.info.improper
        ):
            raise ValueError(
                "A bootstrap draws mock tables, so it needs a proper population, every table "
                "passed to observe, and no weights."
            )
        self._draws = {name: mock_cells(problem, name) for name in self.tables}

    def drawn(self) -> Tables:
        """One mock of each table, with the real one's errors, gaps and thresholds."""
        found = {}
        for name, table in self.tables.items():
            value, lower, upper = self._draws[name](self.z, int(self.rng.integers(2**31)))
            if np.isinf(value).any():
                raise ValueError("The selection lets no mock object through in some rows.")
            found[name] = with_cells(
                table, table._with({"value": value, "lower": lower, "upper": upper})
            )
        return found

    def arguments(self, problem: Problem, mocks: Tables) -> tuple[tuple, dict]:
        """Those of a problem of the same tables, with the mocks in their place."""
        unused = set(mocks)

        def swapped(part: object) -> object:
            for name, table in self.tables.items() if isinstance(part, Measurements) else ():
                assert isinstance(part, Measurements)
                if set(part.names) >= set(table.names) and np.array_equal(
                    part.select(*table.names).value, table.value, equal_nan=True
                ):
                    unused.discard(name)
                    part = with_cells(part, mocks[name])
            return part

        found = jax.tree.map(swapped, problem.arguments, is_leaf=_is_table)
        if unused:
            raise ValueError(
                "A bootstrap refits mock tables, so the model must take each table that it "
                "observes as an argument, with the same rows."
            )
        return found

    def on(self, problem: Problem, mocks: Tables) -> Problem:
        """That problem on the mocks."""
        options = {name: getattr(problem, name) for name in ("dtype", "fit_params", "method")}
        return Problem(problem.model, *self.arguments(problem, mocks), **options)


def p_value(
    statistic: float, of_mock: Callable[[], float], tables: int
) -> tuple[float, np.ndarray, str]:
    """The p-value, the mocks' statistics and a sentence on them. A NaN is a mock that failed.

    It stops once a twentieth of `tables` have reached the statistic, since p is then above 0.05.
    The p-value stays exact (Besag & Clifford 1991).
    """
    found, failed, enough = list[float](), 0, -(-tables // 20)
    least = statistic - 1e-4  # what rounding parts from it counts as equal
    while len(found) < tables and (reaching := int(np.sum(np.array(found) >= least))) < enough:
        progress.say(f"mock table {len(found) + 1} of up to {tables}")
        if not np.isnan(value := of_mock()):
            found.append(value)
        elif (failed := failed + 1) > 10 + len(found):
            raise ValueError("Most mock tables could not be fitted, so there is no p-value.")
    reaching = int(np.sum(np.array(found) >= least))
    p = reaching / len(found) if reaching >= enough else (reaching + 1) / (tables + 1)
    note = f"Of {len(found)} mock tables, each fitted again, {reaching} reached this statistic."
    return p, np.array(found), note + f" {failed} more could not be fitted." * bool(failed)
