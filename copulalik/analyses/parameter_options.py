"""The options that name parameters: `fixed`, `priors` and `init`."""

from collections.abc import Collection, Mapping

import numpyro.distributions as dist

from copulalik.data.problems import listed


def check_names(known: Collection[str], **options: Mapping[str, object]) -> None:
    """Refuse a key that is not a parameter, and a prior that could not be used."""
    for option, given in options.items():
        if unknown := [name for name in given if name not in known]:
            raise ValueError(
                f"{option} names {listed(unknown)}, but the parameters are {listed(known, 40)}."
            )
    if both := [name for name in options["fixed"] if name in options["priors"]]:
        raise ValueError(f"{listed(both)} is both fixed and given a prior. Choose one.")
    for name, prior in options["priors"].items():
        if not isinstance(prior, dist.Distribution):
            raise TypeError(
                f"The prior of {name!r} is {prior!r}, not a NumPyro distribution. "
                "To hold a parameter at a value, use fixed=."
            )
