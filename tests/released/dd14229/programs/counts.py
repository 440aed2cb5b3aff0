"""A new case: overdispersed counts over unequal exposures, to be fitted by Poisson regression."""

import numpy as np

from mvrs_sim import Dataset


def counts(N, rng, shape):
    """Each row's rate is multiplied by a gamma variable with mean 1 and this shape."""
    theta = np.array([-1.0, 0.5, -0.5, 0.25])
    X = rng.standard_normal((N, 3))
    log_exposure = np.log(rng.uniform(0.1, 1, N))
    rate = np.exp(theta[0] + X @ theta[1:] + log_exposure)
    y = rng.poisson(rate * rng.gamma(shape, 1 / shape, N))
    return Dataset(X, y, columns=["age", "income", "density"], theta=theta, offset=log_exposure)
