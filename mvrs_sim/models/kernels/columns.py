"""Writing separate columns into a matrix that is stored row by row."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from mvrs_sim.models.kernels.compiling import compiled, read_only
from mvrs_sim.models.kernels.simd import prefetch

GROUP = 32  # columns at a time, and never fewer, as numba compiles anew for a tuple's length
TILE = 64  # rows at a time, which stay in the cache
_READ_DIRECTLY = (np.int64, np.int32, np.float32)  # others are first converted to float64


def write_columns(columns: Sequence[ndarray], X: ndarray) -> None:
    """X[:, j] = columns[j], at about twice NumPy's speed. X is C-contiguous float64."""
    if len(columns) != X.shape[1] or any(column.shape != (len(X),) for column in columns):
        raise ValueError("the columns do not fit X")  # the kernel checks no bounds
    types = [c.dtype.type if c.dtype.type in _READ_DIRECTLY else np.float64 for c in columns]
    for type_ in set(types):
        places = np.flatnonzero([other is type_ for other in types])
        for start in range(0, len(places), GROUP):
            group = [read_only(columns[j], type_) for j in places[start : start + GROUP]]
            _write(tuple(group + group[:1] * (GROUP - len(group))), places[start:][:GROUP], X)


@compiled
def _write(columns: tuple, places: ndarray, X: ndarray) -> None:
    flat, width = X.reshape(-1), X.shape[1]
    for start in range(0, len(X), TILE):
        for k, j in enumerate(places):
            column, ahead = columns[k], start + 2 * TILE
            for line in range(0, TILE, 8):  # hardware cannot foresee so many streams
                prefetch(column, ahead + line)
                prefetch(flat, ahead * width + k * TILE + line)
            for i in range(start, min(start + TILE, len(X))):
                flat[np.uint64(i * width + j)] = column[np.uint64(i)]
