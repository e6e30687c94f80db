"""Operations on the boxes of a grid, and sparse matrices that act along one axis of the values on a box.

Values on a box are a column in C order, so the first axis is the slow index.
"""

from math import prod
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse as sp

from fsmcli.hints import Floats
from fsmcli.model.compiled import Symbolic, sparse
from fsmcli.model.grid import Box, Extent
from fsmcli.model.scope import broadcast


def box_size(box: Box) -> int:
    return prod(extent.size for extent in box)


def with_extent(box: Box, axis: int, first: float, size: int) -> Box:
    """The same box, but for its extent along one axis."""
    return (*box[:axis], Extent(first, size), *box[axis + 1 :])


def apply_along(matrix: Any, box: Box, axis: int, values: Symbolic) -> Symbolic:
    """(I ⊗ matrix ⊗ I) values: apply a SciPy sparse matrix along one axis of the values on `box`."""
    slower_axes = sp.identity(box_size(box[:axis]))
    faster_axes = sp.identity(box_size(box[axis + 1 :]))
    operator = sp.kron(sp.kron(slower_axes, matrix, "coo"), faster_axes, "csc")
    return ca.mtimes(sparse(operator), broadcast(values, box_size(box)))


def correlate_along(weights: Floats, box: Box, axis: int, values: Symbolic) -> Symbolic:
    """Σⱼ weights[j] · values[i + j] along one axis of `box`, for each i at which all the terms are in the box."""
    size = box[axis].size
    offsets = np.flatnonzero(weights).tolist()
    matrix = sp.diags(weights[offsets].tolist(), offsets, shape=(size - len(weights) + 1, size))
    return apply_along(matrix, box, axis, values)
