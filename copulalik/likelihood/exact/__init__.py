"""The likelihood as an integral over the true values."""

from copulalik.likelihood.exact.dispatch import given_points, integrated, log_row, uncertain

__all__ = ["given_points", "integrated", "log_row", "uncertain"]
