"""Compiled sums over the risk sets of Cox's model.

The K event times are numbered in order, one stratum after another. Row i is at risk at the times
`first[i]` ≤ k < `last[i]`. Two sums are needed: for each time, one over the rows that are at risk,
and for each row, one over its times. Both go through a forest, given by each node's `parent`, whose
first K nodes are the times. A node covers the times below it, and a row is attached to a few nodes
that together cover its times.

Without late entry the forest is a chain for each stratum, so a row needs one node and the sums are
cumulative ones. With late entry it is a segment tree, and a row needs about log K nodes. Taking
rows away from a cumulative sum would be quicker, but would lose all digits after a very high risk.

A risk exp η can overflow, so each node holds its sums in the unit exp(shift).
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros

from mvrs_sim.models.kernels.compiling import compiled, inlined

NONE = -1  # in the place of a node or a time
SHIFT_STEP = 100.0  # Shifts are multiples of this. Most are then equal, which saves calls of exp.


class Forest(NamedTuple):
    """Each node comes before its `parent`. The first `n_times` nodes are the event times."""

    parent: np.ndarray
    n_times: int
    is_segment_tree: bool


def chains(strata: np.ndarray) -> Forest:
    """Each time's parent is the next time in its stratum. `strata` has one entry for each time."""
    parent = np.arange(1, len(strata) + 1)
    parent[np.diff(strata, append=NONE) != 0] = NONE
    return Forest(parent, len(strata), is_segment_tree=False)


def segment_tree(n_times: int) -> Forest:
    """Nodes are paired in order, and each pair's parent is appended, until one node is left."""
    parent = n_times + np.arange(2 * n_times - 1) // 2
    parent[-1] = NONE
    return Forest(parent, n_times, is_segment_tree=True)


@inlined
def _last_node(low: int, high: int, n_times: int, is_segment_tree: bool) -> tuple[int, int]:
    """The node that covers most of the end of the times low ≤ k < high, and its first time."""
    if not is_segment_tree:
        return high - 1, low
    # Counted backwards from 1 at the root, the tree is a heap: a node's parent is half its number.
    leaf = 2 * n_times - high
    aligned_levels: int = trailing_zeros(leaf)  # type: ignore[call-arg]
    levels_in_range = 63 - leading_zeros(high - low)
    levels_up = min(aligned_levels, levels_in_range)
    return 2 * n_times - 1 - (leaf >> levels_up), high - (1 << levels_up)


@inlined
def _exp(x: float) -> float:
    """exp x, which is quick in the usual case that two shifts are equal."""
    return 1.0 if x == 0 else np.exp(x)


@compiled
def node_shifts(forest: Forest, first: np.ndarray, last: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """Each node's shift: for a time about the greatest η at risk, else the least shift below."""
    parent, n_times, is_segment_tree = forest
    if np.abs(eta).max() < SHIFT_STEP / 2:
        return np.zeros(len(parent))
    shifts = np.full(len(parent), -np.inf)
    for i in range(len(eta)):
        high = last[i]
        while first[i] < high:
            node, high = _last_node(first[i], high, n_times, is_segment_tree)
            shifts[node] = max(shifts[node], SHIFT_STEP * np.rint(eta[i] / SHIFT_STEP))
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] != NONE:
            shifts[node] = max(shifts[node], shifts[parent[node]])
    shifts[n_times:] = np.inf
    for node in range(len(parent)):
        if parent[node] != NONE:
            shifts[parent[node]] = min(shifts[parent[node]], shifts[node])
    return shifts


@compiled
def add_over_rows(
    forest: Forest,
    shifts: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    eta: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    totals: np.ndarray,
) -> None:
    """For each time, total w·exp(η − shift)·values over the rows at risk.

    `values` has a row for each row. `totals` has one for each node, and must start as zeros.
    """
    parent, n_times, is_segment_tree = forest
    width = values.shape[1]
    for i in range(len(eta)):
        high = last[i]
        shift = risk = np.nan
        while first[i] < high:
            node, high = _last_node(first[i], high, n_times, is_segment_tree)
            if shifts[node] != shift:
                shift = shifts[node]
                risk = weights[i] * np.exp(eta[i] - shift)
            for j in range(width):
                totals[node, j] += risk * values[i, j]
    for node in range(len(parent) - 1, -1, -1):
        above = parent[node]
        if above != NONE:
            to_unit = _exp(shifts[above] - shifts[node])
            for j in range(width):
                totals[node, j] += to_unit * totals[above, j]


@compiled
def accumulate(forest: Forest, shifts: np.ndarray, values: np.ndarray) -> None:
    """Add to each node's row of `values` those of all the times below it, for `add_over_times`."""
    for node, above in enumerate(forest.parent):
        if above != NONE:
            to_unit = _exp(shifts[above] - shifts[node])
            for j in range(values.shape[1]):
                values[above, j] += to_unit * values[node, j]


@compiled
def add_over_times(
    forest: Forest,
    shifts: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    eta: np.ndarray,
    accumulated: np.ndarray,
    totals: np.ndarray,
) -> None:
    """To each row of `totals`, add exp(η − shift)·values for each time at which it is at risk."""
    _, n_times, is_segment_tree = forest
    for i in range(len(eta)):
        high = last[i]
        shift = risk = np.nan
        while first[i] < high:
            node, high = _last_node(first[i], high, n_times, is_segment_tree)
            if shifts[node] != shift:
                shift = shifts[node]
                risk = np.exp(eta[i] - shift)
            for j in range(totals.shape[1]):
                totals[i, j] += risk * accumulated[node, j]


@compiled
def complete_gradients(
    integrals: np.ndarray,
    excess: np.ndarray,
    X: np.ndarray,
    event_time: np.ndarray,
    means: np.ndarray,
) -> None:
    """Overwrite each row's integral by excess·x − integral, plus the mean at its event's time."""
    for i in range(len(X)):
        for j in range(X.shape[1]):
            integrals[i, j] = excess[i] * X[i, j] - integrals[i, j]
        time = event_time[i]
        if time != NONE:
            for j in range(X.shape[1]):
                integrals[i, j] += means[time, j]


@compiled
def add_rows(
    factors: np.ndarray, source: np.ndarray, chosen: np.ndarray, target: np.ndarray, at: np.ndarray
) -> None:
    """target[at] += factors[:, None] * source[chosen], where `at` may repeat."""
    for i, factor in enumerate(factors):
        source_row = chosen[i]
        target_row = at[i]
        for j in range(target.shape[1]):
            target[target_row, j] += factor * source[source_row, j]


@compiled
def log_cumulative_sums(logs: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """log Σ exp(logs) up to each entry, starting again with each stratum."""
    sums = logs.copy()
    for k in range(1, len(sums)):
        if strata[k] == strata[k - 1]:
            sums[k] = np.logaddexp(sums[k - 1], sums[k])
    return sums
