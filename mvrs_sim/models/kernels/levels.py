"""Products with the indicator columns of categorical terms, without building those columns.

A row has one nonzero entry for each categorical term. So it is stored with one *slot* for each
term, which holds the number of the row's level. The levels of all terms are numbered in one
sequence. Most kernels share their first three arguments:

- `codes` has the shape (rows, slots) and holds the levels. It is unsigned, which spares numba's
  test for a negative index.
- `values` has the same shape and holds the nonzero entries, called v below. It is None if they are
  all 1, and numba then compiles a version that never reads it.
- `slots` is what `slots_of(codes)` returns.
"""

from collections.abc import Sized

import numpy as np
from numpy import ndarray

from mvrs_sim.models.kernels.compiling import compiled
from mvrs_sim.models.kernels.dense import LANES, aligned
from mvrs_sim.models.kernels.simd import add, add_to, fill, load, load_from_row, multiply, two_lanes

# To find separation, each row is given one of four *sides*: its y is at the lower limit of the
# response (such as 0), at the upper limit, or between them, or the row has been set aside.
BETWEEN = 2
# Successive rows add to different copies of a sum, so that one addition need not wait for the last.
# The caller adds the copies up, as numba takes seconds to compile a sum along an axis.
COPIES = 4


def slots_of(codes: ndarray) -> Sized:
    """An object whose length is the number of slots. Its contents are never read.

    For a few slots it is a tuple. numba knows a tuple's length when it compiles, and so can unroll
    the loop over slots, which doubles the speed.
    """
    n_slots = codes.shape[1]
    if 1 <= n_slots <= 12:
        return (0,) * n_slots
    return np.empty(n_slots)


@compiled
def add_effects(
    codes: ndarray, values: ndarray | None, slots: Sized, effects: ndarray, out: ndarray
) -> None:
    """Add to out[i] the effects of row i's levels, each times its value."""
    for i in range(len(codes)):
        total = out[i]
        for a in range(len(slots)):
            value = 1.0 if values is None else values[i, a]
            total += effects[codes[i, a]] * value
        out[i] = total


@compiled
def add_vectors(
    codes: ndarray, values: ndarray | None, slots: Sized, effects: ndarray, out: ndarray
) -> None:
    """`add_effects`, where each level's effect is a vector."""
    for i in range(len(codes)):
        for a in range(len(slots)):
            level = codes[i, a]
            value = 1.0 if values is None else values[i, a]
            for j in range(out.shape[1]):
                out[i, j] += effects[level, j] * value


@compiled
def level_sums(
    codes: ndarray, values: ndarray | None, slots: Sized, weights: ndarray, levels: int
) -> ndarray:
    """Σ w v over the rows of each level. The result has COPIES rows, which must be added up."""
    sums = np.zeros((COPIES, levels))
    for i in range(len(codes)):
        weight = weights[i]
        for a in range(len(slots)):
            value = 1.0 if values is None else values[i, a]
            sums[i & (COPIES - 1), codes[i, a]] += weight * value
    return sums


