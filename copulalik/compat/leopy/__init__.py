"""LEO-Py's interface (Feldmann 2019) on top of `log_likelihood`.

Replace `import leopy` by `from copulalik.compat import leopy`.
"""

from copulalik.compat.leopy import integrate, misc, stats
from copulalik.compat.leopy.convolution import Convolution
from copulalik.compat.leopy.likelihood import Likelihood
from copulalik.compat.leopy.observation import Observation

__all__ = ["Convolution", "Likelihood", "Observation", "integrate", "misc", "stats"]
__version__ = "0.9.3"  # of the LEO-Py that this follows
