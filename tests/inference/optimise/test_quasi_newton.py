import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize

from copulalik.inference.objective import as_point
from copulalik.inference.optimise.quasi_newton import Points, bfgs, bfgs_together


def rosenbrock(z):
    """Undefined beyond a wall."""
    return as_point(z, optimize.rosen(z) if z[0] < 2 else np.nan, optimize.rosen_der(z), np.nan)


def test_a_step_updates_the_inverse_hessian_by_the_textbook_formula():
    root = np.random.default_rng(0).normal(0, 0.05, (3, 3))
    start = rosenbrock(np.array([-1.0, 0.5, 0.3]))
    end = bfgs(rosenbrock, start, root, 1, 0.0)
    step, change = end.point.z - start.z, end.point.grad - start.grad
    turn = np.eye(3) - np.outer(step, change) / (step @ change)
    expected = turn @ root @ root.T @ turn.T + np.outer(step, step) / (step @ change)
    assert_allclose(end.root @ end.root.T, expected, rtol=1e-10)
    assert end.steps == 1 and not end.settled


def test_searches_in_step_take_the_paths_that_they_would_alone():
    def losses(z, _):
        return Points(*map(np.array, zip(*map(rosenbrock, z), strict=True)))

    z = np.vstack([np.ones(3), np.random.default_rng(0).uniform(-1, 1.9, (6, 3))])
    for steps in (25, 200):
        alone = [bfgs(rosenbrock, rosenbrock(own), np.eye(3), steps, 1e-14) for own in z]
        roots = np.tile(np.eye(3), (len(z), 1, 1))
        ends, _, settled = bfgs_together(
            losses, losses(z, 0), roots, steps, lambda _, d: d <= 1e-14
        )
        assert_allclose(ends.z, [own.point.z for own in alone], atol=1e-9)
        assert settled.tolist() == [own.settled for own in alone]
    assert_allclose(ends.z, 1, atol=1e-5)


def test_a_search_keeps_to_the_columns_of_its_root():
    start = rosenbrock(np.array([0.0, 0.0, 0.25]))
    assert bfgs(rosenbrock, start, np.eye(3)[:, :0], 50, 1e-12).point is start
    end = bfgs(rosenbrock, start, np.eye(3)[:, :2], 50, 1e-12).point
    assert end.z[2] == 0.25
    assert_allclose(end.grad[:2], 0, atol=1e-4)
