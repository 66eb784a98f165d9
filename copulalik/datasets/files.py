"""Finding a published file: in the user's own folder, in the cache, or at its pinned address."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

from copulalik.data.problems import install_hint


class PinnedFile(NamedTuple):
    """One version of a file."""

    name: str
    url: str
    sha256: str
    as_csv: str | None = None  # the checksum of the same table with commas, for an own copy


def locate(source: PinnedFile) -> Path:
    """A local copy whose checksum is right."""
    if folder := os.environ.get("COPULALIK_DATA"):
        return _own_copy(source, Path(folder).expanduser() / source.name)
    try:
        import pooch
    except ImportError as cause:
        raise ImportError(
            f"Downloading {source.name} needs pooch: {install_hint('pooch')}. Or save "
            f"{source.url} under that name in a folder, and set COPULALIK_DATA to the folder."
        ) from cause
    cache = Path(pooch.os_cache("copulalik")) / "datasets"
    try:
        return Path(pooch.retrieve(source.url, f"sha256:{source.sha256}", source.name, cache))
    except (OSError, ValueError) as cause:  # pooch reports a wrong checksum as a ValueError
        raise OSError(
            f"{source.name} could not be downloaded intact. Fetch {source.url} and save it as "
            f"{cache / source.name}, or under that name in a folder that COPULALIK_DATA names. "
            f"The cause: {cause}"
        ) from cause


def _own_copy(source: PinnedFile, path: Path) -> Path:
    remedy = f"Save {source.url} there, or unset COPULALIK_DATA to have it downloaded."
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist. {remedy}")
    if hashlib.sha256(path.read_bytes()).hexdigest() not in (source.sha256, source.as_csv):
        raise OSError(f"{path} is not the published file: its checksum differs. {remedy}")
    return path
