"""A fast exp for processors without AVX-512, where NumPy's takes as long as reading a row of X."""

from math import factorial

import numpy as np

from mvrs_sim.models.kernels.compiling import compiled, inlined
from mvrs_sim.models.kernels.simd import WIDE_REGISTERS

# ln 2 in two parts, of which the first times any exponent is exact (Cody and Waite 1980).
_LN2_HEAD, _LN2_TAIL = 0.6931471803691238, 1.9082149292705877e-10
_TAYLOR = tuple(1 / factorial(power) for power in range(13, -1, -1))


def exp(x: np.ndarray) -> np.ndarray:
    """`np.exp`, to rounding."""
    if WIDE_REGISTERS:
        return np.exp(x)
    return exp_by_series(np.asarray(x, float).ravel()).reshape(np.shape(x))


@compiled
def exp_by_series(x: np.ndarray) -> np.ndarray:
    """exp(n ln 2 + r) = 2ⁿ exp r, for |r| ≤ ½ ln 2. With no call in it, the loop vectorises."""
    out = np.empty(len(x))
    for i in range(len(x)):
        # The result is 0 or infinite from these bounds on. A NaN passes both, into r.
        value = -746.0 if x[i] < -746 else 710.0 if x[i] > 710 else x[i]
        n = np.int32(np.rint(value * (1 / np.log(2)))) if value == value else np.int32(0)
        half = n >> 1  # 2ⁿ itself may be out of range
        r = value - n * _LN2_HEAD - n * _LN2_TAIL
        out[i] = _series(r) * _power_of_two(half) * _power_of_two(n - half)
    return out


@inlined
def _series(r: float) -> float:
    total = 0.0
    for coefficient in _TAYLOR:
        total = total * r + coefficient
    return total


@inlined
def _power_of_two(n: np.integer) -> np.float64:
    return np.int64((n + 1023) << 52).view(np.float64)
