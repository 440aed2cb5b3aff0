"""Pooled MVRS as a function, for definitions that name it. It is `Sampler(..., pooled=True)`."""

import numpy as np

from mvrs_sim.contract.context import Context, Probabilities
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.contract.traits import declare
from mvrs_sim.sampling.sampler import Sampler


@declare(needs=["y"])
def mvrs_pooled(
    context: Context,
    n: int,
    k: int,
    rng: np.random.Generator,
    probabilities: Probabilities = "optimal",
) -> Subsample:
    return Sampler(probabilities, "count", pooled=True)(context, n, k, rng)
