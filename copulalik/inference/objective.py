"""The one function that every optimiser, sampler, bootstrap and error estimate works on."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from copulalik.inference.model import sites
from copulalik.inference.model.problem import Problem

LASSO = "_lasso_prior"  # a model's own factor for the penalty that `Objective.lasso` states
_FEW_SITES = 10  # beyond which compiling unused priors costs more than sharing saves

Scalar = Float[Array, ""]
Vector = Float[np.ndarray, " parameters"]
Root = Float[np.ndarray, "parameters directions"]  # times its transpose, a covariance


class Point(NamedTuple):
    """A loss at `z`. Its value is infinite wherever it or its gradient is not finite."""

    z: Vector
    value: float
    grad: Vector
    log_likelihood: float


Loss = Callable[[Vector], Point]


def as_point(z: Vector, value: float, grad: Vector, log_likelihood: float) -> Point:
    """A `Point` in host float64, whatever the precision of the program."""
    usable = np.isfinite(value) and np.isfinite(grad).all()
    value = float(value) if usable else np.inf
    return Point(z.astype(float), value, grad.astype(float), float(log_likelihood))


class Objective(NamedTuple):
    """log likelihood + log priors + log Jacobian − lasso, over unconstrained parameters z.

    A `Fit` keeps the one that it maximised or sampled. `loss` is minus this inside a program, and
    `compile` gives it to the host. Both leave the lasso and its corner to the search.

    Attributes:
        priors: the sites whose log density is added; None for all.
        lasso: a site and a cost λ, for the penalty λ Σ|z| over that site's coordinates.
        jacobian: whether it is a density of z, as a sampler needs, and not one of the parameters
            as the model states them.
    """

    priors: tuple[str, ...] | None = ()
    lasso: tuple[str, float] | None = None
    jacobian: bool = False

    def loss(
        self, run: sites.Run, counts: Mapping[str, Array | float] | None = None
    ) -> tuple[Scalar, Scalar]:
        """Minus the objective in one run of the model, and the log likelihood.

        Args:
            counts: by data site, how often each row counts, as in a resample or a minibatch.
        """
        log_likelihood = run.log_likelihood(counts)
        return self._less_priors(-log_likelihood, run), log_likelihood

    def _less_priors(self, value: Scalar, run: sites.Run) -> Scalar:
        names = run.prior_sites() if self.priors is None else self.priors
        smooth = [run.sites[name] for name in names if not (self.lasso and name == LASSO)]
        value -= sum(map(sites.log_density, smooth), jnp.zeros(()))
        return value - run.log_jacobian() if self.jacobian else value

    def compile(self, problem: Problem, factor: float = 1.0) -> Loss:
        """`factor` times the loss, with its gradient. Problems of one shape share the program."""
        # A small model's likelihood and posterior share it too: a switch adds the priors.
        switched = self in (LIKELIHOOD, POSTERIOR) and len(problem.info.slots) <= _FEW_SITES
        key, switch = "switched" if switched else self.key, np.bool_(self == POSTERIOR)

        def loss(z: Array, switch: Array, arrays: list[Array]) -> tuple[Scalar, Scalar]:
            if not switched:
                return self.loss(problem.run(z, arrays))
            value, log_likelihood = LIKELIHOOD.loss(problem.run(z, arrays))
            # Selecting on the way in too keeps an unused prior's infinities out of the gradient.
            run = problem.run(jnp.where(switch, z, jax.lax.stop_gradient(z)), arrays)
            added = POSTERIOR._less_priors(jnp.zeros(()), run)
            return value + jnp.where(switch, added, 0.0), log_likelihood

        def packed(z: Array, switch: Array, arrays: list[Array]) -> Array:
            values, grad = jax.value_and_grad(loss, has_aux=True)(z, switch, arrays)
            return jnp.concatenate([jnp.stack(values), grad])

        example = np.zeros(problem.size, problem.dtype), switch
        program = problem.program(("gradient", key), packed, *example, padded=True)

        def on_host(z: Vector) -> Point:
            z = z.astype(problem.dtype)
            result = np.asarray(program(z, switch))
            return as_point(z, factor * result[0], factor * result[2:], result[1])

        return on_host

    @property
    def key(self) -> tuple[tuple[str, ...] | None, bool, bool]:
        """All that a program of `loss` depends on."""
        return self.priors, self.lasso is not None, self.jacobian

    def costs(self, problem: Problem) -> Vector:
        """The lasso's λ for each coordinate."""
        costs = np.zeros(problem.size)
        if self.lasso is not None:
            costs[problem.info.slots[self.lasso[0]].span] = self.lasso[1]
        return costs


LIKELIHOOD = Objective()
POSTERIOR = Objective(None)  # whose maximum is the posterior mode
SAMPLED = Objective(None, jacobian=True)  # whose loss is the potential energy of NUTS
