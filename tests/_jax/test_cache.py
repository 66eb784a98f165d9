import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from compilations import count_compilations
from numpy.testing import assert_allclose

import copulalik as cl
from copulalik import cli
from copulalik._jax import cache, programs
from copulalik.inference.model import arguments

MATRIX = np.array([[4.0, 1.0], [1.0, 3.0]])


def table(count):
    x, noise = np.random.default_rng(count).normal(size=(2, count))
    return {"x": x, "y": 1 + 2 * x + 0.3 * noise}


def test_tables_of_similar_length_share_their_programs():
    def check(count):
        data = table(count)
        fit = cl.regress(data, "x", "y", inference="mle")
        line, (squares,), *_ = np.polyfit(data["x"], data["y"], 1, full=True)
        assert_allclose([fit.params["slope"], fit.params["intercept"]], line, rtol=1e-7)
        assert_allclose(fit.log_likelihood, -count / 2 * np.log(2 * np.pi * np.e * squares / count))
        assert fit.n_rows == len(fit.problem.arguments[0][0]) == count

    check(49)
    with count_compilations() as compiled:
        check(57)
        check(64)
    assert not compiled


def test_padding_is_bounded():
    for count in [*range(1, 3000), 99_999]:
        assert 0 <= arguments.padded_length(count) - count <= max(15, count / 8)
    assert arguments.padded_length(10**6 + 1) == 10**6 + 1


class Factor:
    """A named program that calls LAPACK, and counts how often it is traced."""

    traced = 0

    def __call__(self, name="factor"):
        def factor(matrix):
            self.traced += 1
            return jax.numpy.linalg.cholesky(matrix)

        program = programs.compile_for(factor, MATRIX, name=name)
        assert_allclose(program(MATRIX), np.linalg.cholesky(MATRIX))
        return self.traced


def test_a_kept_program_is_not_traced_again_unless_it_is_damaged_or_stale(tmp_path, monkeypatch):
    factor, before = Factor(), dict(jax.config.values)
    with cl.compile_cache(tmp_path):
        assert (factor(), factor()) == (1, 1)
        (path,) = tmp_path.glob("*.program")
        content = path.read_bytes()
        for count, damaged in enumerate([b"", content[:-9], content[:999] + b"?" + content[1000:]]):
            path.write_bytes(damaged)
            assert (factor(), factor()) == (count + 2, count + 2)
        assert factor("another") == 5
        monkeypatch.setattr(cache, "_installation", lambda: "a later version")
        assert factor() == 6
    assert dict(jax.config.values) == before
    assert factor() == 7


def test_a_program_that_jax_has_cached_is_kept_whole(tmp_path):
    factor = Factor()
    with cl.compile_cache(tmp_path):
        least = jax.config.values[option := "jax_persistent_cache_min_compile_time_secs"]
        jax.config.update(option, 0.0)
        try:
            counts = [factor(name) for name in (None, "first", "second", "second")]
        finally:
            jax.config.update(option, least)
    assert counts == [1, 2, 3, 3]


def test_an_unusable_folder_is_passed_over_and_a_full_one_is_pruned(tmp_path, monkeypatch):
    (own := tmp_path / "notes.txt").write_text("mine")
    with cl.compile_cache(own / "cache"):
        assert Factor()() == 1
    with cl.compile_cache(tmp_path / "gone"):
        (tmp_path / "gone").rmdir()
        assert Factor()() == 1
    monkeypatch.setattr(cache, "MOST_BYTES", 0)
    with cl.compile_cache(tmp_path):
        Factor()()
    assert [path for path in tmp_path.iterdir() if path.is_file()] == [own]


def test_the_cache_can_be_turned_off(tmp_path, monkeypatch):
    assert cache.default_folder() is None  # as conftest.py sets it
    monkeypatch.setenv("COPULALIK_CACHE", str(folder := tmp_path / "cache"))
    cl.read(table(30)).write(path := tmp_path / "t.csv")
    command = ["fit", str(path), "--marginals", "empirical"]
    assert cli.main([*command, "--no-cache"]) == 0 and not folder.exists()
    assert cli.main(command) == 0 and folder.is_dir()


@pytest.mark.slow
def test_the_command_gives_one_answer_from_an_empty_a_warm_and_a_damaged_cache(tmp_path):
    rng, folder = np.random.default_rng(0), tmp_path / "cache"
    cl.Measurements(rng.normal(size=(40, 2)), 0.1).write(path := tmp_path / "t.csv")
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    env |= {"COPULALIK_CACHE": str(folder), "PYTHONPATH": str(Path(cl.__file__).parents[1])}

    def run(hash_seed, **extra):
        command = [sys.executable, "-m", "copulalik", "fit", path, "--json", "--quiet"]
        own = {**env, "PYTHONHASHSEED": hash_seed, **extra}
        done = subprocess.run(command, env=own, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return json.loads(done.stdout), sorted(folder.glob("*.program"))

    cold = run("1")
    assert run("2") == cold and cold[1]
    for entry in folder.iterdir():
        entry.write_bytes(entry.read_bytes()[:-50])
    assert run("1") == cold
