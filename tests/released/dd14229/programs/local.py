"""A new method with its own estimate: local case-control (Fithian and Hastie 2014)."""

import numpy as np
from scipy.special import expit


def local(context, n, k, rng):
    eta = context.eta(context.pilot.theta)
    surprise = np.abs(context.y - expit(eta))
    chance = np.minimum(1, n * surprise / surprise.sum())
    kept = rng.random(context.N) < chance
    return context.fit(kept, offset=-eta[kept], inclusion=chance[kept])
