"""Place the nodes of some rows under a Gaussian copula, or under none."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from copulalik.likelihood.forms.base import Form
from copulalik.likelihood.planned import probes, rules
from copulalik.likelihood.planned.evaluate import ScoreLaw
from copulalik.likelihood.planned.grid import Cavity, Grid
from copulalik.likelihood.planned.nodes import (
    AxisNodes,
    Nodes,
    NodeTree,
    UnplannableError,
    columns_of,
    copula_of,
    rule_size,
    structure_of,
)
from copulalik.likelihood.planned.probes import ProbedColumn
from copulalik.likelihood.row import Row

_MOST_SWEEPS = 12
_REACH = 2.0  # how many times farther than the populations nearby the nodes should reach
_LEAST_VARIANCE = 1e-4  # of a cavity: at a correlation of 1 it would vanish
_RESOLVED = 0.5  # the variance of a ridge that nodes resolve, in squared spacings
_MOST_LOST = 1e-6  # of a cell's posterior, at true values that floating point cannot hold


class PlacedNodes(NamedTuple):
    """Nodes, and whether the population already has a ridge that is too narrow for them."""

    nodes: NodeTree
    too_coarse: bool


class CopulaBlock:
    """Some rows, with a fine grid for each part of each variable."""

    def __init__(
        self,
        form: Form,
        table: Row,
        rows: int,
        accuracy: int,
        dtype: np.dtype,
        log_reports: probes.Probe,
    ) -> None:
        self.form, self.table, self.rows, self.dtype = form, table, rows, dtype
        joint = copula_of(form, table)
        self.columns, self.coupled = tuple(columns_of(joint, table)), not joint.separable(table)
        self.size, self.structure = rule_size(joint, table, accuracy), structure_of(joint, table)
        self.law, self.variables = self._described(form)
        if not (np.isfinite(self.law.mean).all() and np.isfinite(self.law.cov).all()):
            raise UnplannableError("the population is not valid at these parameters")
        panels = 12 + 4 * accuracy if self.size.sampled else max(16, self.size.points * 3 // 4)
        self.grids: list[dict[int, Grid]] = []
        for variable in self.variables:
            reports = probes.reporter(variable, log_reports)
            parts = (i for i, landmarks in enumerate(variable.landmarks) if landmarks is not None)
            self.grids.append(
                {i: Grid(variable, i, reports, rows, panels, self.coupled) for i in parts}
            )
        self.precisions, self.pulls = np.zeros((2, rows, len(self.columns)))

    def _described(self, form: Form) -> tuple[ScoreLaw, list[ProbedColumn]]:
        law, variables = probes.describe(form, self.table)
        return ScoreLaw(*(field[: self.rows] for field in law)), variables

    def _posterior(self, without: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The scores' mean and covariance, with each cell replaced by a normal factor."""
        used, cov = np.arange(len(self.columns)) != without, self.law.cov
        matrix = np.eye(len(used)) + cov * (self.precisions * used)[:, None]
        shifted = self.law.mean[..., None] + cov @ (self.pulls * used)[..., None]
        solved = np.linalg.solve(matrix, np.concatenate([shifted, cov], -1))
        return solved[..., 0], solved[..., 1:]

    def _cavity(self, i: int) -> Cavity:
        mean, cov = self._posterior(without=i)
        return Cavity(mean[:, i], np.maximum(cov[:, i, i], _LEAST_VARIANCE))

    def _moments(self, i: int, cavity: Cavity) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and variance of variable i's score."""
        scores, shares, totals = [], [], []
        for index, grid in self.grids[i].items():
            grid.cover(cavity)
            points, own, log_total = grid.measure(cavity)
            log_weight = np.asarray(grid.variable.marginal.log_weights[index])[: self.rows]
            scores.append(points.score)
            shares.append(own)
            totals.append(log_total + log_weight)
        parts = np.nan_to_num(np.exp(totals - np.max(totals, 0)), nan=1.0)
        score, share = (
            np.hstack(scores),
            np.hstack(parts[..., None] / parts.sum(0)[:, None] * shares),
        )
        mean = np.vecdot(share, score)
        return mean, np.vecdot(share, (score - mean[:, None]) ** 2)

    def _propagate(self) -> list[Cavity]:
        """Each variable's cavity, by expectation propagation (Minka 2001)."""
        indices = range(len(self.columns))
        cavities = [self._cavity(i) for i in indices]
        for _ in range(_MOST_SWEEPS if self.coupled and len(indices) > 1 else 0):
            for i in indices:
                cavity = cavities[i] = self._cavity(i)
                mean, variance = self._moments(i, cavity)
                variance = np.clip(variance, 1e-12 * cavity.variance, cavity.variance)
                present = self.law.present[:, i]
                self.precisions[:, i] = present * (1 / variance - 1 / cavity.variance)
                self.pulls[:, i] = present * (mean / variance - cavity.mean / cavity.variance)
            before, cavities = cavities, [self._cavity(i) for i in indices]
            old, new = (
                np.array([c[:2] for c in each]).swapaxes(0, 1) for each in (before, cavities)
            )
            if ((old[0] - new[0]) ** 2 / new[1] + np.log(old[1] / new[1]) ** 2).max() < 0.05:
                break
        return cavities

    def _drift_variances(
        self, cavities: list[Cavity], nearby: Sequence[Form]
    ) -> list[dict[int, np.ndarray]]:
        """For each part, the variance of the own score of its posterior's middle, over `nearby`."""
        found = [{index: np.zeros(self.rows) for index in grids} for grids in self.grids]
        others = [self._described(form) for form in nearby]
        for i, grids in enumerate(self.grids if nearby else ()):
            for index, grid in grids.items():
                grid.cover(cavities[i])
                points, shares, _ = grid.measure(cavities[i])
                # A part of a mixture may lie far from the cell, and matters only once it is near.
                at = (np.cumsum(shares, 1) > 0.5).argmax(1)[:, None]
                value = np.take_along_axis(points.value, at, 1)
                own = np.take_along_axis(points.own_score, at, 1)[:, 0]
                for law, variables in others:
                    moved = probes.points_at(
                        variables[i].marginal, index, value, coupled=self.coupled, is_value=True
                    )
                    shift = moved.own_score[:, 0] - own - (law.mean - self.law.mean)[:, i]
                    found[i][index] += np.nan_to_num(shift, posinf=0, neginf=0) ** 2 * (
                        _REACH**2 / len(nearby)
                    )
        return found

    def _widened(self, cavities: list[Cavity], nearby: Sequence[Form]) -> list[dict[int, Cavity]]:
        """The cavity for each part, wide enough for the populations `nearby`."""
        drifts = self._drift_variances(cavities, nearby)
        single = [next(iter(own.values())) * (len(own) == 1) for own in drifts]
        moves = np.stack(single, 1) * self.law.present
        spreads = np.diagonal(self.law.cov, 0, 1, 2)
        squares = self.law.cov**2 / spreads[:, None] / spreads[..., None]
        added = np.vecdot(squares, moves[:, None]) if self.coupled else moves
        return [
            {
                index: Cavity(
                    cavity.mean, cavity.variance + added[:, i], 1 + own * (len(parts) > 1)
                )
                for index, own in parts.items()
            }
            for i, (cavity, parts) in enumerate(zip(cavities, drifts, strict=True))
        ]

    def _score_covariance(self) -> np.ndarray:
        return self._posterior()[1]

    def _nodes(
        self, cavities: list[dict[int, Cavity]], count: int, rng: np.random.Generator
    ) -> tuple[Nodes, list[dict[int, rules.CellRule]]]:
        """The nodes under these cavities, and the rule of each part of each variable."""
        for grids, own in zip(self.grids, cavities, strict=True):
            for index, grid in grids.items():
                grid.cover(own[index])
        log_joint = None
        if self.size.sampled:
            cov = self._score_covariance()
            spread = np.sqrt(np.diagonal(cov, 0, 1, 2))
            corr = cov / spread[:, None] / spread[..., None]
            normal, log_joint = rules.correlate(
                rules.scrambled_normals(corr, count, rng), corr, np.asarray(self.law.present)
            )
            log_joint -= math.log(count)
            found = [
                {0: rules.importance_nodes(grids[0], own[0], normal[:, i])}
                for i, (grids, own) in enumerate(zip(self.grids, cavities, strict=True))
            ]
        else:
            found = [
                {index: rules.gauss_nodes(grid, own[index], count) for index, grid in grids.items()}
                for grids, own in zip(self.grids, cavities, strict=True)
            ]
        axes = [self._axis(i, own) for i, own in enumerate(found)]
        if self.table.error_corr is not None and self.coupled:
            log_joint = self._log_error_coupling(axes) + (0.0 if log_joint is None else log_joint)
        return Nodes(tuple(axes), log_joint, self.columns, self.structure), found  # type: ignore[arg-type]

    def placed(self, nearby: Sequence[Form], rng: np.random.Generator) -> PlacedNodes:
        """The nodes of these rows."""
        nodes, found = self._nodes(self._widened(self._propagate(), nearby), self.size.points, rng)
        if not self.coupled or self.size.sampled:
            return PlacedNodes(nodes, False)
        least = np.stack([self._resolution(i, own) for i, own in enumerate(found)], 1)
        if self.size.smoothed:
            axes = tuple(axis._replace(resolution=least[:, i]) for i, axis in enumerate(nodes.axes))  # type: ignore[arg-type]
            return PlacedNodes(dataclasses.replace(nodes, axes=axes), False)
        inverse = np.linalg.inv(self.law.cov + 0.01 * least[..., None] * np.eye(len(found)))
        return PlacedNodes(nodes, bool((least * np.diagonal(inverse, 0, 1, 2) > 3).any()))

    def _resolution(self, i: int, parts: dict[int, rules.CellRule]) -> np.ndarray:
        squares = [
            np.vecdot(rule.shares, np.nan_to_num(np.gradient(rule.points.score, axis=1)) ** 2)
            for rule in parts.values()
        ]
        return np.maximum(_RESOLVED * np.max(squares, 0) * self.law.present[:, i], 1e-12)

    def _axis(self, i: int, parts: dict[int, rules.CellRule]) -> AxisNodes:
        variable, present = self.variables[i], self.law.present[:, i, None]
        values: list[np.ndarray | None] = [None] * len(variable.landmarks)
        log_weights = list(values)
        for index, (points, log_weight, shares) in parts.items():
            grid, value = self.grids[i][index], points.value.astype(self.dtype).astype(float)
            if variable.noise is not None:
                log_weight = log_weight - grid.log_reports(value)
            held = np.isfinite(grid.at(value, is_value=True).coordinate)
            held &= np.exp(points.log_slope) > np.finfo(self.dtype).tiny ** 0.75
            if (present & ~held & (shares > _MOST_LOST)).any():
                raise UnplannableError("true values lie too near an end of the support")
            middle = np.take_along_axis(value, (shares * held).argmax(1)[:, None], 1)
            values[index] = np.where(held, value, middle)
            log_weights[index] = np.where(held & np.isfinite(log_weight), log_weight, -np.inf)
        return AxisNodes(tuple(values), tuple(log_weights))  # type: ignore[arg-type]

    def _log_error_coupling(self, axes: list[AxisNodes]) -> np.ndarray:
        """What the correlation of the errors adds to the product of the cells' probabilities."""
        values = [np.hstack(axis.values) for axis in axes]  # type: ignore[arg-type]
        alone = [grids[0].log_reports(t) for grids, t in zip(self.grids, values, strict=True)]
        if not self.size.sampled:
            others = [[1 + j for j in range(len(axes)) if j != i] for i in range(len(axes))]
            values, alone = (list(map(np.expand_dims, each, others)) for each in (values, alone))
        points = np.stack(np.broadcast_arrays(*values), -1)
        joint = probes.log_correlated(
            self.columns, self.table, points.reshape(self.rows, -1, len(axes))
        )
        coupling = joint.reshape(points.shape[:-1]) - sum(alone)
        return np.where(np.isfinite(coupling), coupling, -np.inf)
