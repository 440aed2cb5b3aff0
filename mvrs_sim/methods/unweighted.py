"""Optimal subsamples fitted without weights, which is more precise if the model is true.

Wang (2019), More efficient estimation for logistic regression with optimal subsamples, JMLR 20.
Wang and Kim (2022), Maximum sampled conditional likelihood for informative subsampling, JMLR 23.
"""

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.contract.traits import declare
from mvrs_sim.methods.two_step import (
    corrected_pilot,
    draw,
    fit_given_chances,
    optimal_masses,
    optimal_probabilities,
    pooled,
    rows_by_class,
)


@declare(needs=["y"], models=["logistic"], estimates=True, takes_ridge=False)
def unweighted(
    context: Context, n: int, k: int, rng: np.random.Generator, criterion: str = "A"
) -> Estimate:
    """Draw as OSMAC does, fit without weights, and average with the pilot's estimate.

    Drawing by the pilot's residuals subtracts its log-odds, and an offset allows for that.
    """
    pilot = context.once(corrected_pilot, context)
    guess = pilot.estimate.theta
    rows, _ = draw(context.once(optimal_probabilities, context, pilot, criterion), n, rng)
    return pooled(pilot.estimate, context.fit(rows, offset=-context.eta(guess, rows), start=guess))


@declare(needs=["y"], models=["logistic", "softmax"], estimates=True, takes_ridge=False)
def mscle(
    context: Context, n: int, k: int, rng: np.random.Generator, criterion: str = "A"
) -> Estimate:
    """Let each row enter with chance min(1, nπ), and maximise the likelihood given that it did."""
    pilot = context.once(corrected_pilot, context)
    probabilities = context.once(optimal_probabilities, context, pilot, criterion)
    rows = np.flatnonzero(rng.random(context.N) < n * probabilities)

    # The likelihood needs the chance that each row would have had in every class.
    masses = context.once(optimal_masses, context, pilot, criterion)
    labels = range(len(context.once(rows_by_class, context)))
    by_class = np.array([masses.of_rows(rows, as_if=label) for label in labels])
    own = (context.y[rows].astype(int), np.arange(len(rows)))  # picks each row's own class
    chances = np.minimum(1, n * probabilities[rows] * by_class / by_class[own])
    second = fit_given_chances(
        context, rows, chances, inclusion=chances[own], start=pilot.estimate.theta
    )
    return pooled(pilot.estimate, second)
