"""A yardstick for samplers that use a pilot."""

import numpy as np

from mvrs_sim.sampling.context import Context
from mvrs_sim.sampling.subsample import Subsample, uniform_subsample


def unif_n0_plus_n(context: Context, n: int, k: int, rng: np.random.Generator) -> Subsample:
    """Draw uniformly as many rows as the others use for pilot and subsample together."""
    return uniform_subsample(context.N, context.n0 + n, rng)
