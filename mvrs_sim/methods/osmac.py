"""Optimal subsampling with the pilot pooled.

Wang, Zhu and Ma (2018), Optimal subsampling for large sample logistic regression, JASA 113, 829.
"""

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.contract.traits import declare
from mvrs_sim.methods.two_step import draw, optimal_probabilities, weighted_pilot


@declare(needs=["y"], estimates=True)
def osmac(
    context: Context, n: int, k: int, rng: np.random.Generator, criterion: str = "A"
) -> Estimate:
    """Fit the pilot's rows and n optimal draws together, each weighted by its own stage's 1/π."""
    pilot = context.once(weighted_pilot, context)
    probabilities = context.once(optimal_probabilities, context, pilot, criterion)
    if context.mixing:
        probabilities = (1 - context.mixing) * probabilities + context.mixing / context.N
    first = pilot.draws
    second = draw(probabilities, n, rng)
    weights = 1 / np.append(first.probabilities, second.probabilities)
    return context.fit(np.append(first.rows, second.rows), weights, start=pilot.estimate.theta)
