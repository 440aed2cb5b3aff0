"""The logistic model's residuals in one loop.

NumPy takes three loops for them, which is about a tenth of the time of the paper's samplers.
"""

import numpy as np

from mvrs_sim.models.kernels.compiling import compiled, read_only


def residuals(odds_against: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each row's p − y, given (1 − p)/p, which is overwritten."""
    _to_residuals(odds_against, read_only(y, float))
    return odds_against


@compiled
def _to_residuals(odds_against: np.ndarray, y: np.ndarray) -> None:
    for i in range(len(y)):
        # NumPy's division has no check for zero, so the compiler can do several at once.
        odds_against[i] = np.divide(1.0, 1 + odds_against[i]) - y[i]
