"""Compiled loops over the scores of all N rows. They know no model."""

import numpy as np

from mvrs_sim.models.kernels.compiling import compiled

KEYS = 1 << 16
MAX_MASS = 1e30


@compiled
def write_keys(factor: np.ndarray, values: np.ndarray, keys: np.ndarray) -> None:
    """Store the top 16 bits of each float32 factor·value, flipped so that keys sort as numbers."""
    product = np.empty(len(values), np.float32)
    for i in range(len(values)):
        product[i] = factor[i] * values[i] + 0.0  # −0 ties with 0
    bits = product.view(np.int32)
    for i in range(len(values)):
        keys[i] = (bits[i] >> 16) ^ ((bits[i] >> 31) | 0x8000)


@compiled
def write_masses(
    factor: np.ndarray, base: float, squares: np.ndarray, root: bool, masses: np.ndarray
) -> None:
    """Store each (|factor| + base) times its square or that square's root. Overflows are capped."""
    for i in range(len(squares)):
        mass = (abs(factor[i]) + base) * (np.sqrt(squares[i]) if root else squares[i])
        masses[i] = mass if mass < MAX_MASS else MAX_MASS


@compiled
def counting_sort(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A stable argsort in O(rows), with the distinct keys and where each one's run ends."""
    slots = np.zeros(KEYS, np.uint32)
    for i in range(len(keys)):
        slots[keys[i]] += 1
    distinct, ends = np.empty(KEYS, np.uint16), np.empty(KEYS, np.int32)
    found = end = 0
    for key in range(KEYS):
        if slots[key]:
            start, end = end, end + slots[key]
            slots[key], distinct[found], ends[found] = start, key, end
            found += 1
    order = np.empty(len(keys), np.uint32)
    for i in range(len(keys)):
        slot = slots[keys[i]]
        order[slot] = i
        slots[keys[i]] = slot + 1
    return order, distinct[:found].copy(), ends[:found].copy()


@compiled
def running_total(masses: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    """0 and then the cumulative sums of masses[order], in float64."""
    out = np.empty(len(masses) + 1)
    out[0] = total = 0.0
    for i in range(len(masses)):
        total += masses[i] if order is None else masses[order[i]]
        out[i + 1] = total
    return out


@compiled
def search(running: np.ndarray, floor: float, positions: np.ndarray) -> np.ndarray:
    """Find the row under each position, when row i starts at running[i] + i·floor."""
    rows = len(running) - 1
    positions = np.minimum(positions, np.nextafter(running[rows] + rows * floor, 0))
    found = np.zeros(len(positions), np.int64)
    # All searches halve together, so their cache misses overlap.
    while rows > 1:
        half = rows // 2
        for i in range(len(positions)):
            middle = found[i] + half
            found[i] += half * (running[middle] + middle * floor <= positions[i])
        rows -= half
    return found
