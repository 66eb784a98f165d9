"""A selected row's likelihood, P(cells, selected) / P(selected) (Hinton et al. 2017, eq. 8)."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from copulalik._jax.rows import map_rows
from copulalik.data.measurements import Measurements
from copulalik.likelihood.cells.kernel import Noise
from copulalik.likelihood.forms.base import Form
from copulalik.likelihood.planned.nodes import NodeTree, TableNodes, serves
from copulalik.likelihood.row import PerRow, Row, Settings, compiled, rows_of, split_rows, varies
from copulalik.likelihood.table import chunk_size, log_rows
from copulalik.numerics.logspace import as_float, log_sum
from copulalik.selection import discontinuities, normal_gates, quasi_monte_carlo
from copulalik.selection.gates import Cut, FunctionGate, Gate
from copulalik.selection.narrowing import Narrowed, blank, can_stay_open, narrow

_SAMPLED_CHUNK = 4


def _unsettled(narrowed: Narrowed, gates: Sequence[Gate]) -> tuple[list[Gate], list[PerRow]]:
    """The gates that may be open, marked by row, and where they are."""
    pairs = zip(gates, narrowed.open, strict=True)
    kept = [(gate, flag) for gate, flag in pairs if can_stay_open(gate, narrowed.data)]
    return [gate.marked(len(flag)) for gate, flag in kept], [PerRow(flag) for _, flag in kept]


def _most(limited: Sequence[bool], gates: Sequence[Gate]) -> int:
    """A bound on the limits and open gates of one narrowed row."""
    boxed = {g.used[0] for g in gates if isinstance(g, Cut) and len(g.used) == 1 and not g.true}
    others = [g for g in gates if g.true or not isinstance(g, Cut) or len(g.used) > 1]
    return len(boxed | set(np.flatnonzero(limited).tolist())) + len(others)


def _log_pending(
    settings: Settings,
    form: Form,
    data: Measurements,
    noises: tuple[Noise, ...],
    gates: Sequence[Gate],
    nodes: NodeTree,
) -> Float[Array, " rows"]:
    """P(cells, the gates that the measured values do not settle)."""
    narrowed = narrow(data, gates, noises)
    table, (left, flags) = rows_of(narrowed.data, noises), _unsettled(narrowed, gates)
    if not left:
        return log_rows(settings, form, narrowed.data, noises, nodes)
    number = sum(flag.values.astype(jnp.int32) for flag in flags)
    if normal_gates.applies(form, table, left):
        arrays, rebuild = split_rows((form, table, left, flags))
        most = _most(data.layout.limited, gates)

        def log_row(entries: list[Array], limits: Array) -> Array:
            count = limits if most > 2 else None
            return normal_gates.log_row(*rebuild(entries), most, count, settings.accuracy)  # type: ignore[call-arg]

        level = narrowed.data.censored.sum(-1) + number if most > 2 else None
        chunk = chunk_size("exact", int(most > 1), len(data.names))
        return map_rows(log_row, arrays, level=level, chunk=chunk)
    shifts = PerRow(
        jnp.asarray(quasi_monte_carlo.shifts(len(data), len(data.names), settings.accuracy))
    )
    arrays, rebuild = split_rows((form, table, left, flags, shifts))

    def log_share(entries: list[Array], _: Array) -> Array:
        return quasi_monte_carlo.log_share(*rebuild(entries), True, settings.accuracy)  # type: ignore[call-arg]

    level = jnp.where((number > 0) & ~data.missing.all(-1), 0, -1)
    shares = map_rows(log_share, arrays, level=level, chunk=_SAMPLED_CHUNK)
    return log_rows(settings, form, narrowed.data, noises, nodes) + shares


def _hidden(plain: Measurements, gates: Sequence[Gate]) -> list[bool]:
    """For each variable of each gate, whether limits or errors may hide it from that gate."""
    layout = plain.layout
    return [layout.limited[k] or (g.true and layout.noisy[k]) for g in gates for k in g.used]


def _always_settled(plain: Measurements, gates: Sequence[Gate], gaps: bool | None) -> bool:
    hidden = _hidden(plain, gates)
    return not (any(hidden) or (gaps is not False and hidden))


def _log_joint(
    settings: Settings,
    form: Form,
    data: Measurements,
    noises: tuple[Noise, ...],
    gates: Sequence[Gate],
    plain: Measurements,
    gaps: bool | None,
    nodes: NodeTree,
) -> Float[Array, " rows"]:
    """P(cells, selected). `plain` is the table with its own, narrower layout."""
    narrowed = narrow(data, gates, noises)

    def settled() -> Array:
        return log_rows(settings, form, plain, noises, nodes)

    def pending() -> Array:
        return _log_pending(settings, form, data, noises, gates, nodes)

    if _always_settled(plain, gates, gaps):
        return narrowed.log_known + settled()
    # A quadrature compiles too slowly to be worth a second version.
    if any(_hidden(plain, gates)) or gaps or form.integrals(rows_of(plain, noises)):
        return narrowed.log_known + pending()
    return narrowed.log_known + jax.lax.cond(narrowed.pending.any(), pending, settled)


def _all_alike(data: Measurements) -> Array | bool:
    """Whether every row of a blank table has the errors of the first."""
    layout, columns = data.layout, []
    for k in np.flatnonzero(layout.noisy):
        bars = (data.error_minus, data.error_plus) if layout.asymmetric[k] else (data.error,)
        columns += [bar[:, k] for bar in bars]
        if data.error_corr is not None:
            columns += [data.error_corr[:, k, j] for j in range(k) if layout.noisy[j]]
    return jnp.all(jnp.stack([(x == x[0]).all() for x in columns])) if columns else True


def _selected_kernel(
    settings: Settings, form: Form, table: Row, left: Sequence[Gate], most: int
) -> tuple[Callable[..., Array], int, int]:
    """P(selected) of one row, the rows in a chunk, and over how many blocks to average it."""
    accuracy, size = settings.accuracy, len(table.cells)
    if not left:
        integrals, limits = form.integrals(table), jnp.asarray(most, jnp.int32)
        chunk = chunk_size(settings.method, integrals, size, form) // (4 if integrals else 1) or 1
        return lambda f, row, *_: f.log_row(row, settings, limits), chunk, 1
    if normal_gates.applies(form, table, left):
        chunk = chunk_size("exact", int(most > 1), size)
        return lambda *own: normal_gates.log_row(*own[:4], most, None, accuracy), chunk, 1  # type: ignore[call-arg]
    for gate in left:
        if isinstance(gate, FunctionGate):
            _refuse_booleans(gate, table)
    share = partial(quasi_monte_carlo.log_share, valued=False, accuracy=accuracy)
    return share, _SAMPLED_CHUNK, quasi_monte_carlo.BLOCKS


def _refuse_booleans(rule: FunctionGate, table: Row) -> None:
    arrays, rebuild = split_rows((rule, [cell.error for cell in table.cells]))

    def first(arrays: list[Array]) -> Array:
        own, values = rebuild([array[0] for array in arrays])
        return own.evaluate(values)

    if not jnp.issubdtype(jax.eval_shape(first, arrays).dtype, jnp.floating):
        raise ValueError(f"The selection function is a sharp cut. {discontinuities.ADVICE}")


def _before_measuring(
    data: Measurements, noises: tuple[Noise, ...], gates: Sequence[Gate]
) -> tuple[Measurements, Narrowed, tuple[Noise, ...]]:
    """The blank table, the same narrowed by the gates, and the error laws that still matter."""
    empty = blank(data, gates)
    noises = tuple(law if on else None for law, on in zip(noises, empty.layout.noisy, strict=True))
    return empty, narrow(empty, gates, noises, is_blank=True), noises


def integrands(
    tables: tuple[Measurements, Measurements],
    noises: tuple[Noise, ...],
    gates: tuple[Sequence[Gate], Sequence[Gate]],
    gaps: bool | None,
) -> tuple[Row, Row | None]:
    """The cells whose plain likelihoods `log_selected_rows` takes, above and below the line."""
    (plain, data), (passed, dividing) = tables, gates
    cells = plain if _always_settled(plain, passed, gaps) else narrow(data, passed, noises).data
    if not dividing:
        return rows_of(cells, noises), None
    _, narrowed, own = _before_measuring(data, noises, dividing)
    left = _unsettled(narrowed, dividing)[0]
    return rows_of(cells, noises), None if left else rows_of(narrowed.data, own)


def log_selected(
    static: tuple[Settings, bool | None],
    form: Form,
    data: Measurements,
    noises: tuple[Noise, ...],
    gates: Sequence[Gate],
    nodes: NodeTree = None,
) -> Float[Array, " rows"]:
    """Each row's P(selected). `static` also says if the errors are alike, where that is known."""
    settings, same_errors = static
    if not gates:
        return jnp.zeros(len(data))
    (empty, narrowed, noises), count = _before_measuring(data, noises, gates), len(data)
    table, (left, flags) = rows_of(narrowed.data, noises), _unsettled(narrowed, gates)
    if not left and serves(nodes, form, table):
        return log_rows(settings, form, narrowed.data, noises, nodes) + narrowed.log_known
    most = _most((), gates)
    kernel, chunk, blocks = _selected_kernel(settings, form, table, left, most)
    arrays, rebuild = split_rows((form, table, left, flags))
    own = [gate.marked(count) for gate in gates]
    alike = _all_alike(empty) if same_errors is None else same_errors
    alike = False if varies((form, table.noises, own)) else alike

    def over(rows: list[Array], level: Array | None = None) -> Array:
        size = len(rows[0])
        shifts = jnp.asarray(quasi_monte_carlo.shifts(size, len(data.names), settings.accuracy))
        return map_rows(
            lambda own, _: kernel(*rebuild(own[0]), own[1]),
            (rows, shifts if blocks > 1 else None),
            level=level,
            chunk=chunk,
        )

    def mean(values: Array) -> Array:
        return jnp.broadcast_to(log_sum(values) - np.log(len(values)), (count,)).astype(
            values.dtype
        )

    def first() -> Array:
        if blocks > 1:
            return mean(over([jnp.repeat(array[:1], blocks, 0) for array in arrays]))
        return jnp.broadcast_to(kernel(*rebuild([array[0] for array in arrays])), (count,))

    if isinstance(alike, bool):
        values = first() if alike else over(arrays)
    elif blocks == 1 and (left or not form.integrals(table)):
        values = jax.lax.cond(alike, first, lambda: over(arrays))
    else:  # one compiled kernel serves both cases, and skips the rows of the other
        rows = [jnp.concatenate([jnp.repeat(a[:1], blocks, 0), a]) for a in arrays]
        found = over(rows, jnp.where(alike == (np.arange(blocks + count) < blocks), 0, -1))
        values = jnp.where(alike, mean(found[:blocks]), found[blocks:])
    return values + narrowed.log_known


