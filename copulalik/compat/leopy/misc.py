"""LEO-Py's warning category."""


class AccuracyWarning(Warning):
    """An integral or a search that stopped short of its tolerance."""
