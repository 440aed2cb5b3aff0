"""Numbering the distinct values of a column of short strings, several times faster than Arrow.

A string is read as a few 8-byte words, so that comparing two takes no loop over bytes.
"""

import numpy as np
from numpy import ndarray

from mvrs_sim.models.kernels.compiling import compiled, read_only
from mvrs_sim.models.kernels.simd import load_word

MAX_BYTES = 32
SLOT_BITS = 14
MAX_DISTINCT = 1 << (SLOT_BITS - 1)
# For each size of string, the bytes of each word that belong to it.
_MASKS = (np.arange(MAX_BYTES) < np.arange(MAX_BYTES + 1)[:, None]).astype(np.uint8) * np.uint8(255)
_MASKS = _MASKS.view(np.uint64)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Knuth's multiplier, which spreads keys over the slots


def number_strings(data: ndarray, offsets: ndarray) -> tuple[ndarray, ndarray] | None:
    """Each string's code, and each code's first row. None if they are too long or too many.

    String i is the bytes data[offsets[i] : offsets[i + 1]].
    """
    offsets = read_only(offsets, np.int64)
    if (longest := _longest(offsets)) > MAX_BYTES:
        return None
    if offsets[-1] + MAX_BYTES > len(data):  # words are read past a string's end
        text = data[offsets[0] : offsets[-1]]
        data, offsets = np.append(text, np.zeros(MAX_BYTES, np.uint8)), offsets - offsets[0]
    words = (0,) * max(1, (longest + 7) // 8)  # numba unrolls loops over a tuple's length
    codes, first_rows = _number(read_only(data, np.uint8), read_only(offsets, np.int64), words)
    return (codes, first_rows) if len(first_rows) < MAX_DISTINCT else None


@compiled
def _longest(offsets: ndarray) -> int:
    longest = 0
    for i in range(len(offsets) - 1):
        longest = max(longest, offsets[i + 1] - offsets[i])
    return longest


@compiled
def _number(text: ndarray, offsets: ndarray, words: tuple) -> tuple[ndarray, ndarray]:
    codes, first_rows = np.empty(len(offsets) - 1, np.int32), np.empty(MAX_DISTINCT, np.int64)
    slots = np.full(1 << SLOT_BITS, -1, np.int16)
    keys, key = np.empty((MAX_DISTINCT, 5), np.uint64), np.zeros(5, np.uint64)  # words, then size
    found = 0
    for i in range(len(codes)):
        start, size = offsets[i], np.uint64(offsets[i + 1] - offsets[i])
        key[4] = mixed = size
        for j in range(len(words)):
            key[j] = load_word(text, start + 8 * j) & _MASKS[size, j]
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
