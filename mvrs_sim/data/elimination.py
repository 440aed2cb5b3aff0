"""A case whose model is costly to fit: each row's loss needs a differential equation solved.

A dose of a drug spreads through a volume, and is then eliminated by Michaelis-Menten kinetics:
dc/dt = −V·c/(K + c). A row has a dose, a time, and a noisy reading of log c at that time.
"""

import numpy as np

from mvrs_sim.data.dataset import Dataset
from mvrs_sim.models.general import Model

STEPS = 8  # of the Runge-Kutta method, from the dose to the reading
TRUE_THETA = np.log([2.0, 1.0, 1.5])
NOISE_SD = 0.2


class Elimination(Model):
    """Least squares for log c. X holds the dose and the time."""

    names = ("log_volume", "log_V", "log_K")

    def start(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.zeros(3)

    def value(self, theta: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (_solved(theta, X)[0] - y) ** 2 / 2

    def gradient(self, theta: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        solved = _solved(theta, X)
        return ((solved[0] - y) * solved[1:]).T


def readings(N: int, rng: np.random.Generator) -> Dataset:
    """Doses from 1 to 20, each read once within 8 units of time."""
    X = np.column_stack([rng.uniform(1, 20, N), rng.uniform(0, 8, N)])
    y = _solved(TRUE_THETA, X)[0] + rng.normal(0, NOISE_SD, N)
    return Dataset(X, y, ("dose", "time"), TRUE_THETA)


def _solved(theta: np.ndarray, X: np.ndarray) -> np.ndarray:
    """log c at each row's time, and its three derivatives in θ, as (4, rows)."""
    dose, time = X.T
    V, K = np.exp(theta[1:])

    def slopes(state: np.ndarray) -> np.ndarray:
        """The equation for log c, and below it the equations for its derivatives."""
        c = np.exp(state[0])
        rate = V / (K + c)
        change = state * (rate * c / (K + c))
        change[0] = -rate
        change[2] -= rate
        change[3] += rate * K / (K + c)
        return change

    state = np.zeros((4, len(X)))
    state[0] = np.log(dose) - theta[0]
    state[1] = -1
    step = time / STEPS
    for _ in range(STEPS):
        k1 = slopes(state)
        k2 = slopes(state + step / 2 * k1)
        k3 = slopes(state + step / 2 * k2)
        k4 = slopes(state + step * k3)
        state += step / 6 * (k1 + 2 * (k2 + k3) + k4)
    return state
