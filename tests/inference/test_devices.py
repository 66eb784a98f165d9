import json
import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import jax
import numpy as np
import pytest
from inference.line_model import gumbel, model, numbers, table
from numpy.testing import assert_allclose

import copulalik as cl


@pytest.fixture(scope="module")
def alone():
    return cl.mle(model, *table(), starts=1)


@contextmanager
def worker(log, *args):
    command = [sys.executable, Path(__file__).with_name("worker.py"), *map(str, args)]
    env = {**os.environ, "PYTHONHASHSEED": "0", "JAX_PLATFORMS": "cpu", "no_proxy": "127.0.0.1"}
    env["PYTHONPATH"] = str(Path(cl.__file__).parents[1])
    with log.open("w") as errors:
        process = subprocess.Popen(command, env=env, stdout=subprocess.PIPE, stderr=errors)
    (watchdog := threading.Timer(400, process.kill)).start()

    def hear():
        line = next((line for line in process.stdout if line.startswith(b"{")), None)
        assert line, log.read_text()[-3000:]
        return json.loads(line)

    with process:
        try:
            yield process, hear
        finally:
            watchdog.cancel()
            process.kill()


def check(hear, alone):
    heard = hear()
    assert_allclose(heard["numbers"], numbers(alone), rtol=1e-9)
    assert (heard["devices"], heard["held"]) == (4, 51)
    planned, heard = cl.mle(gumbel, table()[1], starts=1), hear()
    assert_allclose(heard["numbers"], [planned.params["loc"], planned.log_likelihood], rtol=1e-7)
    assert heard["held"] == [51, 16]  # a quarter of the nodes


@pytest.mark.slow
def test_four_devices_give_the_value_gradient_and_maximum_of_one(alone, tmp_path):
    with worker(tmp_path / "log", "four_devices") as (_, hear):
        check(hear, alone)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="JAX has no CPU collectives on Windows")
def test_two_processes_agree_with_one_and_neither_outlives_the_other(alone, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    with ExitStack() as stack:
        (first, hear), (second, hear_too) = (
            stack.enter_context(
                worker(tmp_path / f"{i}.log", "two_processes", address, i, tmp_path)
            )
            for i in range(2)
        )
        check(hear, alone)
        check(hear_too, alone)
        refusals = hear()
        assert refusals == hear_too()
        assert "count several times" in refusals["same"]
        assert "another option" in refusals["seed"]
        assert "differ in their model" in refusals["closure"]
        assert "no entry for each row" in refusals["stray"]
        assert "ready-made" in refusals["ready"]
        draws = hear()["draws"]
        assert draws == hear_too()["draws"]
        assert abs(np.mean(draws) - alone.params["slope"]) < 1.5 * alone.stderr["slope"]
        assert 0.5 < np.std(draws) / alone.stderr["slope"] < 2

        time.sleep(3)
        assert first.poll() is None and second.poll() is None
        second.kill()
        assert first.wait(timeout=120) != 0


@pytest.mark.parametrize("devices", [0, 99, "gpu", True, [], [0], "twice"])
def test_bad_devices(devices):
    with pytest.raises(ValueError, match="devices is"):
        cl.mle(model, *table(), devices=jax.devices() * 2 if devices == "twice" else devices)
