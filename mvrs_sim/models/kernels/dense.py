"""Compiled products with the centred rows z = (1, x − centre). They know no model.

X is C-contiguous float64, and z is never stored whole. `lead` is 1 if z starts with the
intercept's 1, and `shift` is what turns (0, x) into z. It and other arrays of its length are
padded with zeros to whole vectors.
"""

import numpy as np
from numpy import ndarray

from mvrs_sim.models.kernels.compiling import compiled, inlined
from mvrs_sim.models.kernels.simd import (
    WIDE_REGISTERS,
    add,
    add_pairs,
    add_product,
    add_to,
    broadcast,
    fill,
    load,
    load_from_row,
    multiply,
    prefetch,
    store,
)

LANES, LANES32 = 8, 16
TILE = 32  # rows that are worked on together, in the first-level cache
# Separate sums keep the multipliers busy, but only while they all fit in registers. Their number
# does not change any result.
SUMS = 8 if WIDE_REGISTERS else 4


@compiled
def project(X: ndarray, lead: int, shift: ndarray, pair: ndarray, W: ndarray) -> tuple:
    """pair @ z for one or two rows of coefficients, and ‖z @ W‖² in float32, reading X once.

    W has a multiple of LANES32 columns. With none, the norms are left unset.
    """
    rows, width, stride = len(X), len(shift), len(X) + TILE
    products, squares = np.empty(len(pair) * stride), np.empty(stride, np.float32)
    has_second = len(pair) == 2
    first, second = aligned(TILE * LANES, np.float64), aligned(TILE * LANES, np.float64)
    tile, partial = aligned(TILE * width, np.float32), aligned(TILE * LANES32, np.float32)
    for start in range(0, rows, TILE):
        for j in range(0, width, LANES):
            a, b, offset = load(pair, j), load(pair, has_second * width + j), load(shift, j)
            for i in range(min(TILE, rows - start)):
                z, at = add(_load_in_tile(X, lead, start, i, j), offset), i * LANES
                store(first, at, add_product(load(first, at), z, a) if j else multiply(z, a))
                if has_second:
                    store(second, at, add_product(load(second, at), z, b) if j else multiply(z, b))
                if W.size:
                    store(tile, i * width + j, z)
        _add_lanes(first, products, start)
        if has_second:
            _add_lanes(second, products, stride + start)
        if W.size:
            _square_products(tile, W, partial)
            _add_lanes(partial, squares, start)
    return products.reshape(len(pair), stride)[:, :rows], squares[:rows]


@compiled
def weighted_sum(X: ndarray, lead: int, shift: ndarray, weights: ndarray) -> ndarray:
    """Σ w z."""
    total = np.zeros(len(shift))
    for start in range(0, len(X), TILE):
        for j in range(0, len(shift), LANES):
            part = fill(0.0)
            for i in range(min(TILE, len(X) - start)):
                z = add(_load_in_tile(X, lead, start, i, j), load(shift, j))
                part = add_product(part, z, broadcast(weights, start + i))
            add_to(total, j, part)
    return total


@compiled
def weighted_gram(X: ndarray, lead: int, shift: ndarray, weights: ndarray) -> ndarray:
    """Σ w zzᵀ."""
    width, p = len(shift), X.shape[1] + lead
    gram = aligned(width * width, np.float64)
    tile, weighted = aligned(TILE * width, np.float64), aligned(TILE * width, np.float64)
    for start in range(0, len(X), TILE):
        rows = min(TILE, len(X) - start)
        for j in range(0, width, LANES):
            for i in range(rows):
                z = add(_load_in_tile(X, lead, start, i, j), load(shift, j))
                store(tile, i * width + j, z)
                store(weighted, i * width + j, multiply(z, broadcast(weights, start + i)))
        for a in range(0, p, SUMS):
            sums = SUMS if p - a > 4 else 4  # the rest would be padding
            for b in range(0, a + 1, LANES):
                block = _products(weighted, a, 1, width, tile, b, width, rows, fill(0.0), sums)
                for row in range(SUMS):
                    add_to(gram, (a + row) * width + b, block[row])
    for a in range(width):
        for b in range(a):
            gram[b * width + a] = gram[a * width + b]
    return gram.reshape(width, width)


