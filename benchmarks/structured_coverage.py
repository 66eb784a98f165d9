"""Coverage of regressions with a break, groups or zero points:

python -m benchmarks.structured_coverage [--tables N] [--inference mle|profile|nuts] [DESIGN ...]
"""

import argparse
import warnings

import numpy as np
from scipy.special import ndtri

import copulalik as cl
from benchmarks.structured_tables import DESIGNS, Design
from benchmarks.timing import print_table
from copulalik.inference.result.summary import entries

LEVELS = 0.68, 0.95


def covered(design: Design, seed: int, inference: str) -> dict[str, list[bool]]:
    """By entry, whether each interval holds the truth."""
    options = {"chains": 1, "warmup": 200, "draws": 500} if inference == "nuts" else {}
    data = design.draw(np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore"):
        fit = cl.regress(
            data,
            "x",
            "y",
            inference=inference.replace("profile", "mle"),
            progress=False,
            **design.options,
            **options,
        )
    found = {}
    for name, truth in design.truth.items():
        for label, index in entries(fit, name):
            true = np.asarray(truth)[index]
            if fit.draws:
                gap = abs(2 * np.mean(fit.draws[name][(..., *index)] < true) - 1)
                found[label] = [gap < level for level in LEVELS]
            else:
                gap = abs(fit.params[name] - truth)[index] / fit.stderr[name][index]
                if inference == "profile":
                    gap = np.sqrt(fit.profile(label).deviance(true))
                found[label] = [gap < ndtri(0.5 + level / 2) for level in LEVELS]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--tables", type=int, default=200)
    parser.add_argument("--inference", choices=["mle", "profile", "nuts"], default="profile")
    args = parser.parse_args()
    for name in args.designs:
        each = [covered(DESIGNS[name], seed, args.inference) for seed in range(args.tables)]
        rows = [[key, *np.mean([own[key] for own in each], 0).tolist()] for key in each[0]]
        rows.append(
            ["two binomial errors", *(2 * (p * (1 - p) / len(each)) ** 0.5 for p in LEVELS)]
        )
        print_table(f"{name}, {args.inference}, {len(each)} tables", ["", "68%", "95%"], rows)


if __name__ == "__main__":
    main()
