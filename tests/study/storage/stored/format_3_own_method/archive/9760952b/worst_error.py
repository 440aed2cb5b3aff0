"""A new metric: the largest error in any coefficient."""

import numpy as np


def worst_error(estimate, case):
    return np.abs(estimate.theta - case.reference).max()
