import _thread
import shutil

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import copulalik as cl
from copulalik.inference.nuts import chain, checkpoint, starting

Y = np.random.default_rng(0).normal(3.0, 2.0, 30)
# Some chains are short.
pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore::copulalik.FitWarning")]


def normal(y, width=10.0):
    loc = numpyro.sample("loc", dist.Normal(0.0, width))
    scale = numpyro.sample("scale", dist.LogNormal())
    numpyro.sample("y", dist.Normal(loc, scale), obs=y)


def sample(y=Y, model=normal, **options):
    options = {"draws": 700, "warmup": 600, "chains": 2, "progress": False, **options}
    return cl.nuts(model, y, **options).point_draws


@pytest.fixture(scope="module")
def unbroken():
    return sample()


def interrupt_at(monkeypatch, taken, before=lambda: None):
    """Press Ctrl-C once a chain has so many draws. Pauses come often, within trajectories too."""
    accept, pressed = chain.Chain.accept, []

    def accept_and_interrupt(self, *args):
        new = accept(self, *args)
        self.stride = 3
        if self.taken >= taken and not pressed:
            pressed.append(before())
            _thread.interrupt_main()
        return new

    monkeypatch.setattr(chain.Chain, "accept", accept_and_interrupt)


def test_a_run_broken_twice_gives_the_draws_of_an_unbroken_one(unbroken, tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    for taken in (40, 900):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            interrupt_at(patch, taken)
            sample(checkpoint=path, draws=10**6)
        if taken == 40:
            with np.load(path) as saved:
                assert max(saved["0/window"], saved["1/window"]) < 5  # within the warm-up
    assert_array_equal(sample(checkpoint=path), unbroken)


def test_the_file_is_renewed_during_the_run(unbroken, tmp_path, monkeypatch):
    path, crashed = tmp_path / "run.npz", tmp_path / "crashed.npz"
    monkeypatch.setattr(checkpoint, "EVERY", 0.0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_at(patch, 2000, before=lambda: shutil.copy(path, crashed))
        sample(checkpoint=path, draws=10**6)
    with np.load(crashed) as saved:
        assert saved["0/used"] + saved["0/window"] > 0
    assert_array_equal(sample(checkpoint=crashed), unbroken)


def test_a_finished_run_can_be_extended_and_another_run_is_refused(unbroken, tmp_path):
    path = tmp_path / "run.npz"
    for draws in (256, 300, 700, 100):
        assert_array_equal(sample(checkpoint=path, draws=draws), unbroken[:, :draws])
    kept = path.read_bytes()
    changes = {"data": {"y": Y + 1e-9}, "seed": {"seed": 1}, "warmup": {"warmup": 5}}
    changes["another posterior"] = {"model": lambda y: normal(y, 1.0)}
    for word, change in changes.items():
        with pytest.raises(ValueError, match=word):
            sample(checkpoint=path, **change)
    assert path.read_bytes() == kept
    for content in (b"x,y\n1,2\n", b"", kept[:-100]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            sample(checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(ValueError, match="Cannot write"):
        sample(checkpoint=tmp_path / "no" / "run.npz")


def test_vectorised_chains_take_the_same_steps(monkeypatch):
    def launches(kernel, *_):  # those of a search may turn with the last digit
        return [(kernel.objective(np.array([loc, 0.5])), np.diag([0.3, 0.1])) for loc in (2, 3, 4)]

    monkeypatch.setattr(starting, "initial_points", launches)
    options = {"warmup": 0, "draws": 300, "chains": 3}  # adaptation would amplify rounding
    assert_allclose(sample(vectorize=True, **options), sample(**options), atol=1e-5)
