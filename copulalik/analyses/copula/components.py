"""The number of components of each flexible marginal: given, by the rows or by cross-validation."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

from copulalik.analyses.copula import flexible, width
from copulalik.analyses.copula.families import FLEXIBLE
from copulalik.analyses.informative import informative
from copulalik.data import Measurements
from copulalik.data.problems import listed
from copulalik.inference.errors.sandwich import MOST_CURVATURE
from copulalik.inference.result import checks
from copulalik.inference.result.fit import Fit

Components = int | str | Sequence[int] | Mapping[str, int] | None  # what `components=` takes

DEFAULT, CANDIDATES, FOLDS = 15, (5, 10, 15, 25, 40), 5
# No component weighs less than 1 / count, so only more of them can follow a tail further out.
_VALUES_NEEDED = {30: 400, 60: 1200}


def candidates_of(components: Components) -> tuple[int, ...]:
    """The numbers between which to choose; none if `components` settles the matter."""
    if isinstance(components, str) and components == "cv":
        return CANDIDATES
    if not isinstance(components, list | tuple | range):
        return ()
    for count in components or [None]:
        checks.require_counts(1, components=count)
    return tuple(sorted(set(map(int, components))))


def counts_of(
    components: Components,
    data: Measurements,
    families: tuple[str, ...],
    rule: str,
    **options: Mapping[str, ArrayLike | Distribution],
) -> dict[str, int]:
    """A number for each flexible variable, from one for all, a dict by variable or None.

    Centres that are given in `options`, as values or as a prior, bring their own number.
    """
    mixtures = {n: k for k, n in enumerate(data.names) if families[k] in FLEXIBLE}
    given = {}
    for option, name in product(options.values(), mixtures):
        centres = option.get(f"{name}.centres")
        if shape := centres.shape() if isinstance(centres, Distribution) else np.shape(centres):
            given[name] = shape[-1]
    if components is not None:
        given |= (
            components if isinstance(components, Mapping) else dict.fromkeys(mixtures, components)
        )
    if unknown := [name for name in given if name not in mixtures]:
        raise ValueError(f"components names {listed(unknown)}, which is not semiparametric.")
    for count in given.values():
        checks.require_counts(1, components=count)
    counts = dict.fromkeys(mixtures, DEFAULT)
    if rule != "paper" and mixtures.keys() - given.keys():
        telling, size = informative(data), len(families)
        # More parameters than this would cost the fit its standard errors.
        room = MOST_CURVATURE - size * (size - 1) // 2 - 4 * (size - len(mixtures))
        for name, k in mixtures.items():
            if not telling.missing[:, k].all():
                values = width.sharp_values(flexible.column_of(telling, k, families[k]))
                earned = [count for count, least in _VALUES_NEEDED.items() if values >= least]
                counts[name] = max(
                    (g for g in earned if g * len(mixtures) <= room), default=DEFAULT
                )
    return counts | {name: int(count) for name, count in given.items()}


def cross_validate(
    data: Measurements,
    candidates: Sequence[int],
    fit: Callable[[Measurements, int], Fit],
    score: Callable[[Fit, Measurements], float],
    seed: int,
) -> dict[int, float]:
    """Each candidate's log likelihood on rows that were left out of its fit.

    Rows are left out by weight, so all folds have one shape and share their compiled code.
    """
    weight = np.ones(len(data)) if data.weight is None else data.weight
    fold = np.random.default_rng(seed).permutation(len(data)) % FOLDS
    splits = [
        [data.replace(weight=weight * rows) for rows in (fold != k, fold == k)]
        for k in range(min(FOLDS, len(data)))
    ]
    return {g: sum(score(fit(train, g), test) for train, test in splits) for g in candidates}