@compiled
def log_selected_rows(
    static: tuple[Settings, bool | None, bool | None],
    form: Form,
    tables: tuple[Measurements, Measurements],
    noises: tuple[Noise, ...],
    gates: tuple[Sequence[Gate], Sequence[Gate]],
    log_given: Array | float,
    nodes: TableNodes,
) -> Float[Array, " rows"]:
    """Each row's weighted log likelihood, with no checks.

    Args:
        static: the settings, whether the gates meet gaps, and whether the errors are alike.
        tables: the table, and the same from `with_gap_errors`.
        gates: those that the rows passed, and those whose probability divides them.
        log_given: a further log probability to divide by.
        nodes: for the two tables of `integrands`.
    """
    (settings, gaps, alike), weight = static, tables[0].weight
    plain, data = (table._with({"weight": None}) for table in tables)
    joint = _log_joint(settings, form, data, noises, gates[0], plain, gaps, nodes.cells)
    selected = (
        log_selected((settings, alike), form, data, noises, gates[1], nodes.selection) + log_given
    )
    values = jnp.where(jnp.isneginf(selected), -jnp.inf, joint - selected)
    values = jnp.where(data.missing.all(-1), 0.0, values)
    return values if weight is None else as_float(weight) * jnp.where(weight == 0, 0.0, values)
