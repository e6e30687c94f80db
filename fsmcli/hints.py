"""Names for the array and callback types that every package uses."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Indices = NDArray[np.uint32]
"""Indices into the sparse matrices of the tangent kernel. They need half the memory traffic of `Ints`."""
Bools = NDArray[np.bool_]
Texts = NDArray[np.object_]

Progress = Callable[[str, int, int], None]
"""A callback that takes a label, the work done and the total work. The task ends when the two numbers are equal.

With a total of 0 there is no task: the label is a sentence for the user, such as why a fit starts again.
"""


def no_progress(label: str, done: int, total: int) -> None:
    """The `Progress` callback for a caller that shows no progress."""
