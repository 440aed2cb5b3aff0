"""What a study's case provides."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Dataset:
    """A table in memory.

    X is (N, d) with no column of ones. Classes in y are coded 0, 1, ... `columns` names those of
    X, and `theta` holds the true coefficients, intercept first, where they are known.
    """

    X: Any  # an array; or, from `case=file`, a coded matrix that `np.asarray` expands
    y: np.ndarray
    columns: Sequence[str] | None = None
    theta: np.ndarray | None = None
    offset: np.ndarray | None = None
    intercept: bool = True
