"""Numbering the distinct values of a column of short strings, several times faster than Arrow.

The strings seen so far are kept in a hash table. Each is read as at most four 8-byte words, so
that hashing one or comparing two takes no loop over bytes.
"""

import numpy as np
from numpy import ndarray

from mvrs_sim.models.kernels.compiling import compiled, read_only
from mvrs_sim.models.kernels.simd import load_word

MAX_BYTES = 32
SLOT_BITS = 14  # The hash table has 2¹⁴ slots,
MAX_DISTINCT = 1 << (SLOT_BITS - 1)  # and is never more than half full.
_SIZE = MAX_BYTES // 8  # A string's key holds its words, and then at this index its size in bytes.
# _MASKS[size, j] keeps those bytes of word j that belong to a string of that size.
_IS_IN_STRING = np.arange(MAX_BYTES) < np.arange(MAX_BYTES + 1)[:, None]
_MASKS = np.where(_IS_IN_STRING, 255, 0).astype(np.uint8).view(np.uint64)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Knuth's multiplier, which spreads keys over the slots


def number_strings(data: ndarray, offsets: ndarray) -> tuple[ndarray, ndarray] | None:
    """Number the distinct strings as they appear. Give each row's code, and each code's first row.

    String i is the bytes data[offsets[i] : offsets[i + 1]], as Arrow stores it. The result is None
    if a string is too long, or if there are too many distinct ones.
    """
    offsets = read_only(offsets, np.int64)
    longest = _longest(offsets)
    if longest > MAX_BYTES:
        return None
    if offsets[-1] + MAX_BYTES > len(data):  # Words are read past a string's end, so pad the last.
        text = data[offsets[0] : offsets[-1]]
        data = np.append(text, np.zeros(MAX_BYTES, np.uint8))
        offsets = offsets - offsets[0]
    words = (0,) * max(1, (longest + 7) // 8)  # numba unrolls loops over a tuple's length
    codes, first_rows = _number(read_only(data, np.uint8), read_only(offsets, np.int64), words)
    if len(first_rows) == MAX_DISTINCT:
        return None
    return codes, first_rows


@compiled
def _longest(offsets: ndarray) -> int:
    longest = 0
    for i in range(len(offsets) - 1):
        longest = max(longest, offsets[i + 1] - offsets[i])
    return longest


@compiled
def _number(text: ndarray, offsets: ndarray, words: tuple) -> tuple[ndarray, ndarray]:
    """The loop of `number_strings`, which stops when the table is full.

    Only the length of `words` is used: it is the number of words in the longest string.
    """
    codes = np.empty(len(offsets) - 1, np.int32)
    first_rows = np.empty(MAX_DISTINCT, np.int64)
    slots = np.full(1 << SLOT_BITS, -1, np.int16)  # the code in each slot, or −1 if it is empty
    keys = np.empty((MAX_DISTINCT, _SIZE + 1), np.uint64)  # the key of each code
    key = np.zeros(_SIZE + 1, np.uint64)
    found = 0
    for i in range(len(codes)):
        start = offsets[i]
        size = np.uint64(offsets[i + 1] - start)
        key[_SIZE] = size
        hashed = size
        for j in range(len(words)):
            key[j] = load_word(text, start + 8 * j) & _MASKS[size, j]
            hashed = (hashed + key[j]) * _GOLDEN
        slot = np.uint32(hashed >> np.uint64(64 - SLOT_BITS))
        # Try one slot after another, until one holds this string or is empty.
        while slots[slot] >= 0:
            known = np.uint16(slots[slot])
            difference = keys[known, _SIZE] ^ key[_SIZE]
            for j in range(len(words)):
                difference |= keys[known, j] ^ key[j]
            if not difference:
                break
            slot = np.uint32((slot + 1) & ((1 << SLOT_BITS) - 1))
        if slots[slot] < 0:
            if found == MAX_DISTINCT:
                break
            for j in range(_SIZE + 1):
                keys[found, j] = key[j]
            slots[slot] = found
            first_rows[found] = i
            found += 1
        codes[i] = slots[slot]
    return codes, first_rows[:found]
