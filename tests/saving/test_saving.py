import io
import json
import pickle
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from results.saved_fits import BUILDERS, FOLDER, outcome, own_model, table

import copulalik as cl
from copulalik.saving import names
from copulalik.saving.archive import FORMAT
from copulalik.saving.encoding import Decoder, Encoder

OWN = FOLDER / "format_1" / "own.clfit"


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.parametrize("name", BUILDERS)
def test_files_of_every_format_still_work(saved, name, version):
    expected = json.loads((FOLDER / f"format_{version}" / "expected.json").read_text())[name]
    fit = saved(name) if version == 1 else saved(name, f"format_{version}")
    assert {key: np.asarray(a).tolist() for key, a in fit.params.items()} == expected["params"]
    # Predictions are drawn, and JAX does not promise the same draws for ever.
    tolerance = 0.02 if name == "regression" else 1e-6
    assert_allclose(outcome(fit), expected["outcome"], tolerance)


@pytest.mark.parametrize("name", ["copula", "empirical", "regression", "relation"])
def test_saving_again_changes_nothing(saved, name, tmp_path):
    (fit := saved(name)).save(tmp_path / "fit")
    again = cl.load(tmp_path / "fit")
    assert type(again) is type(fit) and not again.detached
    assert (again.summary(), again.to_json()) == (fit.summary(), fit.to_json())
    for key, draws in fit.draws.items():
        assert_array_equal(again.draws[key], draws, strict=True)
    assert list(tmp_path.iterdir()) == [tmp_path / "fit"]


@pytest.mark.slow
def test_a_fit_with_many_options_is_rebuilt_in_single_precision_mode(tmp_path):
    with jax.enable_x64(False):
        options = {"priors": {"slope": dist.TruncatedNormal(1.0, 2.0, low=0.0)}, "inference": "map"}
        fit = cl.regress(table(), ["x"], "y", fixed={"intercept": 1.0}, **options)
        fit.save(tmp_path / "fit")
        again = cl.load(tmp_path / "fit")
        assert_array_equal(again.prediction_band([[4.0]]), fit.prediction_band([[4.0]]))


@pytest.mark.parametrize(
    "value",
    [
        {1: (np.nan, -np.inf, None), "a": [np.float32(0.1), np.True_, "σ"]},
        dist.LKJCholesky(2, 3.0),
        dist.Gamma(2.0, 1.0).expand([3]).to_event(),
        cl.Mixture([0.2, 0.8], [dist.Delta(0.0), dist.LogNormal(1.0, 2.0)]),
        cl.Copula([dist.Normal(), dist.StudentT(4.0)]),
        cl.LinearNoise(2.0),
        cl.Truncation({"x": 1.0}, on="true"),
        cl.LinearCut([1.0, 2.0], upper=3.0),
        cl.Measurements([1, np.nan], error_minus=1, error_plus=2, lower=[np.nan, 1], weight=[0, 2]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_objects_survive_json(value):
    encode = Encoder()
    text = json.dumps(encode(value), allow_nan=False)
    again = Decoder(encode.arrays, [])(json.loads(text))
    assert not encode.unsaved and type(again) is type(value)
    old, new = ([*v.values()] if isinstance(v, dict) else v for v in (value, again))
    for a, b in zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True):
        assert_array_equal(a, b)


def test_a_file_can_name_every_public_distribution_and_module():
    public = {f"copulalik.{name}": getattr(cl, name) for name in cl.__all__}
    del public["copulalik.ClosedForm"]  # only a base, for classes of the user's own
    classes = {key: kind for key, kind in public.items() if isinstance(kind, type)}
    assert {key: kind for key, kind in names.CONSTRUCTORS.items() if key in public} == {
        key: kind
        for key, kind in classes.items()
        if issubclass(kind, dist.Distribution | eqx.Module)
    }


def test_a_model_of_ones_own_is_passed_to_load(saved, tmp_path):
    bare = cl.load(OWN)
    assert bare.summary() == saved("own").summary()
    with pytest.raises(ValueError, match=r"copulalik.load\(path, own_model\)"):
        bare.true_values()
    with pytest.raises(ValueError, match="2 objects"):
        cl.load(OWN, own_model, print)
    bare.save(tmp_path / "again")  # and must not lose what it could not use
    assert cl.load(tmp_path / "again", own_model).observed().data.names == ("y",)

    def other(data):
        loc = numpyro.sample("loc", dist.Normal(0, 10))
        cl.observe("y", dist.Normal(loc + 1, numpyro.sample("scale", dist.HalfNormal(5))), data)

    with pytest.raises(ValueError, match="not the one that was fitted"):
        cl.load(OWN, other)


def test_a_failed_write_keeps_the_old_file(saved, tmp_path, monkeypatch):
    (path := tmp_path / "fit").write_bytes(b"old")

    def full_disk(self, content):
        self.touch()
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full_disk)
    with pytest.raises(ValueError, match="No space left"):
        saved("empirical").save(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


def edited(name, change):
    buffer = io.BytesIO()
    with zipfile.ZipFile(OWN) as source, zipfile.ZipFile(buffer, "w") as target:
        for member in source.namelist():
            content = source.read(member)
            target.writestr(member, change(content) if member == name else content)
    return buffer.getvalue()


def object_array(_):
    np.save(buffer := io.BytesIO(), np.array([{}], object))
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "pattern"),
    [
        (lambda: b"", "not written by Fit.save"),
        (lambda: pickle.dumps({}), "not written by Fit.save"),
        (lambda: OWN.read_bytes()[:-100], "damaged"),
        (
            lambda: edited("fit.json", lambda t: t.replace(b'"format": 1', b'"format": 99')),
            "Upgrade",
        ),
        (lambda: edited("fit.json", lambda t: t.replace(b'"fit"', b'"other"')), "does not build"),
        (lambda: edited("arrays/0.npy", object_array), "allow_pickle=False"),
    ],
)
def test_other_files_are_refused(content, pattern, tmp_path):
    (path := tmp_path / "fit").write_bytes(content())
    with pytest.raises(ValueError, match=pattern):
        cl.load(path)
