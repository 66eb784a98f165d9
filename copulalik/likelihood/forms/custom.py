"""The public way to add a population: subclass `ClosedForm`, and give one row's likelihood."""

import copy
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar
from numpyro.distributions import constraints

from copulalik.data.problems import listed
from copulalik.likelihood.cells.cell import stacked
from copulalik.likelihood.cells.noise import Opaque
from copulalik.likelihood.closed.normal_row import error_covariance
from copulalik.likelihood.forms.base import (
    CopulaForm,
    Form,
    has_normal_errors,
    require_normal_errors,
)
from copulalik.likelihood.forms.normal import NormalForm
from copulalik.likelihood.row import Row, Settings, by_row, split_rows
from copulalik.numerics.logspace import as_float
from copulalik.populations.checks import common_batch
from copulalik.populations.marginals.marginal import as_marginal
from copulalik.populations.sliceable import Sliceable, as_sliceable


class MeasuredRow:
    """One row of K cells with normal errors, as `ClosedForm.log_row` receives it.

    A cell is either `measured`, or known to lie between `lower` and `upper`. A gap is a cell of the
    second kind with both bounds infinite.
    """

    def __init__(self, _row: Row, _settings: Settings, _limits: Array) -> None:
        self._row, self._settings, self._limits = _row, _settings, _limits

    @property
    def measured(self) -> Bool[Array, " variables"]:
        """(K,) whether each cell has a value."""
        return stacked(self._row.cells, "measured")

    @property
    def value(self) -> Float[Array, " variables"]:
        """(K,) the values. A limit holds a finite bound and a gap 0: NaN would spoil gradients."""
        return stacked(self._row.cells, "mark")

    @property
    def lower(self) -> Float[Array, " variables"]:
        """(K,) the lower bounds on the measured values; -inf for none."""
        return stacked(self._row.cells, "lower")

    @property
    def upper(self) -> Float[Array, " variables"]:
        """(K,) the upper bounds on the measured values; inf for none."""
        return stacked(self._row.cells, "upper")

    @property
    def error_cov(self) -> Float[Array, "variables variables"]:
        """(K, K) the covariance of the errors; 0 for an exact cell or a gap."""
        return error_covariance(self._row.cells, self._row.error_corr)

    @property
    def has_limits(self) -> bool:
        """Whether any row may hold a limit. It is a Python bool, so an `if` can skip that case."""
        return any(cell.limited for cell in self._row.cells)

    def log_normal(self, mean: ArrayLike, cov: ArrayLike) -> Scalar:
        """The row's log likelihood, limits and gaps included, if its true values were normal.

        Args:
            mean, cov: of the true values, (K,) and (K, K). The errors are added here.
        """
        size = len(self._row.cells)
        mean, cov = as_float(mean).reshape(size), as_float(cov).reshape(size, size)
        return NormalForm(mean, cov).log_row(self._row, self._settings, self._limits)


class ClosedForm(dist.Distribution):
    """The base class of a population whose likelihood under normal errors has a formula.

    A subclass names its parameters in `arg_constraints`, as in NumPyro, and defines `log_row`.
    Weights, parameters for each row, truncation, mixtures and every kind of fit then follow.
    `sample` adds mock tables, and `log_prob` adds `Injections`. With `log_prob`, a population of
    one variable also takes the general integral wherever the formula does not apply.

    Args:
        event_shape: (K,) for K variables. The class's `support` is then a constraint on vectors.
        validate_args: as in NumPyro.
        **parameters: those of `arg_constraints`. Each is shared, or has a leading axis of rows.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.real

    def __init__(
        self,
        *,
        event_shape: tuple[int, ...] = (),
        validate_args: bool | None = None,
        **parameters: ArrayLike,
    ) -> None:
        if parameters.keys() != self.arg_constraints.keys():
            raise TypeError(
                f"{type(self).__name__} was given {listed(parameters) or 'no parameters'}, but its "
                f"arg_constraints name {listed(self.arg_constraints) or 'none'}. Pass each by name."
            )
        if len(event_shape) != self.support.event_dim or len(event_shape) > 1:
            raise ValueError(
                f"{type(self).__name__} has event shape {event_shape} and support {self.support}. "
                "For K variables, pass event_shape=(K,) and set support = constraints.real_vector."
            )
        batches = {}
        for name, given in parameters.items():
            setattr(self, name, array := as_float(given))
            if array.ndim < (axes := self.arg_constraints[name].event_dim):
                raise ValueError(f"{name} has shape {array.shape}, but needs {axes} or more axes.")
            batches[name] = array.shape[: array.ndim - axes]
        super().__init__(common_batch(batches), tuple(event_shape), validate_args=validate_args)

    def log_row(self, row: MeasuredRow) -> Scalar:
        """log ∫ p(true) p(row | true) d true: a density in the values, a probability in the limits.

        Here each parameter holds the value of this row alone. JAX must be able to trace it.

        Args:
            row: the cells and their errors.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_row(self, row).")


class CustomForm(Form):
    """A user's `ClosedForm`."""

    parameters: dict[str, Array]
    rest: Sliceable  # the population without its parameters
    formula: Opaque  # its `log_row`
    is_marginal: bool = eqx.field(static=True)  # whether it has one variable and a `log_prob`

    def _population(self) -> ClosedForm:
        population = self.rest.build()
        vars(population).update(self.parameters)
        return population

    def integrals(self, table: Row) -> int:
        if has_normal_errors(table):
            return 0
        if not self.is_marginal:
            require_normal_errors(table, f"The closed form of {type(self._population()).__name__}")
        return 1

    def log_row(self, row: Row, settings: Settings, limits: Array) -> Scalar:
        if self.integrals(row):
            return self.row_copula().log_row(row, settings, limits)
        population = self._population()
        value = as_float(self.formula.function(population, MeasuredRow(row, settings, limits)))
        if value.size != 1:
            raise ValueError(
                f"{type(population).__name__}.log_row returns shape {value.shape}, not one number. "
                "Sum over the variables, and name in arg_constraints whatever differs between rows."
            )
        # A regression or a selection may ask about an empty row, which the formula need not cover.
        return jnp.where(stacked(row.cells, "present").any(), value.reshape(()), 0.0)

    def copula_structure(self) -> CopulaForm | None:
        if not self.is_marginal:
            return None
        arrays, rebuild = split_rows(self)
        return rebuild([array[0] for array in arrays]).row_copula()

    def row_copula(self) -> CopulaForm:
        return CopulaForm((as_marginal(self._population()),), None)


def custom_form(population: ClosedForm, count: int) -> Form:
    """The form of a user's population, for `count` rows."""
    rest, parameters = copy.copy(population), {}
    for name, constraint in population.arg_constraints.items():
        parameters[name] = by_row(getattr(rest, name), count, constraint.event_dim)
        delattr(rest, name)
    has_density = type(population).log_prob is not dist.Distribution.log_prob
    is_marginal = has_density and not population.event_shape
    formula = Opaque(type(population).log_row)
    return CustomForm(parameters, as_sliceable(rest), formula, is_marginal)
