"""What a point estimate maximises: one statement for the search, the errors and the bootstrap."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from copulalik.inference.model import sites
from copulalik.inference.model.problem import Problem
from copulalik.inference.optimise.descent import Objective, Point, as_point

LASSO = "_lasso_prior"  # the factor that `Criterion.lasso` stands in for


class Criterion(NamedTuple):
    """What is added to the log likelihood before it is maximised."""

    priors: tuple[str, ...] | None = ()  # sites whose log density is added; None for all
    lasso: tuple[str, float] | None = None  # a site, and the cost of its entries' sizes

    def log_prior(self, run: sites.Run) -> Array:
        """The added terms, but for the lasso, whose corner needs a search of its own."""
        names = run.prior_sites() if self.priors is None else self.priors
        smooth = [run.sites[name] for name in names if name != LASSO]
        return sum(map(sites.log_density, smooth), jnp.zeros(()))

    def costs(self, problem: Problem) -> np.ndarray:
        """What the lasso charges for the size of each coordinate."""
        costs = np.zeros(problem.size)
        if self.lasso is not None:
            costs[problem.outline.slots[self.lasso[0]].span] = self.lasso[1]
        return costs


LIKELIHOOD, POSTERIOR = Criterion(), Criterion(None)


def objective_of(problem: Problem, criterion: Criterion, factor: float = 1.0) -> Objective:
    """Minus the criterion, without any lasso, times `factor`."""
    # The likelihood and the posterior share a program, in which a switch adds the priors.
    shared, with_prior = Criterion(criterion.priors or None), np.bool_(criterion.priors != ())

    def loss(with_prior: Array, arrays: list[Array], z: Array) -> tuple[Array, Array]:
        log_likelihood = problem.run(z, arrays).log_likelihood()
        # Selecting on the way in too keeps an unused prior's infinities out of the gradient.
        run = problem.run(jnp.where(with_prior, z, jax.lax.stop_gradient(z)), arrays)
        return -log_likelihood - jnp.where(with_prior, shared.log_prior(run), 0.0), log_likelihood

    def packed(z: Array, with_prior: Array, arrays: list[Array]) -> Array:
        values, grad = jax.value_and_grad(partial(loss, with_prior, arrays), has_aux=True)(z)
        return jnp.concatenate([jnp.stack(values), grad])

    example = np.zeros(problem.size, problem.dtype), with_prior
    program = problem.program(("gradient", shared.priors), packed, *example, padded=True)

    def objective(z: np.ndarray) -> Point:
        z = z.astype(problem.dtype)
        result = np.asarray(program(z, with_prior))
        return as_point(z, factor * result[0], factor * result[2:], result[1])

    return objective
