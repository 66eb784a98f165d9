"""The likelihood as an integral over the true values."""

from copulalik.likelihood.adaptive.dispatch import given_points, integrated, log_row, uncertain

__all__ = ["given_points", "integrated", "log_row", "uncertain"]
