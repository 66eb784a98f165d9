"""What a plan holds for each row, and which populations can have one."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from copulalik.likelihood.adaptive.any_copula import integrates_gaps
from copulalik.likelihood.cells.closed_forms import has_closed_form
from copulalik.likelihood.cells.kernel import is_normal
from copulalik.likelihood.cells.noise import Opaque
from copulalik.likelihood.forms.base import CopulaForm, Form
from copulalik.likelihood.forms.regression import RegressionForm
from copulalik.likelihood.planned.peak_panels import ORDER
from copulalik.likelihood.row import Row, each_row, split_rows, unmarked
from copulalik.populations.marginals.marginal import Continuous, Marginal, Part

MOST_AXES = 24  # variables integrated together
MOST_TERMS = 2**13  # in a row's product rule at the first accuracy; mixtures multiply them
MOST_PRODUCT = 3  # of those, on a product of rules; more take importance points
_CORNER = "a marginal density has a corner, which moves with the parameters"


class UnplannableError(ValueError):
    """No plan can serve this population and table. The message says why."""


class AxisNodes(NamedTuple):
    """One variable's true values and their log weights, for each part of its marginal.

    A part with a closed form has None. Under normal errors the weights hold the cell's probability;
    another error law may have parameters, and is evaluated with the population.
    """

    values: tuple[Float[Array, "rows nodes"] | None, ...]
    log_weights: tuple[Float[Array, "rows nodes"] | None, ...]
    resolution: Float[Array, " rows"] | None = None  # the least variance of a score they resolve


class Nodes(eqx.Module):
    """The nodes of one copula, or of independent variables."""

    axes: tuple[AxisNodes, ...]
    log_joint: Float[Array, "rows ..."] | None  # any weight that is no product over the axes
    columns: tuple[int, ...] = eqx.field(static=True)
    structure: Hashable = eqx.field(static=True)  # of the population and table that they serve

    @property
    def sampled(self) -> bool:
        """Whether the axes list the same importance points, rather than span a product."""
        return self.log_joint is not None and len(self.axes) > MOST_PRODUCT


class RegressionNodes(eqx.Module):
    """A regression's true predictors xⱼ, and at each the nodes of the responses given xⱼ.

    Each continuous part of the predictor's marginal has as many nodes, and a point mass has one.
    If the column has cells with no error, a last node holds their values. Weights are lengths in x.
    """

    values: Float[Array, "rows nodes"]
    log_weights: Float[Array, "rows nodes"]
    responses: Nodes | None  # None for a closed form. Its arrays lead with (rows, nodes)
    structure: Hashable = eqx.field(static=True)


# None stands for a closed form, and a tuple for the components of a mixture.
NodeTree = Nodes | RegressionNodes | None | tuple["NodeTree", ...]


class TableNodes(NamedTuple):
    """The nodes of a table's cells, and those of its probability of selection."""

    cells: NodeTree = None
    selection: NodeTree = None


class RuleSize(NamedTuple):
    """The kind and the fineness of a rule."""

    points: int  # nodes for each part of each variable, or importance points
    sampled: bool
    smoothed: bool  # whether it extrapolates to ridges narrower than its spacing


def rule_size(form: CopulaForm, row: Row, accuracy: int) -> RuleSize:
    """The rule at this accuracy. That of 0 serves only for rough estimates."""
    axes = 1 if form.separable(row) else len(columns_of(form, row))
    if axes > MOST_PRODUCT:
        return RuleSize(256 * 4**accuracy, sampled=True, smoothed=False)
    count = max(16 * accuracy, 8) if axes < 3 else 4 + 4 * accuracy
    if form.dependence is not None:
        return RuleSize(count, sampled=False, smoothed=False)
    return RuleSize(count, sampled=False, smoothed=accuracy > 1 and not form.separable(row))


def copula_of(form: Form, table: Row | None = None) -> CopulaForm:
    """One row's form as marginals under a copula. For a whole `table`, only its structure."""
    joint = form.row_copula() if table is None else form.copula_structure()
    assert joint is not None
    return joint


def is_regression(form: Form) -> TypeGuard[RegressionForm]:
    """Whether the form takes `RegressionNodes`, if any."""
    return isinstance(form, RegressionForm) and form.predictors is not None


def predictor_of(form: RegressionForm) -> Marginal:
    """The marginal of one row's only predictor."""
    assert form.predictors is not None
    return form.predictors.row_copula().marginals[0]


