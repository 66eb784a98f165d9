"""Marginals under a copula that is not Gaussian."""

from jaxtyping import Array, Scalar

from copulalik.likelihood.adaptive import any_copula
from copulalik.likelihood.adaptive.posterior import RowPosterior
from copulalik.likelihood.forms.base import CopulaForm
from copulalik.likelihood.row import Row, Settings, by_row, each_row
from copulalik.populations.dependence.base import Dependence
from copulalik.populations.marginals.marginal import Marginal


class DependentForm(CopulaForm):
    """Its `corr` is None, and its `dependence` is not."""

    def _copula(self) -> Dependence:
        assert self.dependence is not None
        return self.dependence

    def other_copula(self) -> str:
        return self._copula().name

    def separable(self, row: Row) -> bool:
        return False

    def uncertain(self, row: Row) -> list[int]:
        return any_copula.integrated(self.marginals, self._copula(), row)

    def integrals(self, table: Row) -> int:
        self.check_errors(table)
        return len(self.uncertain(table))

    def log_row(self, row: Row, settings: Settings, limits: Array) -> Scalar:
        return any_copula.log_row(self.marginals, self._copula(), row, limits, settings.accuracy)

    def posterior(
        self, row: Row, accuracy: int, limits: Array, key: Array, count: int
    ) -> RowPosterior:
        joint = self.marginals, self._copula()
        return any_copula.posterior_row(*joint, row, limits, accuracy, key, count)

    def normal_components(self) -> None:
        return None


def dependent_form(
    marginals: tuple[Marginal, ...], dependence: Dependence, count: int
) -> DependentForm:
    """The form of marginals that are already marked by row."""
    marked = dependence._with_code(len(marginals))._map(
        lambda leaf, dims: by_row(leaf, count, dims)
    )
    return DependentForm(marginals, None, each_row(lambda own: own._prepared(), marked))
