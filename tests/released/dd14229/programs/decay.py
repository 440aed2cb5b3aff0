"""A model that is not linear in its parameters: least squares for y = height·exp(−rate·x)."""

import numpy as np

from mvrs_sim import Dataset, Model


class Decay(Model):
    names = ("height", "rate")

    def start(self, X, y):
        return np.array([y.max(), 1 / X.mean()])

    def value(self, theta, X, y):
        return (theta[0] * np.exp(-theta[1] * X[:, 0]) - y) ** 2 / 2

    def gradient(self, theta, X, y):
        curve = np.exp(-theta[1] * X)
        return (theta[0] * curve - y[:, None]) * np.hstack([curve, -theta[0] * X * curve])


def readings(N, rng):
    X = rng.uniform(0, 5, (N, 1))
    return Dataset(X, 2 * np.exp(-0.7 * X[:, 0]) + rng.normal(0, 0.3, N), theta=np.array([2, 0.7]))
