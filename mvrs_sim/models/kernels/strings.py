"""Numbering the distinct values of a column of short strings, several times faster than Arrow.

A string is read as a few 8-byte words, so that comparing two takes no loop over bytes.
"""

import numpy as np
from numpy import ndarray

from mvrs_sim.models.kernels.compiling import compiled

MAX_BYTES = 32
SLOT_BITS = 14
MAX_DISTINCT = 1 << (SLOT_BITS - 1)
_MASKS = np.array([(1 << 8 * size) - 1 for size in range(9)], np.uint64)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Knuth's multiplier, which spreads keys over the slots


def number_strings(data: ndarray, offsets: ndarray) -> tuple[ndarray, ndarray] | None:
    """Each string's code, and each code's first row. None if they are too long or too many.

    String i is the bytes data[offsets[i] : offsets[i + 1]].
    """
    longest = np.diff(offsets).max(initial=0)
    if longest > MAX_BYTES:
        return None
    text = data[offsets[0] : offsets[-1]]
    padded = np.append(text, np.zeros(MAX_BYTES + 16 - len(text) % 8, np.uint8)).view("<u8")
    words = (0,) * max(1, (longest + 7) // 8)  # numba unrolls loops over a tuple's length
    codes, first_rows = _number(padded, (offsets - offsets[0]).astype(np.uint32), words)
    return (codes, first_rows) if len(first_rows) < MAX_DISTINCT else None


@compiled
def _number(text: ndarray, offsets: ndarray, words: tuple) -> tuple[ndarray, ndarray]:
    codes, first_rows = np.empty(len(offsets) - 1, np.int32), np.empty(MAX_DISTINCT, np.int64)
    slots = np.full(1 << SLOT_BITS, -1, np.int16)
    keys, key = np.empty((MAX_DISTINCT, 5), np.uint64), np.zeros(5, np.uint64)  # words, then size
    found = 0
    for i in range(len(codes)):
        start, size = np.int64(offsets[i]), np.int64(offsets[i + 1]) - offsets[i]
        key[4] = mixed = np.uint64(size)
        shift = np.uint64(8 * (start & 7))  # a word may straddle two of the text's
        for j in range(len(words)):
            at = np.uint32((start >> 3) + j)
            high = (text[at + np.uint32(1)] << np.uint64(1)) << (np.uint64(63) - shift)
            key[j] = ((text[at] >> shift) | high) & _MASKS[min(max(size - 8 * j, 0), 8)]
            mixed = (mixed + key[j]) * _GOLDEN
        slot = np.uint32(mixed >> np.uint64(64 - SLOT_BITS))
        while slots[slot] >= 0:
            known = np.uint16(slots[slot])
            difference = keys[known, 4] ^ key[4]
            for j in range(len(words)):
                difference |= keys[known, j] ^ key[j]
            if not difference:
                break
            slot = np.uint32((slot + 1) & ((1 << SLOT_BITS) - 1))
        if slots[slot] < 0:
            if found == MAX_DISTINCT:
                break
            for j in range(5):
                keys[found, j] = key[j]
            slots[slot], first_rows[found] = found, i
            found += 1
        codes[i] = slots[slot]
    return codes, first_rows[:found]
