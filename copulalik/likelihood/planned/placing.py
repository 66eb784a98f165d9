"""Place the nodes of a table, a block of rows at a time, on the host."""

import math
from collections.abc import Hashable, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from copulalik.likelihood.forms.base import Form
from copulalik.likelihood.forms.regression import RegressionForm
from copulalik.likelihood.planned import predictor, probes
from copulalik.likelihood.planned.block import CopulaBlock, PlacedNodes
from copulalik.likelihood.planned.dependent_block import DependentBlock
from copulalik.likelihood.planned.nodes import (
    RegressionNodes,
    is_regression,
    needs_nodes,
    responses_structure,
    structure_of,
)
from copulalik.likelihood.planned.probes import ROWS
from copulalik.likelihood.row import PerRow, Row, unmarked


def _block(tree: PyTree, start: int) -> PyTree:
    """`ROWS` rows from `start` on. The last row is repeated to fill the block."""

    def cut(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, PerRow):
            return leaf
        rows = np.minimum(np.arange(start, start + ROWS), len(leaf.values) - 1)
        return PerRow(leaf.values[rows])

    return jax.tree.map(cut, tree, is_leaf=lambda leaf: isinstance(leaf, PerRow))


def _in_float64(tree: PyTree) -> PyTree:
    def cast(leaf: PyTree) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(float, copy=False) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map(cast, tree)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that JAX can take over on a CPU, where it would copy any other."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def place(
    form: Form, table: Row, accuracy: int, dtype: np.dtype, nearby: Sequence[Form] = ()
) -> PlacedNodes:
    """Nodes that serve `form`, and reach as far as populations scattered like those `nearby`.

    A regression's form must have passed through `predictor.traced`.
    """
    if not needs_nodes(form, table):
        return PlacedNodes(None, False)
    if (mixture := form.as_mixture()) is not None:
        each = [
            place(component, table, accuracy, dtype, [other.components[i] for other in nearby])  # type: ignore[attr-defined]
            for i, component in enumerate(mixture.components)
        ]
        return PlacedNodes(tuple(p.nodes for p in each), any(p.too_coarse for p in each))
    structure = structure_of(form, table)
    form, table, nearby = _in_float64((form, table, list(nearby)))
    log_reports = probes.report_probe(table)
    count, too_coarse, whole = len(unmarked(table.cells[0].value)), False, None
    with jax.enable_x64(True), np.errstate(all="ignore"):
        for start in range(0, count, ROWS):
            rows, rng = min(ROWS, count - start), np.random.default_rng((accuracy, start))
            own, cells, others = _block((form, table, nearby), start)
            if is_regression(own):
                placed = _place_regression(own, cells, rows, accuracy, dtype, others, structure)
            else:
                kind = DependentBlock if own.other_copula() else CopulaBlock
                placed = kind(own, cells, rows, accuracy, dtype, log_reports).placed(others, rng)
            too_coarse |= placed.too_coarse
            if whole is None:
                whole = jax.tree.map(lambda x: _aligned((count, *x.shape[1:]), dtype), placed.nodes)
            for target, part in zip(*map(jax.tree.leaves, (whole, placed.nodes)), strict=True):
                target[start : start + rows] = part
    assert whole is not None
    return PlacedNodes(whole, too_coarse)


def _place_regression(
    form: RegressionForm,
    table: Row,
    rows: int,
    accuracy: int,
    dtype: np.dtype,
    nearby: Sequence[RegressionForm],
    structure: Hashable,
) -> PlacedNodes:
    """A block's predictors, and then its responses as a table with a row for each predictor."""
    values, log_weights, too_coarse = predictor.place_predictor(form, table, rows, accuracy, nearby)
    inner = None
    if needs_nodes(*responses_structure(form, table)):
        responses, cells = predictor.responses_at(form, table, values)
        others = [predictor.responses_at(other, table, values)[0] for other in nearby]
        flat = place(responses, cells, accuracy, dtype, others).nodes
        inner = jax.tree.map(lambda a: a.reshape(*values.shape, *a.shape[1:]), flat)
    return PlacedNodes(RegressionNodes(values, log_weights, inner, structure), too_coarse)  # type: ignore[arg-type]
