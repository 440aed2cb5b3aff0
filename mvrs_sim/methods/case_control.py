"""Sampling that evens out the two classes of a logistic regression.

Prentice and Pyke (1979), Logistic disease incidence models and case-control studies, Biometrika 66.
Fithian and Hastie (2014), Local case-control sampling, Annals of Statistics 42, 1693.
Wang, Zhang and Wang (2021), Nonuniform negative sampling and log odds correction with rare events
data, NeurIPS.

Here p̃ is a row's probability of a 1 at the pilot's estimate, and h is ‖H⁻¹x‖ or ‖x‖.
"""

from numbers import Real

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.contract.traits import declare
from mvrs_sim.errors import InputError
from mvrs_sim.methods.two_step import (
    ClassPilot,
    corrected_pilot,
    draw_by_class,
    fit_given_chances,
    optimal_masses,
    prior_corrected,
    rows_by_class,
    weighted_pilot,
)
from mvrs_sim.methods.uniform import total_size

_FOR_LOGISTIC = {"needs": ["y"], "models": ["logistic"], "estimates": True, "takes_ridge": False}


@declare(**_FOR_LOGISTIC)
def case_control(
    context: Context, n: int, k: int, rng: np.random.Generator, plus_n0: bool = False
) -> Estimate:
    """Draw about n/2 rows from each class, fit without weights, and correct the intercept."""
    drawn = draw_by_class(context, total_size(context, n, plus_n0), rng)
    return prior_corrected(context, drawn.rows)


@declare(**_FOR_LOGISTIC)
def lcc(
    context: Context, n: int, k: int, rng: np.random.Generator, c: float | None = None
) -> Estimate:
    """Keep each row with chance c·|y − p̃|. By default c is such that about n rows are kept."""
    if c is not None and not (isinstance(c, Real) and 0 < c < np.inf):
        raise InputError(f"c of lcc must be above 0, or null for about n rows, not {c!r}")
    pilot = context.once(weighted_pilot, context)
    guess = pilot.estimate.theta
    surprise = context.once(_surprise, context, pilot)
    rates = (c or n / surprise.sum()) * surprise
    rows = np.flatnonzero(rng.random(context.N) < rates)
    weights = np.maximum(1, rates[rows])
    inclusion = np.minimum(1, rates[rows])
    return context.fit(rows, weights, -context.eta(guess, rows), inclusion=inclusion, start=guess)


# It keeps every row of the rarer class, which is more than a sample.
@declare(reads="all", **_FOR_LOGISTIC)
def negative(
    context: Context, n: int, k: int, rng: np.random.Generator, criterion: str = "A"
) -> Estimate:
    """Keep every row of the rarer class, and about n well-chosen rows of the commoner."""
    pilot = context.once(corrected_pilot, context)
    classes = context.once(rows_by_class, context)
    common = int(len(classes[1]) > len(classes[0]))
    masses = context.once(optimal_masses, context, pilot, criterion)

    # A row of the common class scores p̃·√(1 − p̃)·h, where p̃ is its chance of being rare and p̃·h
    # its optimal mass. The offset of a rare row needs the score that it would have had.
    eta = context.eta(pilot.estimate.theta)
    scores = np.sqrt(context.loss.predict(eta if common else -eta))
    scores *= masses.of_all_rows(as_if=common)
    inclusion = np.clip(n * scores / scores[classes[common]].sum(), np.finfo(float).tiny, 1)
    rows = np.flatnonzero((context.y != common) | (rng.random(context.N) < inclusion))

    chances = np.ones((2, len(rows)))
    chances[common] = inclusion[rows]
    own = np.where(context.y[rows] == common, inclusion[rows], 1)
    return fit_given_chances(context, rows, chances, inclusion=own, start=pilot.estimate.theta)


def _surprise(context: Context, pilot: ClassPilot) -> np.ndarray:
    """|y − p̃| for every row."""
    return np.abs(context.y - context.loss.predict(context.eta(pilot.estimate.theta)))
