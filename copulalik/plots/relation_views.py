"""The line of `fit_relation`, or its plane seen edge on."""

import numpy as np
from scipy.special import ndtri

from copulalik.analyses.relation.fitting import RelationFit
from copulalik.inference.errors.uncertainty import plausible
from copulalik.plots import canvas, cells
from copulalik.plots.canvas import Look
from copulalik.plots.views import POINTS, Curves, Layer, Names, View, centre_of, curve, lacks_errors


def of_relation(fit: RelationFit, x: Names, y: Names, level: float, look: Look) -> list[View]:
    """A panel for each of the last `codim` variables."""
    free, tied = fit.names[: -fit.codim], fit.names[-fit.codim :]
    if x is not None and canvas.chosen(x, free, "x") != list(free):
        raise ValueError("A plane is drawn edge on, against all its other variables. Leave x out.")
    ys, whole = canvas.chosen(y or tied, tied, "y"), cells.of(fit)
    sets = {} if lacks_errors(fit) else plausible(fit)[0]
    if len(fit.names) == 2:
        return [View([Layer(whole, lambda limits: _across(fit, sets, limits, level), look)])]
    slope = np.reshape(fit.params["slope"], (len(tied), -1))
    intercept, centre = np.ravel(fit.params["intercept"]), centre_of(whole)[: len(free)]
    known = whole.point[:, : len(free)]
    known = known[np.isfinite(known).all(1)] - centre
    cov = known.T @ known if len(known) > len(free) else np.eye(len(free))

    def view(response: str) -> View:
        q, lone = tied.index(response), len(free) == 1
        row, offset = (np.ones(1), 0.0) if lone else (slope[q], intercept[q])
        matrix = np.eye(len(whole.names))[[0, len(free) + q]]
        matrix[0, : len(free)] = row
        terms = "".join(
            f" {'+−'[int(b < 0)]} {abs(b):.3g} {n}" for b, n in zip(row, free, strict=True)
        )
        name = free[0] if lone else f"{offset:.3g}".replace("-", "−") + terms
        shown = whole.combined((name, response), matrix, [offset, 0.0])

        def curves(limits: np.ndarray) -> Curves:
            # Through the sample: the mean of the free variables at each position along the axis.
            along, step = (
                np.linspace(limits[0, 0], limits[0, 1], POINTS),
                cov @ row / (row @ cov @ row),
            )
            points = centre + np.outer(along - offset - row @ centre, step)
            middle = curve(along, intercept[q] + points @ slope[q])
            if not sets:
                return Curves(middle)
            a, b, scatter = (
                sets[key].reshape(len(sets[key]), len(tied), -1)[:, q]
                for key in ("intercept", "slope", "vertical_scatter")
            )
            edges = _edges(a + b @ points.T, scatter, level)
            return Curves(middle, *(curve(along, edge) for edge in edges))

        return View([Layer(shown, curves, look)])

    return [view(name) for name in ys]


def _across(
    fit: RelationFit, sets: dict[str, np.ndarray], limits: np.ndarray, level: float
) -> Curves:
    """Bands measured at right angles to the line on the page, so that it may be vertical."""
    size, middle = limits[:, 1] - limits[:, 0], limits.mean(1)
    normal, offset = fit.params["normal"], fit.params["offset"]
    unit = normal * size / np.hypot(*(normal * size))
    out, along = unit * size, np.array([-unit[1], unit[0]]) * size
    foot = middle + out * (offset - normal @ middle) / (normal @ out)
    points = foot + np.outer(np.linspace(-0.75, 0.75, POINTS), along)
    if not sets:
        return Curves(points)
    lean = (sets["normal"] @ out)[:, None]
    shift = (sets["offset"][:, None] - sets["normal"] @ points.T) / lean
    edges = _edges(shift, sets["scatter"][:, None] / lean, level)
    return Curves(points, *(points + edge[..., None] * out for edge in edges))


def _edges(lines: np.ndarray, scatter: np.ndarray, level: float) -> list[np.ndarray]:
    """Central intervals of (S, M) lines, without and with (S, 1) normal scatter."""
    copies = -(-16384 // len(lines))
    lines, scatter = np.tile(lines, (copies, 1)), np.tile(scatter, (copies, 1))
    shares = (np.random.default_rng(0).permutation(len(lines)) + 0.5) / len(lines)
    ends = [0.5 - level / 2, 0.5 + level / 2]
    return [np.quantile(a, ends, 0) for a in (lines, lines + scatter * ndtri(shares)[:, None])]
