"""A new sampler: a set share of the subsample from each class of a 0/1 response."""

import numpy as np

from mvrs_sim import Subsample


def case_control(context, n, k, rng, positives):
    n_positive = round(positives * n)
    indices, weights = [], []
    for label, size in enumerate([n - n_positive, n_positive]):
        rows = np.flatnonzero(context.y == label)
        indices.append(rng.choice(rows, size))
        weights.append(np.full(size, len(rows) / size))
    chosen = np.concatenate(indices)
    return Subsample(chosen, np.concatenate(weights), strata=context.y[chosen].astype(int))
