"""A fast exponential function for processors without AVX-512.

On those, NumPy's exp of one number takes as long as reading a whole row of X. The one here is a
polynomial, which the compiler can evaluate for several numbers at once.
"""

from math import factorial

import numpy as np

from mvrs_sim.models.kernels.compiling import compiled, inlined
from mvrs_sim.models.kernels.simd import WIDE_REGISTERS

# ln 2 in two parts, of which the first times any exponent is exact (Cody and Waite 1980).
_LN2_HEAD = 0.6931471803691238
_LN2_TAIL = 1.9082149292705877e-10
_TAYLOR = tuple(1 / factorial(power) for power in range(13, -1, -1))


def exp(x: np.ndarray) -> np.ndarray:
    """The same as `np.exp` up to rounding error, by the faster way for this processor."""
    if WIDE_REGISTERS:
        return np.exp(x)
    return exp_by_series(np.asarray(x, float).ravel()).reshape(np.shape(x))


@compiled
def exp_by_series(x: np.ndarray) -> np.ndarray:
    """Write each x as n ln 2 + r with |r| ≤ ½ ln 2, and compute exp x = 2ⁿ exp r."""
    out = np.empty(len(x))
    for i in range(len(x)):
        # Beyond these bounds the result is 0 or infinite. A NaN is kept, and makes r a NaN.
        value = x[i]
        if value < -746:
            value = -746.0
        if value > 710:
            value = 710.0
        n = np.int32(0) if np.isnan(value) else np.int32(np.rint(value * (1 / np.log(2))))
        half = n >> 1  # 2ⁿ is applied in two halves, as it may itself be out of range
        r = value - n * _LN2_HEAD - n * _LN2_TAIL
        out[i] = _series(r) * _power_of_two(half) * _power_of_two(n - half)
    return out


@inlined
def _series(r: float) -> float:
    """The Taylor series of exp r, by Horner's rule."""
    total = 0.0
    for coefficient in _TAYLOR:
        total = total * r + coefficient
    return total


@inlined
def _power_of_two(n: np.integer) -> np.float64:
    """2ⁿ, made by writing n into the exponent bits of a float."""
    return np.int64((n + 1023) << 52).view(np.float64)