def panel_count(accuracy: int) -> int:
    """The panels along each continuous part of a predictor's marginal."""
    return 3 * 2**accuracy


def responses_structure(form: RegressionForm, table: Row) -> tuple[Form, Row]:
    """The static fields of the responses' population and cells, at any true predictor."""
    arrays, rebuild = split_rows((form, table))

    def first_row() -> tuple[Form, Row]:
        form, row = rebuild([jnp.zeros(a.shape[1:], a.dtype) for a in arrays])
        return form._response(row.cells[0].value[None]), form._responses(row)

    return jax.eval_shape(first_row)


def terms_per_row(nodes: Nodes, separable: bool) -> int:
    """How many terms one row sums."""
    sizes = [sum(v.shape[-1] for v in axis.values if v is not None) for axis in nodes.axes]
    return sum(sizes) if separable or nodes.sampled else math.prod(sizes)


def columns_of(form: CopulaForm, row: Row) -> list[int]:
    """The variables that need nodes."""
    if not form.separable(row):
        return form.uncertain(row)
    return [k for k in range(len(row.cells)) if any(parts_needing_nodes(form, row, k))]


def parts_needing_nodes(form: CopulaForm, row: Row, k: int) -> list[bool]:
    """Which parts of variable k's marginal need nodes."""
    noise, cell = row.noises[k], row.cells[k]
    if not form.separable(row):
        return [True] * len(form.marginals[k].parts)
    return [cell.noisy and not has_closed_form(p, noise, cell) for p in form.marginals[k].parts]


def structure_of(form: Form, row: Row) -> Hashable:
    """Equal for two populations or tables if the same nodes mean the same for both."""
    if is_regression(form):
        kinds = tuple(isinstance(part, Continuous) for part in _predictor_parts(form))
        responses = responses_structure(form, row)
        inner = structure_of(*responses) if needs_nodes(*responses) else None
        return kinds, row.cells[0].exact, inner, inner and row.error_corr is None
    form = copula_of(form, row)
    columns, separable = columns_of(form, row), form.separable(row)
    axes = tuple((k, row.noises[k] is None, *parts_needing_nodes(form, row, k)) for k in columns)
    gaps = form.dependence is not None and integrates_gaps(form.dependence, row)
    return separable, separable or row.error_corr is None, axes, form.dependence is None, gaps


def needs_nodes(form: Form, row: Row) -> bool:
    """Whether a plan can serve, and no closed form does."""
    if not form.integrals(row) or obstacle(form, row):
        return False
    if (mixture := form.as_mixture()) is not None:
        return any(needs_nodes(component, row) for component in mixture.components)
    return is_regression(form) or bool(columns_of(copula_of(form, row), row))


def serves(nodes: NodeTree, form: Form, row: Row) -> bool:
    """Whether `nodes` were made for a population and a table like these."""
    if nodes is None or not needs_nodes(form := form.as_copulas(row), row):
        return False
    if (mixture := form.as_mixture()) is not None:
        return isinstance(nodes, tuple) and len(nodes) == len(mixture.components)
    return not isinstance(nodes, tuple) and nodes.structure == structure_of(form, row)


def _components(form: Form, row: Row) -> list[Form]:
    """The form, or each component of a mixture, where it takes nodes."""
    if not needs_nodes(form, row):
        return []
    if (mixture := form.as_mixture()) is not None:
        return [own for part in mixture.components for own in _components(part, row)]
    return [form]


def _parts_with_nodes(form: CopulaForm, row: Row) -> list[Part]:
    return [
        part
        for k in columns_of(form, row)
        for part, needed in zip(
            form.marginals[k].parts, parts_needing_nodes(form, row, k), strict=True
        )
        if needed
    ]


def _typical_response(form: RegressionForm) -> Form:
    parts = predictor_of(form).parts
    part = next((part for part in parts if isinstance(part, Continuous)), parts[0])
    offset = part.scale / 2 if isinstance(part, Continuous) else 0.0  # inside any chart
    return form._response(part.loc + offset)


def parts_with_fixed_ends(form: Form, table: Row) -> list[Continuous]:
    """The parts whose supports must not move, since fixed nodes cannot follow an end."""
    parts = list[Part]()
    for own in _components(form, table):
        if is_regression(own):
            responses = _marginals(each_row(_typical_response, own))
            parts += [*_predictor_parts(own), *(part for m in responses for part in m.parts)]
        else:
            parts += _parts_with_nodes(copula_of(own, table), table)
    return [unmarked(part) for part in parts if isinstance(part, Continuous)]


