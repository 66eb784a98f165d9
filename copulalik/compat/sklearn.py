"""Imputation as a scikit-learn transformer."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from copulalik.analyses.copula.fitting import fit_copula
from copulalik.data import Measurements
from copulalik.data.problems import install_hint
from copulalik.numerics.masks import unmasked

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as cause:
    raise ImportError(
        f"CopulaImputer needs scikit-learn 1.6 or later: {install_hint('sklearn')}"
    ) from cause

__all__ = ["CopulaImputer"]


class CopulaImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill NaN cells from a Gaussian copula.

    Variables are named as a DataFrame's columns, or else x0, x1, ...

    Args:
        marginals, components, width, zeros, penalty, corr_prior: as in `fit_copula`. The default
            marginals are the quickest; "semiparametric" ones are better if gaps depend on the data.
        point: "median" or "mean".
        sample_posterior: draw each row's gaps, under parameters that are drawn too.
        random_state: for those draws, and for cross-validation.

    Attributes:
        fit_: the `CopulaFit`.
    """

    def __init__(
        self,
        marginals: str | Sequence[str] | Mapping[str, str] = "empirical",
        *,
        components: int | str | Sequence[int] | Mapping[str, int] | None = None,
        width: str = "auto",
        zeros: Iterable[tuple[str, str]] | None = None,
        penalty: float = 0.0,
        corr_prior: tuple[ArrayLike, float] | None = None,
        point: str = "median",
        sample_posterior: bool = False,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.marginals, self.components, self.width = marginals, components, width
        self.zeros, self.penalty, self.corr_prior = zeros, penalty, corr_prior
        self.point, self.sample_posterior = point, sample_posterior
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Fit the copula.

        Args:
            X: an (N, K) array or DataFrame, with NaN for a gap.
            y: ignored; pipelines pass it.
        """
        values = validate_data(
            self, unmasked(X), dtype=np.float64, ensure_all_finite="allow-nan", ensure_min_samples=2
        )
        names = getattr(self, "feature_names_in_", [f"x{k}" for k in range(values.shape[1])])
        self.fit_ = fit_copula(
            Measurements(values, names=list(names)),
            self.marginals,
            components=self.components,
            width=self.width,
            zeros=self.zeros,
            penalty=self.penalty,
            corr_prior=self.corr_prior,
            seed=self._seed(),
            standard_errors=False,
        )
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """A copy of `X` with no NaN.

        Args:
            X: rows of the fitted variables, with NaN for a gap.
        """
        check_is_fitted(self)
        values = validate_data(
            self,
            unmasked(X),
            reset=False,
            dtype=[np.float64, np.float32],
            ensure_all_finite="allow-nan",
        )
        data = Measurements(values, names=self.fit_.data.names)
        if self.sample_posterior:
            (filled,) = self.fit_.impute(data, 1, seed=self._seed())
        else:
            filled = self.fit_.impute(data, point=self.point).table
        return np.array(filled.value, values.dtype)

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
