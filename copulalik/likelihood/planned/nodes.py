"""What a plan holds for each row, and which populations can have one."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import equinox as eqx
import jax
from jax import Array

from copulalik.likelihood import adaptive
from copulalik.likelihood.cells.closed_forms import has_closed_form
from copulalik.likelihood.cells.kernel import is_normal
from copulalik.likelihood.forms.base import CopulaForm, Form
from copulalik.likelihood.row import Row, unmarked
from copulalik.populations.marginals.marginal import Continuous, PointMass

MOST_AXES = 24  # variables integrated together
MOST_TERMS = 2**13  # in a row's product rule at the first accuracy; mixtures multiply them
MOST_PRODUCT = 3  # of those, on a product of rules; more take importance points


class UnplannableError(ValueError):
    """No plan can serve this population and table. The message says why."""


class AxisNodes(NamedTuple):
    """One variable's true values and their log weights: (N, nodes) for each part of its marginal.

    A part with a closed form has None. Under normal errors the weights hold the cell's probability;
    another error law may have parameters, and is evaluated with the population.
    """

    values: tuple[Array | None, ...]
    log_weights: tuple[Array | None, ...]
    resolution: Array | None = None  # (N,): the least variance of a score that the nodes resolve


class Nodes(eqx.Module):
    """The nodes of one Gaussian copula, or of independent variables."""

    axes: tuple[AxisNodes, ...]
    log_joint: Array | None  # any weight that is no product over the axes
    columns: tuple[int, ...] = eqx.field(static=True)
    structure: Hashable = eqx.field(static=True)  # of the population and table that they serve

    @property
    def sampled(self) -> bool:
        """Whether the axes list the same importance points, rather than span a product."""
        return self.log_joint is not None and len(self.axes) > MOST_PRODUCT


# None stands for a closed form, and a tuple for the components of a mixture.
NodeTree = Nodes | None | tuple["NodeTree", ...]


class TableNodes(NamedTuple):
    """The nodes of a table's cells, and those of its probability of selection."""

    cells: NodeTree = None
    selection: NodeTree = None


class Size(NamedTuple):
    """The kind and the fineness of a rule."""

    points: int  # nodes for each part of each variable, or importance points
    sampled: bool
    smoothed: bool  # whether it extrapolates to ridges narrower than its spacing


def size_of(form: CopulaForm, row: Row, accuracy: int) -> Size:
    """The rule at this accuracy. That of 0 serves only for rough estimates."""
    axes = 1 if form.separable(row) else len(columns_of(form, row))
    if axes > MOST_PRODUCT:
        return Size(256 * 4**accuracy, sampled=True, smoothed=False)
    count = max(16 * accuracy, 8) if axes < 3 else 4 + 4 * accuracy
    return Size(count, sampled=False, smoothed=accuracy > 1 and not form.separable(row))


def joint_of(form: Form, table: Row | None = None) -> CopulaForm:
    """One row's form as marginals under a copula. For a whole `table`, only its structure."""
    joint = form.row_copula() if table is None else form.copula_structure()
    assert joint is not None
    return joint


def nodes_in(tree: NodeTree) -> list[Nodes]:
    return jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Nodes))


def points_of(nodes: Nodes, separable: bool) -> int:
    """How many terms one row sums."""
    sizes = [sum(v.shape[-1] for v in axis.values if v is not None) for axis in nodes.axes]
    return sum(sizes) if separable or nodes.sampled else math.prod(sizes)


def columns_of(form: CopulaForm, row: Row) -> list[int]:
    """The variables that need nodes."""
    if not form.separable(row):
        return adaptive.uncertain(form.marginals, row)
    return [k for k in range(len(row.cells)) if any(open_parts(form, row, k))]


def open_parts(form: CopulaForm, row: Row, k: int) -> list[bool]:
    """Which parts of variable k's marginal need nodes."""
    noise, cell = row.noises[k], row.cells[k]
    if not form.separable(row):
        return [True] * len(form.marginals[k].parts)
    return [cell.noisy and not has_closed_form(p, noise, cell) for p in form.marginals[k].parts]


