"""What a study's case provides."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Dataset:
    """A table in memory.

    Parameters
    ----------
    X : (N, d), with no column of ones.
    y : (N,), with classes coded 0, 1, ... For a `Model` it may be (N, q).
    columns : the names of the columns of X.
    theta : the true coefficients, intercept first, where they are known.
    offset : (N,), added to the linear predictor.
    intercept : whether the model has one.
    surrogate : (N,), a prediction of y that costs nothing, such as a classifier's probability of
        a 1. It must not have been fitted to these rows' y.

    Examples
    --------
    >>> def line(N, rng):
    ...     X = rng.standard_normal((N, 1))
    ...     return Dataset(X, 1 + 2 * X[:, 0] + rng.standard_normal(N), theta=np.array([1, 2]))
    >>> line(100, np.random.default_rng(0)).X.shape
    (100, 1)
    """

    X: Any  # an array; or, from `case=file`, a coded matrix that `np.asarray` expands
    y: np.ndarray
    columns: Sequence[str] | None = None
    theta: np.ndarray | None = None
    offset: np.ndarray | None = None
    intercept: bool = True
    surrogate: np.ndarray | None = None
