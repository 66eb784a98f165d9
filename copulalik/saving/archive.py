"""The file: a zip archive of one JSON document, and the NumPy arrays to which it refers."""

import io
import json
import zipfile
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from copulalik.data.io.writing import replace_file

FORMAT = 1
DOCUMENT = "fit.json"

Json = bool | int | float | str | Sequence["Json"] | Mapping[str, "Json"] | None


def write(path: Path, content: dict[str, Json], arrays: list[np.ndarray]) -> None:
    """Replace the file in one step, so that a failure leaves any earlier one as it was."""
    document = {"format": FORMAT, "copulalik": version("copulalik"), "content": content}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(DOCUMENT, json.dumps(document, allow_nan=False))
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    replace_file(path, buffer.getvalue())


def read(file: BinaryIO) -> tuple[dict[str, Any], list[np.ndarray]]:
    """The content and the arrays."""
    with zipfile.ZipFile(file) as archive:
        document = json.loads(archive.read(DOCUMENT))
        if document["format"] > FORMAT:
            raise ValueError(
                f"it has format {document['format']}, from copulalik {document['copulalik']}, and "
                f"this version reads up to {FORMAT}. Upgrade copulalik"
            )
        count = sum(name.startswith("arrays/") for name in archive.namelist())
        members = (io.BytesIO(archive.read(f"arrays/{number}.npy")) for number in range(count))
        arrays = [np.lib.format.read_array(member, allow_pickle=False) for member in members]
    return document["content"], arrays