def is_sampled(form: Form, table: Row) -> bool:
    """Whether any component takes importance points."""
    copulas = (own for own in _components(form, table) if not is_regression(own))
    return any(rule_size(copula_of(own, table), table, 1).sampled for own in copulas)


def numbers_held(form: Form, table: Row, accuracies: Sequence[int]) -> list[int]:
    """About how many numbers a plan holds for each row, at each of these accuracies."""
    totals = np.zeros(len(accuracies), int)
    for own in _components(form, table):
        if is_regression(own):
            counts = [len(_predictor_parts(own)) * ORDER * panel_count(a) for a in accuracies]
            inner = numbers_held(*responses_structure(own, table), accuracies)
            totals += counts * (2 + np.array(inner))
        else:
            totals += [_copula_numbers(copula_of(own, table), table, a) for a in accuracies]
    return totals.tolist()


def _copula_numbers(form: CopulaForm, row: Row, accuracy: int) -> int:
    size, parts = rule_size(form, row, accuracy), len(_parts_with_nodes(form, row))
    on_product = row.error_corr is not None and not size.sampled and not form.separable(row)
    return size.points * (2 * parts + size.sampled) + on_product * _terms(form, row, size.points)


def _terms(form: CopulaForm, row: Row, count: int) -> int:
    return math.prod(count * len(form.marginals[k].parts) for k in columns_of(form, row))


def obstacle(form: Form, row: Row) -> str | None:
    """Why no plan can serve, as far as structure tells. It reads only static fields."""
    if (mixture := form.as_mixture()) is not None:
        if any(_has_atoms(component, row) for component in mixture.components):
            return "a component of the mixture has a point mass"
        reasons = (obstacle(c, row) for c in mixture.components if c.integrals(row))
        return next(filter(None, reasons), None)
    if is_regression(form):
        return _regression_obstacle(form, row)
    if (copula := form.copula_structure()) is None:
        return "the population is no marginal, copula, regression or mixture of them"
    form = copula
    columns, parts = columns_of(form, row), _parts_with_nodes(form, row)
    if not all(isinstance(part, Continuous) for part in parts):
        return "a marginal under the copula has a point mass"
    if any(map(_has_corner, parts)):
        return _CORNER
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
        and _terms(form, row, rule_size(form, row, 1).points) > MOST_TERMS
    ):
        return "the marginals have too many components"
    if row.error_corr is not None and not all(map(is_normal, row.noises, row.cells)):
        return "the errors are correlated, and not normal"
    return None


def _regression_obstacle(form: RegressionForm, row: Row) -> str | None:
    if form.size > 1:
        return "a regression that is not linear and normal has several predictors"
    if any(isinstance(noise, Opaque) for noise in row.noises):
        return "a regression has a function as its error law"
    coupled = row.error_corr is not None and row.cells[0].noisy
    if coupled and (row.cells[0].limited or not all(map(is_normal, row.noises, row.cells))):
        return "the errors are correlated, and are not normal or the predictor has limits"
    responses, rest = responses_structure(form, row)
    if (copula := responses.copula_structure()) is None:
        return "the response is no marginal or copula"
    closed = not copula.integrals(rest) and sum(cell.limited for cell in rest.cells) < 2
    if not (closed or copula.separable(rest)):
        return "a regression has several responses that need integrating together"
    parts = [part for marginal in _marginals(responses) for part in marginal.parts]
    return _CORNER if any(map(_has_corner, [*_predictor_parts(form), *parts])) else None


def _marginals(form: Form) -> tuple[Marginal, ...]:
    copula = form.copula_structure()
    return () if copula is None else copula.marginals


def _predictor_parts(form: RegressionForm) -> tuple[Part, ...]:
    assert form.predictors is not None
    return _marginals(form.predictors)[0].parts


def _has_atoms(form: Form, row: Row) -> bool:
    if is_regression(form) and form.predictors is not None:
        if _regression_obstacle(form, row):
            return False  # the mixture reports that reason
        return _has_atoms(form.predictors, row) or _has_atoms(*responses_structure(form, row))
    return any(marginal.has_atoms for marginal in _marginals(form))


def _has_corner(part: Part) -> bool:
    if not isinstance(part, Continuous):
        return False
    return bool(jax.eval_shape(lambda shape: shape.kinks(), unmarked(part.shape)).shape[-1])