@compiled
def level_pairs(
    codes: ndarray, values: ndarray | None, slots: Sized, weights: ndarray, levels: int, short: int
) -> tuple[ndarray, ndarray]:
    """The part of the weighted Gram matrix that pairs levels with levels.

    It returns Σ w v v′ for each level and each level of an earlier slot, and the diagonal Σ w v².
    Only the last slot may hold a level numbered `short` or more. The last axis of both results
    has the sums for the first and for the last row of `weights`, as two cost no more than one.
    """
    pairs = aligned(levels * short * 2, np.float64)
    squares = aligned(levels * 2, np.float64)
    for i in range(len(codes)):
        w = two_lanes(weights[0, i], weights[-1, i])
        for a in range(len(slots)):
            level = np.int64(codes[i, a])
            v = 1.0 if values is None else values[i, a]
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
    """The part of the weighted Gram matrix that pairs levels with the numeric columns X.

    It returns Σ w v z for each level and for each of the one or two rows of `weights`. z is the
    centred row of X, which `lead` and `shift` define as in dense.py.
    """
    width = len(shift)
    has_second = len(weights) == 2
    sums = aligned(levels * 2 * width, np.float64)
    for i in range(len(codes)):
        for j in range(0, width, LANES):
            z = add(load_from_row(X, i, j - lead), load(shift, j))
            first = multiply(z, fill(weights[0, i]))
            second = multiply(z, fill(weights[-1, i]))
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
    """Assemble the Gram matrix ZᵀWZ from its parts, and return its columns `short` and diagonal.

    `gram` pairs the numeric columns with each other, `rows` comes from `level_rows`, and `pairs`
    and `squares` from `level_pairs`. `sources[j]` says what column j of Z is, in a numbering that
    has the numeric columns first and the levels after them.
    """
    n_numeric = len(gram)
    n_short = pairs.shape[1]

    def entry(one: int, other: int) -> float:
        later = max(one, other)
        earlier = min(one, other)
        if later < n_numeric:
            return gram[later, earlier]
        level = later - n_numeric
        if earlier < n_numeric:
            return rows[level, earlier]
        if later == earlier:
            return squares[level]
        # Two levels may have come in either order of slots.
        other_level = earlier - n_numeric
        swapped = pairs[other_level, level] if level < n_short else 0.0
        return pairs[level, other_level] + swapped

    border = np.empty((len(sources), len(short)))
    diagonal = np.empty(len(sources))
    for i, source in enumerate(sources):
        diagonal[i] = entry(source, source)
        for k, column in enumerate(short):
            border[i, k] = entry(source, sources[column])
    return border, diagonal


@compiled
def tally(
    codes: ndarray,
    values: ndarray | None,
    slots: Sized,
    flags: ndarray,
    sides: ndarray,
    groups: int,
) -> ndarray:
    """Count each group's rows on each of the four sides, as an array of shape (4, groups).

    A group is a set of rows. There is one for each level, and after those come two for each 0/1
    column of `flags`: its ones and its zeros. A row whose value is neither 0 nor 1 counts as
    BETWEEN, so that its group never seems to have all of its y at one limit.
    """
    counts = np.zeros((4, groups), np.int64)
    n_levels = groups - 2 * flags.shape[1]
    for i in range(len(codes)):
        side = sides[i]
        for a in range(len(slots)):
            value = 1.0 if values is None else values[i, a]
            counted_side = side if value == 1 else BETWEEN
            counts[counted_side, codes[i, a]] += value != 0
        for j in range(flags.shape[1]):
            ones = n_levels + 2 * j
            zeros = ones + 1
            if flags[i, j] == 0 or flags[i, j] == 1:
                group = zeros if flags[i, j] == 0 else ones
                counts[side, group] += 1
            else:
                counts[BETWEEN, ones] += 1
                counts[BETWEEN, zeros] += 1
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
    """For each row, the greatest of 0 and table[side, group] over the groups that it is in.

    Sides and groups are as in `tally`.
    """
    out = np.empty(len(codes))
    n_levels = table.shape[1] - 2 * flags.shape[1]
    for i in range(len(codes)):
        side = sides[i]
        best = 0.0
        for a in range(len(slots)):
            if values is None or values[i, a] > 0:
                best = max(best, table[side, codes[i, a]])
        for j in range(flags.shape[1]):
            if flags[i, j] == 0 or flags[i, j] == 1:
                ones = n_levels + 2 * j
                group = ones + 1 if flags[i, j] == 0 else ones
                best = max(best, table[side, group])
        out[i] = best
    return out


@compiled
def count(codes: ndarray, levels: int) -> ndarray:
    """Count each level in one column of codes. The result's COPIES rows must be added up."""
    counts = np.zeros((COPIES, levels), np.int64)
    for i in range(len(codes)):
        counts[i & (COPIES - 1), np.uint32(codes[i])] += 1
    return counts


@compiled
def look_up(codes: ndarray, table: ndarray, out: ndarray, slot: int) -> None:
    """Renumber one column of codes into a slot: out[:, slot] = table[codes]."""
    for i in range(len(codes)):
        out[i, slot] = table[np.uint32(codes[i])]
