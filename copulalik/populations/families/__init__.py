"""The univariate families, without their location and scale."""

from copulalik.populations.families.beta import BetaShape, StudentTShape
from copulalik.populations.families.exponential import (
    ExponentialShape,
    GumbelShape,
    ParetoShape,
    WeibullShape,
)
from copulalik.populations.families.gamma import GammaShape, InverseGammaShape, PowerGammaShape
from copulalik.populations.families.gaussian import HalfNormalShape, LogNormalShape, NormalShape
from copulalik.populations.families.log_scale import ExpShape
from copulalik.populations.families.sigmoidal import (
    CauchyShape,
    HalfCauchyShape,
    LogisticShape,
    UniformShape,
)
from copulalik.populations.families.truncated import OneSidedNormalShape, TruncatedNormalShape
from copulalik.populations.families.two_piece import (
    AsymmetricLaplaceShape,
    LaplaceShape,
    SplitNormalShape,
)
from copulalik.populations.marginals.shape import Shape

__all__ = [
    "AsymmetricLaplaceShape",
    "BetaShape",
    "CauchyShape",
    "ExpShape",
    "ExponentialShape",
    "GammaShape",
    "GumbelShape",
    "HalfCauchyShape",
    "HalfNormalShape",
    "InverseGammaShape",
    "LaplaceShape",
    "LogNormalShape",
    "LogisticShape",
    "NormalShape",
    "OneSidedNormalShape",
    "ParetoShape",
    "PowerGammaShape",
    "Shape",
    "SplitNormalShape",
    "StudentTShape",
    "TruncatedNormalShape",
    "UniformShape",
    "WeibullShape",
]
