"""NumPyro's NUTS kernel in place of ours, under our search, warm-up and threads."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import hmc_util

from copulalik.inference.nuts import chain, trajectory
from copulalik.inference.nuts.trajectory import ChainState, NutsSettings
from copulalik.inference.objective import SAMPLED, Point


def advance(
    potential: Callable[[Array], tuple[Array, Array]],
    state: ChainState,
    settings: NutsSettings,
    limits: Array,
) -> ChainState:
    """`trajectory.advance`, by whole transitions. The log likelihood of a draw is not kept."""
    root, kinetic = settings.root, hmc_util.euclidean_kinetic_energy
    _, leapfrog = hmc_util.velocity_verlet(lambda z: potential(z)[0], kinetic)
    inverse_mass, momenta = root @ root.T, jnp.linalg.solve(root.T, settings.momenta.T).T

    def transition(s: ChainState) -> ChainState:
        z, grad = jnp.split(s.chosen[:-2], 2)
        start = hmc_util.IntegratorState(z, momenta[s.done], s.chosen[-2], grad)
        key = jax.random.key((settings.uniforms[s.used, 0] * 2**31).astype(jnp.uint32))
        step = jnp.exp(s.tuning[0])
        tree = hmc_util.build_tree(leapfrog, kinetic, start, inverse_mass, step, key)
        chosen = jnp.hstack([tree.z_proposal, tree.z_proposal_grad, tree.z_proposal_pe, 0.0])
        acceptance = tree.sum_accept_probs / tree.num_proposals
        statistics = tree.diverging, 0, tree.z_proposal_energy, step, tree.num_proposals, acceptance
        tuned = trajectory.dual_averaging(s.tuning, settings.target_accept - acceptance)
        return s._replace(
            chosen=chosen,
            record=s.record.at[s.done].set(jnp.hstack([chosen, *statistics])),
            tuning=jnp.where(settings.adapt, tuned, s.tuning),
            used=s.used + 1,
            done=s.done + 1,
        )

    def going(s: ChainState) -> Array:
        return (s.used < limits[0]) & (s.done < limits[1])

    return jax.lax.while_loop(going, transition, state)


def objective(kernel: chain.ChainProgram, z: np.ndarray) -> Point:
    """A transition cannot be stopped after one gradient, so the search needs its own program."""
    return SAMPLED.compile(kernel.problem)(z)


@contextmanager
def in_place_of_ours() -> Iterator[None]:
    """Within this, `nuts` takes NumPyro's transitions. It serves dense mass matrices only."""
    with (
        mock.patch.object(trajectory, "advance", advance),
        mock.patch.object(chain.ChainProgram, "objective", objective),
    ):
        yield
