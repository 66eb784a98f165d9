import jax
import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_array_equal

from copulalik import Measurements
from copulalik.data import fields

CELLS = {
    "value": [[1, nan], [nan, 4]],
    "upper": [[nan, 2], [3, nan]],
    "lower": [[nan, 0], [nan] * 2],
}
BARS = [{"error": [1, 2]}, {"error_minus": [1, 2], "error_plus": [3, 2]}]


@pytest.fixture(params=BARS, ids=["symmetric", "two-sided"])
def data(request):
    return Measurements(**CELLS, **request.param, error_corr=0.5, weight=[1, 2])


def test_the_fields_are_the_leaves_and_have_their_stated_axes(data):
    paths = [path[0].name for path, _ in jax.tree.leaves_with_path(data)]
    assert paths == list(fields.arrays_of(data))
    for name, array in fields.arrays_of(data.select("x2")).items():
        axes = fields.FIELDS[name].axes.split()
        assert array.shape == tuple({"rows": 2, "variables": 1}[axis] for axis in axes)


def test_the_arguments_build_the_table_again(data):
    jax.tree.map(assert_array_equal, Measurements(**fields.arguments_of(data)), data)


def test_a_blanked_cell_is_missing_and_keeps_its_error(data):
    blank = data.replace(**fields.blanked(data, np.array([True, False])))
    assert blank.missing.tolist() == [[False, True]] * 2
    assert_array_equal(blank.error, data.error)


def test_standardising_moves_positions_and_only_scales_bars(data):
    new = data.replace(**fields.standardised(data, np.array([1, 0]), np.array([2, 4])))
    assert new.upper.tolist() == [[inf, 0.5], [1, inf]]
    assert_array_equal(new.error, data.error / [2, 4])


def test_added_variables_are_missing_and_their_errors_independent(data):
    wide = Measurements(**fields.widened(data, 1))
    assert wide.missing[:, 2].all() and wide.error_corr[:, 2].tolist() == [[0, 0, 1]] * 2
    jax.tree.map(assert_array_equal, wide.select("x1", "x2"), data)
