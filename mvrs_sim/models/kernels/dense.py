"""Matrix products with the centred rows z = (1, x − centre) of a dense matrix X.

The matrix of all z is never stored. Each kernel takes TILE rows of X at a time, centres them as it
loads them, and computes with the vectors of simd.py, each of which holds LANES numbers.

The kernels share their first three arguments:

- `X` is C-contiguous float64.
- `lead` is 1 if z starts with the intercept's 1, and otherwise 0.
- `shift` is what must be added to (0, x) to give z, so it is (1, −centre) with an intercept. It
  is padded with zeros to a multiple of LANES, and so is every other array of z's length.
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

LANES = 8  # float64 numbers in a vector
LANES32 = 16  # float32 numbers in a vector
TILE = 32  # rows that are worked on together, in the first-level cache
# The rows of a matrix product that are summed at once. More keep the processor busier, but only
# while they all fit in its registers. The number does not change any result.
SUMS = 8 if WIDE_REGISTERS else 4


@compiled
def project(X: ndarray, lead: int, shift: ndarray, coefficients: ndarray, W: ndarray) -> tuple:
    """For every row, `coefficients @ z` and the squared norm ‖z @ W‖², from one read of X.

    `coefficients` has one or two rows. W is float32, as the norms are, and has a multiple of
    LANES32 columns. If W is empty, the norms are left unset.
    """
    rows = len(X)
    width = len(shift)
    stride = rows + TILE  # the last tile is written whole, even past the last row
    products = np.empty(len(coefficients) * stride)
    squares = np.empty(stride, np.float32)
    has_second = len(coefficients) == 2
    second_row = width if has_second else 0
    # These hold one vector for each row of a tile, whose lanes add up to that row's result.
    first = aligned(TILE * LANES, np.float64)
    second = aligned(TILE * LANES, np.float64)
    partial = aligned(TILE * LANES32, np.float32)
    tile = aligned(TILE * width, np.float32)  # the tile's rows z, for the norms
    for start in range(0, rows, TILE):
        for j in range(0, width, LANES):
            a = load(coefficients, j)
            b = load(coefficients, second_row + j)
            offset = load(shift, j)
            for i in range(min(TILE, rows - start)):
                z = add(_load_in_tile(X, lead, start, i, j), offset)
                at = i * LANES
                # The first columns start a row's sum, and later ones add to it.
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
    return products.reshape(len(coefficients), stride)[:, :rows], squares[:rows]


@compiled
def weighted_sum(X: ndarray, lead: int, shift: ndarray, weights: ndarray) -> ndarray:
    """The weighted sum of the rows, Σ w z."""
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
    """The weighted Gram matrix Σ w zzᵀ, padded as `shift` is."""
    width = len(shift)
    p = X.shape[1] + lead
    gram = aligned(width * width, np.float64)
    tile = aligned(TILE * width, np.float64)  # the tile's rows z
    weighted = aligned(TILE * width, np.float64)  # and w·z
    for start in range(0, len(X), TILE):
        rows = min(TILE, len(X) - start)
        for j in range(0, width, LANES):
            for i in range(rows):
                z = add(_load_in_tile(X, lead, start, i, j), load(shift, j))
                store(tile, i * width + j, z)
                store(weighted, i * width + j, multiply(z, broadcast(weights, start + i)))
        # Add weightedᵀ @ tile to the lower triangle, in blocks of SUMS rows and LANES columns.
        for a in range(0, p, SUMS):
            sums = SUMS if p - a > 4 else 4  # further rows would only be padding
            for b in range(0, a + 1, LANES):
                block = _products(weighted, a, 1, width, tile, b, width, rows, fill(0.0), sums)
                for row in range(SUMS):
                    add_to(gram, (a + row) * width + b, block[row])
    for a in range(width):  # The upper triangle mirrors the lower.
        for b in range(a):
            gram[b * width + a] = gram[a * width + b]
    return gram.reshape(width, width)


@compiled
def scaled_rows(X: ndarray, lead: int, shift: ndarray, factors: ndarray) -> ndarray:
    """Row i of the result is kron(factors[:, i], zᵢ), where zᵢ is X's centred row i."""
    rows = len(X)
    m = len(factors)
    p = X.shape[1] + lead
    # Whole vectors are stored, so each z may run over its end. The next z overwrites the excess.
    out = np.empty(rows * m * p + LANES)
    for i in range(rows):
        for a in range(m):
            factor = broadcast(factors, a * rows + i)
            for j in range(0, p, LANES):
                z = add(load_from_row(X, i, j - lead), load(shift, j))
                store(out, (i * m + a) * p + j, multiply(z, factor))
    return out[: rows * m * p].reshape(rows, m * p)


@inlined
def _load_in_tile(X: ndarray, lead: int, start: int, i: int, j: int) -> object:
    """Load the entries of (0, x) from column j on, for row i of the tile that begins at `start`.

    A tile is read down its columns, an order that the processor cannot predict. So this also asks
    early for a part of the tile after next.
    """
    prefetch(X, (start + 2 * TILE) * X.shape[1] + j * TILE + i * LANES)
    return load_from_row(X, start + i, j - lead)


@inlined
def _square_products(tile: ndarray, W: ndarray, partial: ndarray) -> None:
    """For each row z of the tile, store in `partial` a vector whose lanes add up to ‖z @ W‖²."""
    p, q = W.shape
    width = len(tile) // TILE
    zero = fill(np.float32(0))
    for column in range(0, q, LANES32):
        for i in range(0, TILE, SUMS):
            block = _products(tile, i * width, width, 1, W, column, q, p, zero, SUMS)
            for row in range(SUMS):
                at = (i + row) * LANES32
                so_far = load(partial, at) if column else zero
                store(partial, at, add_product(so_far, block[row], block[row]))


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
    """One block of a matrix product, `sums` (4 or 8) rows high and one vector wide.

    A and B are indexed flat. Row r of the block is the sum, over t < n, of the number
    A[a + r·across + t·a_step] times the vector that starts at B[b + t·b_step]. Eight vectors are
    always returned, of which any beyond `sums` are `zero`.
    """
    # Separate variables stay in registers, where an array would not.
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero
    for t in range(n):
        vector = load(B, b + t * b_step)
        at = a + t * a_step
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
    """Add up the lanes of each of TILE vectors, and store the totals from out[start] on.

    Each round adds neighbouring numbers, which halves their count. It overwrites `vectors`.
    """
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
    """An array of zeros that starts on a 64-byte cache line, so that no vector spans two lines."""
    padded: ndarray = np.zeros(size + LANES32, dtype)
    skip = (64 - np.int64(padded.ctypes.data) % 64) // padded.itemsize
    return padded[skip : skip + size]
