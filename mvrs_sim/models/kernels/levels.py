"""Compiled sums over the coded entries of rows. They know no model.

`codes` is (rows, slots) and unsigned, which spares a test for negative indices. `values` has the
same shape, or is None if all are 1; numba compiles the two cases apart.
"""

import numpy as np
from numpy import ndarray

from mvrs_sim.models.kernels.compiling import compiled
from mvrs_sim.models.kernels.dense import LANES
from mvrs_sim.models.kernels.simd import add, add_product, load, load_from_row, spread, store

BETWEEN = 2  # the side of a row whose y is at neither limit


@compiled
def add_effects(codes: ndarray, values: ndarray | None, effects: ndarray, out: ndarray) -> None:
    """Add to each row the effects of its levels."""
    for i in range(len(codes)):
        total = out[i]
        for a in range(codes.shape[1]):
            total += effects[codes[i, a]] * (1.0 if values is None else values[i, a])
        out[i] = total


@compiled
def level_sums(codes: ndarray, values: ndarray | None, weights: ndarray, levels: int) -> ndarray:
    """Σ w v for each level."""
    sums = np.zeros(levels)
    for i in range(len(codes)):
        weight = weights[i]
        for a in range(codes.shape[1]):
            sums[codes[i, a]] += weight * (1.0 if values is None else values[i, a])
    return sums


@compiled
def level_pairs(
    codes: ndarray, values: ndarray | None, weights: ndarray, levels: int, short: int
) -> ndarray:
    """Σ w v v′ for a level and one in an earlier slot, which is among the first `short`."""
    pairs = np.zeros((levels, short))
    for i in range(len(codes)):
        for a in range(1, codes.shape[1]):
            weight, level = weights[i] * (1.0 if values is None else values[i, a]), codes[i, a]
            if values is None or weight != 0:
                for b in range(a):
                    pairs[level, codes[i, b]] += weight * (1.0 if values is None else values[i, b])
    return pairs


@compiled
def level_cross(
    codes: ndarray,
    values: ndarray | None,
    weights: ndarray,
    levels: int,
    X: ndarray,
    lead: int,
    shift: ndarray,
) -> ndarray:
    """Σ w v z for each level, with z as in dense.py."""
    width = len(shift)
    cross, weight = np.zeros(levels * width), np.empty(1)
    for j in range(0, width, LANES):
        offset = load(shift, j)
        for i in range(len(codes)):
            z = add(load_from_row(X, i, j - lead), offset)
            for a in range(codes.shape[1]):
                weight[0] = weights[i] * (1.0 if values is None else values[i, a])
                at = np.int64(codes[i, a]) * width + j
                store(cross, at, add_product(load(cross, at), z, spread(weight, 0)))
    return cross.reshape(levels, width)


@compiled
def tally(
    codes: ndarray, values: ndarray | None, flags: ndarray, sides: ndarray, groups: int
) -> ndarray:
    """Count the rows of each group on each side, (4, groups).

    The groups are the levels, and then the ones and the zeros of each column of `flags`. A value
    other than 0 and 1 counts as BETWEEN, so that its group never seems to be at a limit.
    """
    counts, first = np.zeros((4, groups), np.int64), groups - 2 * flags.shape[1]
    for i in range(len(codes)):
        side = sides[i]
        for a in range(codes.shape[1]):
            value = 1.0 if values is None else values[i, a]
            counts[side if value == 1 else BETWEEN, codes[i, a]] += value != 0
        for j in range(flags.shape[1]):
            if flags[i, j] == 0 or flags[i, j] == 1:
                counts[side, first + 2 * j + (flags[i, j] == 0)] += 1
            else:
                counts[BETWEEN, first + 2 * j : first + 2 * j + 2] += 1
    return counts


@compiled
def greatest(
    codes: ndarray, values: ndarray | None, flags: ndarray, sides: ndarray, table: ndarray
) -> ndarray:
    """For each row, the greatest table[side, group] among its groups, or 0."""
    out, first = np.empty(len(codes)), table.shape[1] - 2 * flags.shape[1]
    for i in range(len(codes)):
        side, best = sides[i], 0.0
        for a in range(codes.shape[1]):
            if values is None or values[i, a] > 0:
                best = max(best, table[side, codes[i, a]])
        for j in range(flags.shape[1]):
            if flags[i, j] == 0 or flags[i, j] == 1:
                best = max(best, table[side, first + 2 * j + (flags[i, j] == 0)])
        out[i] = best
    return out