def structure_of(form: CopulaForm, row: Row) -> Hashable:
    """Equal for two populations or tables if the same nodes mean the same for both."""
    columns, separable = columns_of(form, row), form.separable(row)
    axes = tuple((k, row.noises[k] is None, *open_parts(form, row, k)) for k in columns)
    return separable, separable or row.error_corr is None, axes


def needs_nodes(form: Form, row: Row) -> bool:
    """Whether a plan can serve, and no closed form does."""
    if not form.integrals(row) or obstacle(form, row):
        return False
    if (mixture := form.as_mixture()) is not None:
        return any(needs_nodes(component, row) for component in mixture.components)
    return bool(columns_of(joint_of(form, row), row))


def serves(nodes: NodeTree, form: Form, row: Row) -> bool:
    """Whether `nodes` were made for a population and a table like these."""
    if nodes is None or not needs_nodes(form := form.as_copulas(row), row):
        return False
    if (mixture := form.as_mixture()) is not None:
        return isinstance(nodes, tuple) and len(nodes) == len(mixture.components)
    return isinstance(nodes, Nodes) and nodes.structure == structure_of(joint_of(form, row), row)


def planned_joints(form: Form, row: Row) -> list[CopulaForm]:
    """The structure of each component that takes nodes."""
    if not needs_nodes(form, row):
        return []
    if (mixture := form.as_mixture()) is not None:
        return [joint for part in mixture.components for joint in planned_joints(part, row)]
    return [joint_of(form, row)]


def open_continuous(form: CopulaForm, row: Row) -> list[Continuous | PointMass]:
    """The parts of the marginals that take nodes."""
    return [
        part
        for k in columns_of(form, row)
        for part, needed in zip(form.marginals[k].parts, open_parts(form, row, k), strict=True)
        if needed
    ]


def numbers_held(form: CopulaForm, row: Row, accuracy: int) -> int:
    """About how many numbers a plan holds for each row."""
    size, parts = size_of(form, row, accuracy), len(open_continuous(form, row))
    on_product = row.error_corr is not None and not size.sampled and not form.separable(row)
    return size.points * (2 * parts + size.sampled) + on_product * _terms(form, row, size.points)


def _terms(form: CopulaForm, row: Row, count: int) -> int:
    return math.prod(count * len(form.marginals[k].parts) for k in columns_of(form, row))


def obstacle(form: Form, row: Row) -> str | None:
    """Why no plan can serve, as far as structure tells. It reads only static fields."""
    if (mixture := form.as_mixture()) is not None:
        copulas = filter(None, (c.copula_structure() for c in mixture.components))
        if any(marginal.has_atoms for copula in copulas for marginal in copula.marginals):
            return "a component of the mixture has a point mass"
        reasons = (obstacle(c, row) for c in mixture.components if c.integrals(row))
        return next(filter(None, reasons), None)
    if (copula := form.copula_structure()) is None:
        return "the population is no marginal, copula or mixture of them"
    form = copula
    columns, parts = columns_of(form, row), open_continuous(form, row)
    if not all(isinstance(part, Continuous) for part in parts):
        return "a marginal under the copula has a point mass"
    if any(_has_corner(part) for part in parts if isinstance(part, Continuous)):
        return "a marginal density has a corner, which moves with the parameters"
    if form.separable(row):
        return None
    if len(columns) > MOST_AXES:
        return f"more than {MOST_AXES} variables need integrating together"
    if len(columns) > MOST_PRODUCT and len(parts) > len(columns):
        return f"a marginal is a mixture, among more than {MOST_PRODUCT} noisy variables"
    if len(columns) > MOST_PRODUCT and form.integrals(row) < 2:
        return "one noisy variable beside many limits needs no importance points"
    if (
        len(columns) <= MOST_PRODUCT
        and _terms(form, row, size_of(form, row, 1).points) > MOST_TERMS
    ):
        return "the marginals have too many components"
    if row.error_corr is not None and not all(map(is_normal, row.noises, row.cells)):
        return "the errors are correlated, and not normal"
    return None


def _has_corner(part: Continuous) -> bool:
    return bool(jax.eval_shape(lambda shape: shape.kinks(), unmarked(part.shape)).shape[-1])
