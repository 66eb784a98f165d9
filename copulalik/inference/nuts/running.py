"""Run chains to their end, while the calling thread listens for Ctrl-C and keeps the checkpoint."""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from copulalik.inference.model import processes
from copulalik.inference.nuts.chain import Chain
from copulalik.inference.nuts.checkpoint import Checkpoint


def run(chains: list[Chain], report: Callable[[int], object], store: Checkpoint | None) -> None:
    """Step until all are finished. `report` hears of new draws."""
    kernel, stop = chains[0].kernel, threading.Event()

    def drive(group: list[Chain]) -> None:
        while not (stop.is_set() or all(chain.finished for chain in group)):
            began = time.perf_counter()
            states = kernel.advance([chain.request() for chain in group])
            np.asarray(states[0].used)  # waits for the steps
            seconds = time.perf_counter() - began
            if kernel.problem.distributed:  # all must pause after the same step
                seconds = processes.longest(seconds)
            pairs = zip(group, states, strict=True)
            report(sum(chain.accept(state, seconds) for chain, state in pairs))

    groups = [chains] if kernel.width else [[chain] for chain in chains]
    # Programs that exchange data between devices would deadlock if they overlapped.
    threads = thread_count(len(groups)) if kernel.problem.mesh is None else 1
    try:
        with ThreadPoolExecutor(threads) as pool:
            try:
                waiting = {pool.submit(drive, group) for group in groups}
                while waiting:
                    # A wait with no timeout cannot be interrupted on Windows.
                    done, waiting = wait(waiting, timeout=0.2)
                    for job in done:
                        job.result()
                    if store and store.due:
                        store.save(chains)
            finally:
                stop.set()
    finally:
        if store:
            store.save(chains)


def thread_count(chains: int) -> int:
    """A thread for each chain, up to two for each core that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(chains, 2 * (cores or 1))
