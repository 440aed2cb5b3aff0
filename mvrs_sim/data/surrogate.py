"""A surrogate for 0/1 labels: the probabilities of a richer model, fitted to other rows.

The model is logistic, with an effect for each cell of each feature and of each pair of features.
Fitting it makes no choices, as growing a tree would, so rounding errors stay small, and the rounded
probabilities are the same on any machine.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from mvrs_sim.data.dataset import Dataset
from mvrs_sim.errors import InputError

MOST_LEVELS = 128  # a feature with more is cut at its quantiles
BINS = 16
SWEEPS = 4
RATE = 0.3  # the share of each Newton step that is taken
PRIOR = 10  # added to each cell's curvature, so that a cell of few rows moves little


def with_surrogate(data: Dataset, features: Sequence[np.ndarray], every: int) -> Dataset:
    """Train on one row in `every`, and give the other rows, with their surrogate."""
    trains = np.arange(len(data.y)) % every == 0
    codes = [_levels(feature) for feature in features]
    pairs = list(combinations_with_replacement(range(len(codes)), 2))

    def cells(rows: np.ndarray) -> Iterator[np.ndarray]:
        kept = [code[rows] for code in codes]
        return (kept[a] * MOST_LEVELS + kept[b] for a, b in pairs)

    y, eta, effects = data.y[trains], np.zeros(trains.sum()), np.zeros((len(pairs), MOST_LEVELS**2))
    for _ in range(SWEEPS):
        for effect, cell in zip(effects, cells(trains), strict=True):
            p = 1 / (1 + np.exp(-eta))
            gradient, curvature = (np.bincount(cell, x, len(effect)) for x in (y - p, p * (1 - p)))
            step = RATE * gradient / (curvature + PRIOR)
            effect += step
            eta += step[cell]
    logits = sum(effect[cell] for effect, cell in zip(effects, cells(~trains), strict=True))
    surrogate = np.clip(np.round(1 / (1 + np.exp(-logits)), 3), 0.001, 0.999)
    return replace(data, X=data.X[~trains], y=data.y[~trains], surrogate=surrogate)


def check_surrogate(surrogate: np.ndarray, limits: tuple[float | None, float | None]) -> None:
    """It is a mean of y, so it must lie within the model's `limits`."""
    low, high = -np.inf if limits[0] is None else limits[0], limits[1] or np.inf
    if (outside := (surrogate < low) | (surrogate > high)).any():
        row = outside.argmax()
        raise InputError(
            f"the surrogate is {surrogate[row]:g} in row {row}, outside {low:g} to {high:g}"
        )


def _levels(feature: np.ndarray) -> np.ndarray:
    values, codes = np.unique(feature, return_inverse=True)
    if len(values) <= MOST_LEVELS:
        return codes
    counts = np.bincount(codes)
    return ((np.cumsum(counts) - counts) * BINS // len(codes))[codes]
