"""Copying separate columns, such as a data frame's, into a matrix that is stored row by row.

Copying one whole column at a time would pass over all of the matrix once for each column. Here a
few rows of many columns are copied together, so that those rows stay in the processor's cache.
"""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from mvrs_sim.models.kernels.compiling import compiled, read_only
from mvrs_sim.models.kernels.simd import prefetch

GROUP = 32  # columns that are copied together
TILE = 64  # rows that are copied together
_READ_DIRECTLY = (np.int64, np.int32, np.float32)  # other types are first converted to float64


def write_columns(columns: Sequence[ndarray], X: ndarray) -> None:
    """Set X[:, j] = columns[j], at about twice NumPy's speed. X is C-contiguous float64."""
    if len(columns) != X.shape[1] or any(column.shape != (len(X),) for column in columns):
        raise ValueError("the columns do not fit X")  # the kernel checks no bounds
    dtypes = [_dtype_to_read(column) for column in columns]
    for dtype in set(dtypes):
        of_this_type = np.flatnonzero([other is dtype for other in dtypes])
        for start in range(0, len(of_this_type), GROUP):
            positions = of_this_type[start : start + GROUP]
            group = [read_only(columns[j], dtype) for j in positions]
            # numba would compile again for each length of tuple, so all get the same length.
            padding = [group[0]] * (GROUP - len(group))
            _write(tuple(group + padding), positions, X)


def _dtype_to_read(column: ndarray) -> type:
    return column.dtype.type if column.dtype.type in _READ_DIRECTLY else np.float64


@compiled
def _write(columns: tuple, positions: ndarray, X: ndarray) -> None:
    """Set X[:, positions[k]] = columns[k]. Any further columns are padding, and are not read."""
    flat = X.reshape(-1)
    width = X.shape[1]
    for start in range(0, len(X), TILE):
        ahead = start + 2 * TILE
        for k, j in enumerate(positions):
            column = columns[k]
            # The processor cannot predict reads from so many columns, so ask for them early.
            for line in range(0, TILE, 8):
                prefetch(column, ahead + line)
                prefetch(flat, ahead * width + k * TILE + line)
            for i in range(start, min(start + TILE, len(X))):
                # An unsigned index spares numba's test for a negative one.
                flat[np.uint64(i * width + j)] = column[np.uint64(i)]
