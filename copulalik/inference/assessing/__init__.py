"""Questions put to a finished fit: tests, profiles, residuals and influence."""
