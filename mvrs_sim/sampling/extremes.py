"""Finding the rows with the least values, without sorting all of them."""

import numpy as np


def nth_least(values: np.ndarray, count: int) -> float:
    """The value that would be in place `count`, from 1, if the values were sorted."""
    return np.partition(values, count - 1)[count - 1]


def least_with_ties(values: np.ndarray, count: int) -> np.ndarray:
    """The rows of the `count` least values, and any that tie with the last, in row order."""
    return np.flatnonzero(values <= nth_least(values, count))


def least_first(values: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` rows, the least first. Ties go by row, so a smaller count gives a prefix."""
    rows = least_with_ties(values, count) if count < len(values) else np.arange(len(values))
    return rows[np.argsort(values[rows], kind="stable")[:count]]
