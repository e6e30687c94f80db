"""Names for the array and callback types that every package uses."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Indices = NDArray[np.uint32]
"""The kernel's sparse indices: half the memory traffic of Ints."""
Bools = NDArray[np.bool_]

Progress = Callable[[str, int, int], None]
"""Called with a label, the work done and the total. A task ends when the two are equal."""


def no_progress(label: str, done: int, total: int) -> None:
    """Report nothing."""
