"""Compiled sums over the coded entries of rows. They know no model.

`codes` is (rows, slots) and unsigned, which spares a test for negative indices. `values` has the
same shape, or is None if all are 1; numba compiles the two cases apart. `slots` is what
`slots_of` gives.
"""

from collections.abc import Sized

import numpy as np
from numpy import ndarray

from mvrs_sim.models.kernels.compiling import compiled
from mvrs_sim.models.kernels.dense import LANES, aligned
from mvrs_sim.models.kernels.simd import add, add_to, fill, load, load_from_row, multiply, two_lanes

BETWEEN = 2  # the side of a row whose y is at neither limit
# Rows take turns among copies of a sum, so that neighbours in a level do not wait for each other.
# The caller adds them up, as numba takes seconds to compile a sum along an axis.
COPIES = 4


def slots_of(codes: ndarray) -> Sized:
    """Anything as long as a row. numba unrolls loops over a tuple's length, to twice the speed."""
    count = codes.shape[1]
    return (0,) * count if 1 <= count <= 12 else np.empty(count)


@compiled
def add_effects(
    codes: ndarray, values: ndarray | None, slots: Sized, effects: ndarray, out: ndarray
) -> None:
    """Add to each row the effects of its levels."""
    for i in range(len(codes)):
        total = out[i]
        for a in range(len(slots)):
            total += effects[codes[i, a]] * (1.0 if values is None else values[i, a])
        out[i] = total


@compiled
def add_vectors(
    codes: ndarray, values: ndarray | None, slots: Sized, effects: ndarray, out: ndarray
) -> None:
    """`add_effects`, where each level's effect is a vector."""
    for i in range(len(codes)):
        for a in range(len(slots)):
            level, value = codes[i, a], 1.0 if values is None else values[i, a]
            for j in range(out.shape[1]):
                out[i, j] += effects[level, j] * value


@compiled
def level_sums(
    codes: ndarray, values: ndarray | None, slots: Sized, weights: ndarray, levels: int
) -> ndarray:
    """Σ w v for each level, as COPIES rows to be added up."""
    sums = np.zeros((COPIES, levels))
    for i in range(len(codes)):
        weight = weights[i]
        for a in range(len(slots)):
            sums[i & (COPIES - 1), codes[i, a]] += weight * (
                1.0 if values is None else values[i, a]
            )
    return sums


@compiled
def level_pairs(
    codes: ndarray, values: ndarray | None, slots: Sized, weights: ndarray, levels: int, short: int
) -> tuple[ndarray, ndarray]:
    """For each level, Σ w v v′ with the levels in earlier slots, and Σ w v².

    Earlier slots hold only the first `short` levels. The results' last axis is for the first and
    the last row of `weights`, as two sums cost no more than one.
    """
    pairs, squares = aligned(levels * short * 2, np.float64), aligned(levels * 2, np.float64)
    for i in range(len(codes)):
        w = two_lanes(weights[0, i], weights[-1, i])
        for a in range(len(slots)):
            level, v = np.int64(codes[i, a]), 1.0 if values is None else values[i, a]
            if v != 0:
                wv = multiply(w, two_lanes(v, v))
                add_to(squares, 2 * level, multiply(wv, two_lanes(v, v)))
                for b in range(a):
                    other = 1.0 if values is None else values[i, b]
                    at = 2 * (level * short + codes[i, b])
                    add_to(pairs, at, multiply(wv, two_lanes(other, other)))
    return pairs.reshape(levels, short, 2), squares.reshape(levels, 2)


