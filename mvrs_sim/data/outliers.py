"""Outliers made by flipping the labels of the rows with the highest leverage.

A study's key `outliers` gives the share of rows to flip. The rows are ranked once for all shares,
so a larger share flips the same rows as a smaller one, and more.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from mvrs_sim.data.dataset import Dataset
from mvrs_sim.errors import InputError
from mvrs_sim.models.centred import CentredRows, norm_operand
from mvrs_sim.models.linalg import cholesky
from mvrs_sim.sampling.extremes import least_first


def leverage(X: np.ndarray, intercept: bool = True) -> np.ndarray:
    """The diagonal of the hat matrix, in single precision, with a column of ones if `intercept`."""
    # Any centre gives the same hat matrix, and one among the rows keeps it well conditioned.
    centre = X[:1000].mean(axis=0, dtype=float) if intercept else np.zeros(X.shape[1])
    rows = CentredRows(X, centre, intercept)
    factor = cholesky(rows.gram(np.ones(len(X))))
    if factor is None:
        raise InputError("leverage is not defined for collinear columns")
    _, squares = rows.project(np.zeros((1, rows.p)), norm_operand(np.linalg.inv(factor.L)))
    return squares


def with_outliers(data: Dataset, shares: Iterable[float]) -> Iterator[Dataset]:
    """For each share, give `data` with the 0/1 labels of ⌈share × N⌉ rows flipped."""
    N = len(data.y)
    # Rounded first, as 0.07 * 100 is a little above 7 in floating point.
    counts = [math.ceil(round(share * N, 6)) for share in shares]
    if any(counts):
        ranked = least_first(-leverage(np.asarray(data.X), data.intercept), max(counts))
    for count in counts:
        if count == 0:
            yield data
            continue
        y = data.y.copy()
        y[ranked[:count]] = 1 - y[ranked[:count]]
        y.flags.writeable = data.y.flags.writeable
        yield replace(data, y=y)
