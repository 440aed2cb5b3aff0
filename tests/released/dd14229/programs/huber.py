"""A new model: Huber regression, and heavy-tailed data to try it on."""

import numpy as np

from mvrs_sim import Dataset, Loss


class Huber(Loss):
    """Half the squared residual up to `delta`, and linear beyond."""

    def __init__(self, delta=1.345):
        self.delta = delta

    def value(self, eta, y):
        clipped = self.gradient(eta, y)
        return clipped * (eta - y - clipped / 2)

    def gradient(self, eta, y):
        return np.clip(eta - y, -self.delta, self.delta)

    def hessian(self, eta, y):
        return (np.abs(eta - y) <= self.delta).astype(float)


def heavy_tails(N, rng):
    theta = np.array([1.0, 0.5, -0.5, 0.25])
    X = rng.standard_normal((N, 3))
    return Dataset(X, theta[0] + X @ theta[1:] + rng.standard_t(2, N), theta=theta)
