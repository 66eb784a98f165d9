"""Fits in a process of their own, because devices are set up once for each process."""

import json
import sys
import warnings

import jax
import numpy as np
from line_model import gumbel, model, numbers, table

import copulalik as cl
from copulalik.inference.planning.planner import as_fitted

SHORT = {"draws": 20, "warmup": 20, "chains": 2, "starts": 1, "progress": False}


def say(**facts):
    print(json.dumps(facts, default=np.ndarray.tolist), flush=True)


def report(x, data):
    fit = cl.mle(model, x, data, starts=1, devices="all")
    held = max(len(part.data) for a in fit.problem.arrays for part in a.addressable_shards)
    say(numbers=numbers(fit), held=held, devices=fit.problem.mesh.size)
    fit = cl.mle(gumbel, data, starts=1, devices="all")
    nodes = as_fitted(fit).arrays[-1]
    say(
        numbers=[fit.params["loc"], fit.log_likelihood], held=nodes.addressable_shards[0].data.shape
    )


def refusal(call):
    try:
        call()
    except ValueError as error:
        return str(error)


def four_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    report(*table())


def two_processes(address, index, folder):
    """Process 0 holds 150 rows and process 1 the other 53. Each has two devices."""
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address,
        2,
        index := int(index),
        coordinator_bind_address=address,
        heartbeat_timeout_seconds=20,
        cluster_detection_method="deactivate",
    )
    (x, data), rows = table(), (slice(150), slice(150, None))[index]
    own = x[rows], data[rows].replace()
    report(*own)
    say(
        same=refusal(lambda: cl.mle(model, x, data, devices="all")),
        seed=refusal(lambda: cl.mle(model, *own, seed=index, devices="all")),
        closure=refusal(lambda: cl.mle(lambda x, d: model(x + index, d), *own, devices="all")),
        stray=refusal(lambda: cl.mle(lambda *a: model(*a[:2]), *own, x[index, ...], devices="all")),
        ready=refusal(lambda: cl.fit_copula(own[1], "normal", devices="all")),
    )
    options = {**SHORT, "devices": "all", "checkpoint": f"{folder}/run.npz"}
    say(draws=cl.nuts(model, *own, **options).draws["slope"])
    cl.nuts(model, *own, **{**options, "draws": 10**8, "checkpoint": None})


if __name__ == "__main__":
    warnings.simplefilter("ignore", cl.FitWarning)  # the chains are short
    globals()[sys.argv[1]](*sys.argv[2:])
