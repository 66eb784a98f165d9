"""A square matrix in a text file, such as the covariance that a survey publishes."""

import math
import re
from pathlib import Path

import numpy as np

from copulalik.data.problems import DataError


def read_matrix(path: Path) -> np.ndarray:
    """Numbers parted by commas, semicolons or white space, row by row.

    Lines may start with #. The size may come first, as in the files of supernova surveys.
    """
    text = re.sub(r"#.*", "", path.read_bytes().decode("utf-8-sig", errors="replace"))
    lines = [words for line in text.splitlines() if (words := re.findall(r'[^\s,;"]+', line))]
    try:
        numbers = np.array([word for line in lines for word in line], float)
    except ValueError as cause:
        raise DataError(f"{path} must hold only numbers, with no names: {cause}.") from cause
    size = math.isqrt(numbers.size)
    if size and numbers.size == size**2 + 1 and lines[0] == [str(size)]:
        numbers, lines = numbers[1:], lines[1:]
    if not size or numbers.size != size**2 or {*map(len, lines)} not in ({1}, {size}):
        raise DataError(
            f"{path} holds {numbers.size} numbers on {len(lines)} lines, which is no square "
            "matrix. Give one row on each line, or one number, with decimal points."
        )
    return numbers.reshape(size, size)
