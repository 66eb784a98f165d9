"""The weights of a model's rows, for the search, the bootstrap and the sandwich."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from copulalik.inference.model import sites
from copulalik.inference.model.problem import Problem


def row_weights(problem: Problem, by_set: bool = True) -> dict[str, np.ndarray]:
    """The weights of each data site's rows, 0 where a row holds nothing; a scalar without rows.

    They come from the table and from NumPyro's `scale`. With `by_set`, rows that are tied together
    count once, with a weight of 1.
    """

    def of_site(site: sites.Site) -> Array:
        counted, table = sites.informative(site), sites.observed_in(site["fn"])
        if by_set and table is not None and table.is_tied:
            return sites.independent(site) * (1.0 if site["scale"] is None else site["scale"])
        weight = jnp.where(counted, 1.0 if site["scale"] is None else site["scale"], 0.0)
        if table is not None and table.data.weight is not None:
            weight *= table.data.weight
        return weight.reshape(len(weight), -1).max(1) if counted.ndim else weight.max()

    def weights(z: Array, arrays: list[Array]) -> dict[str, Array]:
        return {name: of_site(site) for name, site in problem.run(z, arrays).data_sites().items()}

    z = np.zeros(problem.size, problem.dtype)
    return jax.device_get(problem.program(("weights", by_set), weights, z, brief=True)(z))


def weight_rescaling(problem: Problem) -> float:
    """The factor that makes small weights sum to their effective number of rows, or else 1.

    A search judges by changes in the log likelihood, which weights such as 1e-6 all but remove.
    """
    if not problem.info.weighted:
        return 1.0
    weight = np.concatenate([np.ravel(w) for w in row_weights(problem).values()]).astype(float)
    return max(1.0, weight.sum() / (weight @ weight)) if weight.any() else 1.0


def too_few_sets(sets: int, parameters: int) -> str:
    """Why the spread between independent rows cannot be measured."""
    return (
        f"groups or shared errors tie the rows into {sets} independent set{'s' * (sets != 1)}, too "
        f"few for {parameters} parameters. Take the errors from the Hessian or from NUTS"
    )