@compiled
def scaled_rows(X: ndarray, lead: int, shift: ndarray, factors: ndarray) -> ndarray:
    """For each row, its m factors ⊗ z, given factors as (m, rows)."""
    (rows, d), m, p = X.shape, len(factors), X.shape[1] + lead
    out = np.empty(rows * m * p + LANES)  # a vector may spill past its z, until the next is written
    for i in range(rows):
        for a in range(m):
            factor = broadcast(factors, a * rows + i)
            for j in range(0, d + lead, LANES):
                z = add(load_from_row(X, i, j - lead), load(shift, j))
                store(out, (i * m + a) * p + j, multiply(z, factor))
    return out[: rows * m * p].reshape(rows, m * p)


@inlined
def _load_in_tile(X: ndarray, lead: int, start: int, i: int, j: int) -> object:
    """The vector of (0, x) from j on, in row i of the tile at `start`.

    A tile is read down its columns, which hardware does not foresee, so this also fetches a part
    of the tile after next.
    """
    prefetch(X, (start + 2 * TILE) * X.shape[1] + j * TILE + i * LANES)
    return load_from_row(X, start + i, j - lead)


@inlined
def _square_products(tile: ndarray, W: ndarray, partial: ndarray) -> None:
    """For each row z of the tile, a vector whose lanes add up to ‖z @ W‖²."""
    (p, q), width, zero = W.shape, len(tile) // TILE, fill(np.float32(0))
    for column in range(0, q, LANES32):
        for i in range(0, TILE, SUMS):
            block = _products(tile, i * width, width, 1, W, column, q, p, zero, SUMS)
            for row in range(SUMS):
                at, part = (i + row) * LANES32, block[row]
                store(partial, at, add_product(load(partial, at) if column else zero, part, part))


@inlined
def _products(
    A: ndarray,
    a: int,
    across: int,
    a_step: int,
    B: ndarray,
    b: int,
    b_step: int,
    n: int,
    zero: object,
    sums: int,
) -> tuple:
    """4 or 8 rows of a matrix product: Σ_t A[a + row·across + t·a_step] · (B's vector t)."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero
    for t in range(n):
        vector, at = load(B, b + t * b_step), a + t * a_step
        s0 = add_product(s0, vector, broadcast(A, at))
        s1 = add_product(s1, vector, broadcast(A, at + across))
        s2 = add_product(s2, vector, broadcast(A, at + 2 * across))
        s3 = add_product(s3, vector, broadcast(A, at + 3 * across))
        if SUMS == 8 and sums == 8:
            s4 = add_product(s4, vector, broadcast(A, at + 4 * across))
            s5 = add_product(s5, vector, broadcast(A, at + 5 * across))
            s6 = add_product(s6, vector, broadcast(A, at + 6 * across))
            s7 = add_product(s7, vector, broadcast(A, at + 7 * across))
    return s0, s1, s2, s3, s4, s5, s6, s7


@inlined
def _add_lanes(vectors: ndarray, out: ndarray, start: int) -> None:
    """Store the sum of each of TILE vectors' lanes from out[start] on, by halving in place."""
    lanes = 64 // vectors.itemsize
    size = TILE * lanes
    while size > 2 * TILE:
        size //= 2
        for i in range(0, size, lanes):
            store(vectors, i, add_pairs(load(vectors, 2 * i), load(vectors, 2 * i + lanes)))
    for i in range(0, TILE, lanes):
        store(out, start + i, add_pairs(load(vectors, 2 * i), load(vectors, 2 * i + lanes)))


@inlined
def aligned(size: int, dtype: type) -> ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    padded: ndarray = np.zeros(size + LANES32, dtype)
    skip = (64 - np.int64(padded.ctypes.data) % 64) // padded.itemsize
    return padded[skip : skip + size]
