"""Ordering all N rows by a score, and drawing from them with unequal probabilities.

A row's *key* is its score rounded to 16 bits, so that rows can be sorted in linear time. Its *mass*
is its sampling probability before that is normalised. A draw is a search in the running total of
the masses.
"""

import numpy as np

from mvrs_sim.models.kernels.compiling import compiled

KEYS = 1 << 16
MAX_MASS = 1e30


@compiled
def write_keys(factor: np.ndarray, values: np.ndarray, keys: np.ndarray) -> None:
    """Store in `keys` the key of each score factor·value: the top 16 bits of its float32."""
    product = np.empty(len(values), np.float32)
    for i in range(len(values)):
        product[i] = factor[i] * values[i] + 0.0  # Adding 0 turns −0 into 0, so that they tie.
    bits = product.view(np.int32)
    for i in range(len(values)):
        # Flip every bit of a negative score, and the sign bit of any other. The keys then have
        # the same order, as unsigned integers, as the scores.
        flipped = (bits[i] >> 31) | 0x8000
        keys[i] = (bits[i] >> 16) ^ flipped


@compiled
def write_masses(
    factor: np.ndarray, base: float, squares: np.ndarray, root: bool, masses: np.ndarray
) -> None:
    """Store in `masses` each (|factor| + base)·square, or with `root` (|factor| + base)·√square.

    `squares` are the rows' squared norms. A mass that overflows or is NaN becomes MAX_MASS.
    """
    for i in range(len(squares)):
        size = np.sqrt(squares[i]) if root else squares[i]
        mass = (abs(factor[i]) + base) * size
        masses[i] = mass if mass < MAX_MASS else MAX_MASS


@compiled
def counting_sort(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort 16-bit keys in linear time, keeping ties in their order.

    It returns the order of the rows, the distinct keys, and where each key's rows end in the order.
    """
    # This first counts each key's rows, and then holds the next free place for that key.
    slots = np.zeros(KEYS, np.uint32)
    for i in range(len(keys)):
        slots[keys[i]] += 1
    distinct = np.empty(KEYS, np.uint16)
    ends = np.empty(KEYS, np.int32)
    found = end = 0
    for key in range(KEYS):
        if slots[key]:
            start = end
            end = start + slots[key]
            slots[key] = start
            distinct[found] = key
            ends[found] = end
            found += 1
    # Filling it in sequence brings it into the processor's cache, for the scattered writes below.
    order = np.ones(len(keys), np.uint32)
    for i in range(len(keys)):
        slot = slots[keys[i]]
        order[slot] = i
        slots[keys[i]] = slot + 1
    return order, distinct[:found].copy(), ends[:found].copy()


@compiled
def running_total(masses: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    """The cumulative sums of the masses in float64, from 0 on, taken in `order` if one is given."""
    out = np.empty(len(masses) + 1)
    out[0] = total = 0.0
    for i in range(len(masses)):
        total += masses[i] if order is None else masses[order[i]]
        out[i + 1] = total
    return out


@compiled
def search(running: np.ndarray, floor: float, positions: np.ndarray) -> np.ndarray:
    """Invert the cumulative distribution: find the row whose interval holds each position.

    `running` comes from `running_total`, and `floor` is a further mass that every row has. So row
    i's interval starts at running[i] + i·floor.
    """
    rows = len(running) - 1
    total = running[rows] + rows * floor
    positions = np.minimum(positions, np.nextafter(total, 0))
    found = np.zeros(len(positions), np.int64)
    # All the binary searches take each step together, so that their waits for memory overlap.
    while rows > 1:
        half = rows // 2
        for i in range(len(positions)):
            middle = found[i] + half
            is_in_upper_half = running[middle] + middle * floor <= positions[i]
            found[i] += half * is_in_upper_half  # An `if` would be mispredicted half of the time.
        rows -= half
    return found
