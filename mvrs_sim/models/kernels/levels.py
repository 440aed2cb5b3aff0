"""Compiled sums over the coded entries of rows. They know no model.

`codes` is (rows, slots) and unsigned, which spares a test for negative indices. `values` has the
same shape, or is None if all are 1; numba compiles the two cases apart.
"""

from collections.abc import Sized

import numpy as np
from numpy import ndarray

from mvrs_sim.models.kernels.compiling import compiled
from mvrs_sim.models.kernels.dense import LANES, aligned
from mvrs_sim.models.kernels.simd import (
    add,
    add_product,
    load,
    load_from_row,
    multiply,
    spread,
    store,
)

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
def add_vectors(codes: ndarray, values: ndarray | None, effects: ndarray, out: ndarray) -> None:
    """`add_effects`, where each level's effect is a vector."""
    for i in range(len(codes)):
        for a in range(codes.shape[1]):
            level, value = codes[i, a], 1.0 if values is None else values[i, a]
            for j in range(out.shape[1]):
                out[i, j] += effects[level, j] * value


@compiled
def level_sums(codes: ndarray, values: ndarray | None, weights: ndarray, levels: int) -> ndarray:
    """Σ w v for each level."""
    sums = np.zeros(levels)
    for i in range(len(codes)):
        weight = weights[i]
        for a in range(codes.shape[1]):
            sums[codes[i, a]] += weight * (1.0 if values is None else values[i, a])
    return sums


def slots_of(codes: ndarray) -> Sized:
    """Anything as long as a row. numba unrolls loops over a tuple's length, to twice the speed."""
    count = codes.shape[1]
    return (0,) * count if 3 <= count <= 12 else np.empty(count)


@compiled
def level_products(
    codes: ndarray,
    values: ndarray | None,
    slots: Sized,
    weights: ndarray,
    levels: int,
    short: int,
    X: ndarray,
    lead: int,
    shift: ndarray,
) -> tuple:
    """For each level: Σ w v v′ with the levels in earlier slots, Σ w v², and Σ w v z.

    Earlier slots hold only the first `short` levels. z is the row's numbers, as in dense.py.
    """
    width = len(shift)
    pairs, squares = np.zeros((levels, short)), np.zeros(levels)
    cross = aligned(levels * width, np.float64)
    for i in range(len(codes)):
        row_weight = weights[i]
        for a in range(len(slots)):
            level, value = codes[i, a], 1.0 if values is None else values[i, a]
            weight = row_weight * value
            if values is None or value != 0:
                squares[level] += weight * value
                for b in range(a):
                    pairs[level, codes[i, b]] += weight * (1.0 if values is None else values[i, b])
    for j in range(0, width, LANES):
        offset = load(shift, j)
        for i in range(len(codes)):
            z = multiply(add(load_from_row(X, i, j - lead), offset), spread(weights, i))
            for a in range(len(slots)):
                at = np.int64(codes[i, a]) * width + j
                if values is None:
                    store(cross, at, add(load(cross, at), z))
                else:
                    value_at = i * len(slots) + a
                    store(cross, at, add_product(load(cross, at), z, spread(values, value_at)))
    return pairs, squares, cross.reshape(levels, width)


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
