"""`regress`: responses that are linear in noisy predictors (Kelly 2007)."""