@compiled
def level_rows(
    codes: ndarray,
    values: ndarray | None,
    slots: Sized,
    weights: ndarray,
    levels: int,
    X: ndarray,
    lead: int,
    shift: ndarray,
) -> ndarray:
    """Σ w v z for each level and each of one or two rows of `weights`. z is as in dense.py."""
    width, has_second = len(shift), len(weights) == 2
    sums = aligned(levels * 2 * width, np.float64)
    for i in range(len(codes)):
        for j in range(0, width, LANES):
            z = add(load_from_row(X, i, j - lead), load(shift, j))
            first, second = multiply(z, fill(weights[0, i])), multiply(z, fill(weights[-1, i]))
            for a in range(len(slots)):
                at = np.int64(codes[i, a]) * 2 * width + j
                v = fill(1.0 if values is None else values[i, a])
                add_to(sums, at, multiply(first, v))
                if has_second:
                    add_to(sums, at + width, multiply(second, v))
    return sums.reshape(levels, 2, width)


@compiled
def in_place(
    gram: ndarray, rows: ndarray, pairs: ndarray, squares: ndarray, sources: ndarray, short: ndarray
) -> tuple[ndarray, ndarray]:
    """The columns `short` of ZᵀWZ, and its diagonal, from the numbers' `gram` and the sums above.

    A column of Z has a source: its position among the numbers, and then among the levels.
    """
    q, n_short = len(gram), pairs.shape[1]

    def entry(one: int, other: int) -> float:
        a, b = max(one, other), min(one, other)
        if b < q:
            return gram[a, b] if a < q else rows[a - q, b]
        if a == b:
            return squares[a - q]
        return pairs[a - q, b - q] + (pairs[b - q, a - q] if a - q < n_short else 0.0)

    border, main = np.empty((len(sources), len(short))), np.empty(len(sources))
    for i, source in enumerate(sources):
        main[i] = entry(source, source)
        for k, column in enumerate(short):
            border[i, k] = entry(source, sources[column])
    return border, main


@compiled
def tally(
    codes: ndarray,
    values: ndarray | None,
    slots: Sized,
    flags: ndarray,
    sides: ndarray,
    groups: int,
) -> ndarray:
    """Count the rows of each group on each side, (4, groups).

    The groups are the levels, and then the ones and the zeros of each column of `flags`. A value
    other than 0 and 1 counts as BETWEEN, so that its group never seems to be at a limit.
    """
    counts, first = np.zeros((4, groups), np.int64), groups - 2 * flags.shape[1]
    for i in range(len(codes)):
        side = sides[i]
        for a in range(len(slots)):
            value = 1.0 if values is None else values[i, a]
            counts[side if value == 1 else BETWEEN, codes[i, a]] += value != 0
        for j in range(flags.shape[1]):
            if flags[i, j] == 0 or flags[i, j] == 1:
                counts[side, first + 2 * j + (flags[i, j] == 0)] += 1
            else:
                counts[BETWEEN, first + 2 * j] += 1
                counts[BETWEEN, first + 2 * j + 1] += 1
    return counts


@compiled
def greatest(
    codes: ndarray,
    values: ndarray | None,
    slots: Sized,
    flags: ndarray,
    sides: ndarray,
    table: ndarray,
) -> ndarray:
    """For each row, the greatest table[side, group] among its groups, or 0."""
    out, first = np.empty(len(codes)), table.shape[1] - 2 * flags.shape[1]
    for i in range(len(codes)):
        side, best = sides[i], 0.0
        for a in range(len(slots)):
            if values is None or values[i, a] > 0:
                best = max(best, table[side, codes[i, a]])
        for j in range(flags.shape[1]):
            if flags[i, j] == 0 or flags[i, j] == 1:
                best = max(best, table[side, first + 2 * j + (flags[i, j] == 0)])
        out[i] = best
    return out


@compiled
def count(codes: ndarray, levels: int) -> ndarray:
    """How often each level occurs, as COPIES rows to be added up."""
    counts = np.zeros((COPIES, levels), np.int64)
    for i in range(len(codes)):
        counts[i & (COPIES - 1), np.uint32(codes[i])] += 1
    return counts


@compiled
def look_up(codes: ndarray, table: ndarray, out: ndarray, slot: int) -> None:
    """out[:, slot] = table[codes]."""
    for i in range(len(codes)):
        out[i, slot] = table[np.uint32(codes[i])]
