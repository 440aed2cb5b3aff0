"""A surrogate for 0/1 labels: the probabilities of a richer model, fitted to other rows.

The model is logistic, with an effect for each cell of each feature and of each pair of features.
It is fitted by damped Newton steps on one set of effects at a time. That makes no choices, as
growing a tree would, so rounding errors stay small, and the rounded probabilities are the same on
any machine.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from mvrs_sim.data.dataset import Dataset
from mvrs_sim.errors import InputError

MAX_LEVELS = 128  # a feature with more is cut at its quantiles
BINS = 16
SWEEPS = 4
LEARNING_RATE = 0.3  # the share of each Newton step that is taken
RIDGE = 10  # added to each cell's curvature, so that a cell of few rows moves little


def with_surrogate(data: Dataset, features: Sequence[np.ndarray], every: int) -> Dataset:
    """Train on one row in `every`, and give the other rows, with their surrogate."""
    is_training = np.arange(len(data.y)) % every == 0
    is_kept = ~is_training
    codes = [_level_codes(feature) for feature in features]
    pairs = list(combinations_with_replacement(range(len(codes)), 2))

    def cells(rows: np.ndarray) -> Iterator[np.ndarray]:
        """For each pair of features, the cell of their two-way table that each row is in."""
        of_rows = [code[rows] for code in codes]
        return (of_rows[a] * MAX_LEVELS + of_rows[b] for a, b in pairs)

    y = data.y[is_training]
    eta = np.zeros(len(y))
    effects = np.zeros((len(pairs), MAX_LEVELS**2))
    for _ in range(SWEEPS):
        for effect, cell in zip(effects, cells(is_training), strict=True):
            p = 1 / (1 + np.exp(-eta))
            gradient = np.bincount(cell, y - p, len(effect))
            curvature = np.bincount(cell, p * (1 - p), len(effect))
            step = LEARNING_RATE * gradient / (curvature + RIDGE)
            effect += step
            eta += step[cell]

    logits = sum(effect[cell] for effect, cell in zip(effects, cells(is_kept), strict=True))
    surrogate = np.clip(np.round(1 / (1 + np.exp(-logits)), 3), 0.001, 0.999)
    return replace(data, X=data.X[is_kept], y=data.y[is_kept], surrogate=surrogate)


def check_surrogate(
    surrogate: np.ndarray,
    limits: tuple[float | None, float | None],
    place: Callable[[int], str] = "row {}".format,
) -> None:
    """Refuse a value outside the `limits` of the model's mean. `place` words a row's index."""
    low = -np.inf if limits[0] is None else limits[0]
    high = np.inf if limits[1] is None else limits[1]
    is_outside = (surrogate < low) | (surrogate > high)
    if is_outside.any():
        row = int(is_outside.argmax())
        raise InputError(
            f"the surrogate is {surrogate[row]:g} in {place(row)}, outside {low:g} to {high:g}"
        )


def _level_codes(feature: np.ndarray) -> np.ndarray:
    """Number a feature's distinct values from 0, or its quantile bins if it has too many."""
    values, codes = np.unique(feature, return_inverse=True)
    if len(values) <= MAX_LEVELS:
        return codes
    counts = np.bincount(codes)
    rows_below = np.cumsum(counts) - counts
    return (rows_below * BINS // len(codes))[codes]
