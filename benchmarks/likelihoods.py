"""Our value and gradient beside LEO-Py's value alone, in float64 at default accuracy."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import copulalik as cl
from benchmarks import leopy_peer, xgass_model
from benchmarks.timing import data_file, machine, print_table, side_by_side
from copulalik._jax.programs import compile_for

TABLE_ONE = np.array([0.9586, 1.8973, 0.5093, 1.6370, 0.9183])


def lognormals(p: Any) -> cl.Copula:
    """The population at (scale x, scale y, shape x, shape y, ρ)."""
    return cl.Copula([dist.LogNormal(jnp.log(p[k]), p[k + 2]) for k in (0, 1)], p[4])


def lognormal(method: str, p: jax.Array, data: cl.Measurements | cl.Plan) -> jax.Array:
    return cl.log_likelihood(lognormals(p), data, method=method).sum()


def xgass(p: jax.Array, m: jax.Array, rates: cl.Measurements | cl.Plan) -> jax.Array:
    return cl.log_likelihood(xgass_model.population(p, m), rates).sum()


def with_gradient(function: Any, *args: Any) -> Any:
    """A call of the compiled value and gradient, as a sampler makes it."""
    args = jax.device_put(args)
    if isinstance(args[-1], cl.Plan):
        return partial(jax.jit(jax.value_and_grad(function)).lower(*args).compile(), *args)
    return partial(compile_for(jax.value_and_grad(function), *args), *args)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(machine("leopy-stat"))
    data = cl.read(data_file("lognormal_incomplete.csv"))
    galaxies, best = xgass_model.load(data_file("xGASS.csv")), np.array(xgass_model.MAXIMA[11.0][0])
    if (leopy := leopy_peer.load()) is None:
        print("\nLEO-Py was not measured: pip install leopy-stat")
        return
    pair = partial(leopy_peer.lognormal(leopy), TABLE_ONE)
    rates = partial(leopy_peer.xgass(leopy, *galaxies), best)
    planned = cl.plan(lognormals(TABLE_ONE), data)
    planned_rates = cl.plan(xgass_model.population(best, galaxies[0]), galaxies[1])

    def sample(method: str, table: cl.Measurements | cl.Plan) -> Any:
        return with_gradient(partial(lognormal, method), TABLE_ONE, table)

    pairs = {
        "lognormal_incomplete.csv, planned": (sample("exact", planned), pair),
        "the same, adaptive": (sample("exact", data), pair),
        "the same, moment": (sample("moment", data), pair),
        "xGASS, planned": (with_gradient(xgass, best, galaxies[0], planned_rates), rates),
        "xGASS, adaptive": (with_gradient(xgass, best, *galaxies), rates),
    }
    rows = []
    for name, (ours, theirs) in pairs.items():
        own, peer = side_by_side(ours, theirs)
        rows.append(
            (name, 1e3 * own, 1e3 * peer, peer / own, f"{ours()[0]:.5f}", f"{theirs():.5f}")
        )
    print_table(
        "Beside LEO-Py",
        ("table", "ours, ms", "LEO-Py, ms", "ratio", "our log L", "its log L"),
        rows,
    )


if __name__ == "__main__":
    main()
