"""A method with its own interval and a tuning parameter: the mean of several small fits."""

import numpy as np
from scipy import stats

from mvrs_sim import Estimate


def split(context, n, k, rng, parts=4):
    samples = rng.choice(context.N, (parts, n // parts))
    fits = np.array([context.fit(rows).theta for rows in samples])
    theta = fits.mean(axis=0)
    se = stats.sem(fits)
    interval = stats.t.interval(0.95, parts - 1, theta, se)
    return Estimate(theta, se, interval=interval, extra={"largest_se": se.max()})
