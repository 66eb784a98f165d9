"""The commonest relation, a flat hyperplane without limits, over a whole table at once.

Row by row, sorting and gathering the rows costs several times more than eq. 19 itself.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

import copulalik.likelihood.forms.subspace  # noqa: F401  (registers the general form)
from copulalik.data.measurements import Measurements
from copulalik.numerics.logspace import as_float
from copulalik.numerics.special import elementary
from copulalik.observation.observed import Observed, observe
from copulalik.observation.predicting import predicting
from copulalik.populations.relations.subspace import Subspace


def log_plane_rows(plane: Subspace, data: Measurements) -> Array:
    """Each row's weighted log likelihood (Pihajoki 2017, eq. 19), by two matrix products."""
    size, normal = len(data.names), plane.normal[0]
    used = data.measured.all(-1)
    value, error = (jnp.where(used, as_float(x).T, 0.0) for x in (data.value, data.error))
    first, second = np.diag_indices(size) if data.error_corr is None else np.triu_indices(size)
    products = [
        error[i] * error[j] * (1 if i == j else 2 * data.error_corr[:, i, j])
        for i, j in zip(first, second, strict=True)
    ]
    variance = plane.scatter_cov[0, 0] + (normal[first] * normal[second]) @ jnp.stack(products)
    variance = jnp.where(used, variance, 1.0)
    distance = normal @ value - normal @ plane.point
    rows = -(distance**2 / variance + elementary.log(2 * math.pi * variance)) / 2
    return jnp.where(used, rows if data.weight is None else as_float(data.weight) * rows, 0.0)


class _ObservedPlane(Observed):
    def _log_rows(self, data: Measurements) -> Array:
        if any(data.layout.limited):
            return super()._log_rows(data)
        return log_plane_rows(self.population, data)


def observe_relation(name: str, relation: Subspace, data: Measurements, **options: Any) -> Array:
    """`observe`, by the faster path where it applies."""
    plain = relation.is_flat and relation.codim == 1 and not relation.batch_shape
    if not plain or options.get("selection") is not None or predicting():
        return observe(name, relation, data, **options)
    return numpyro.sample(name, _ObservedPlane(relation, data, **options), obs=data.value)
