"""Algorithm 1 of the paper. plain.py has the same steps in plain NumPy."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mvrs_sim.models.newton import Solution
from mvrs_sim.models.solver import solve
from mvrs_sim.models.weighted_loss import WeightedLoss
from mvrs_sim.sampling.cdf import SortedCDF
from mvrs_sim.sampling.context import Context, Probabilities
from mvrs_sim.sampling.draws import DRAWS
from mvrs_sim.sampling.influence import influence_map, leading_eigenvector, probability_rules
from mvrs_sim.sampling.scores import masses_of, needs_of, score_rows, sort_rows
from mvrs_sim.sampling.strata import cut_strata, is_stratified
from mvrs_sim.sampling.subsample import Anchor, Subsample


class SubsampleFit(NamedTuple):
    solution: Solution
    subsample: Subsample
    weighted_loss: WeightedLoss


def fit_subsample(context: Context, subsample: Subsample) -> SubsampleFit:
    """Step 2b: minimise Σ w·l over the subsample, from the pilot's estimate if it had a pilot."""
    weighted_loss, start = loss_and_start(context, subsample)
    solution = solve(context.problem.model, weighted_loss, start)
    return SubsampleFit(solution, replace(subsample, batch=None), weighted_loss)


def algorithm_1(
    context: Context,
    n: int,
    k: int,
    rng: np.random.Generator,
    probabilities: Probabilities = "optimal",
    strata: str = "count",
    draw: str = "replacement",
    fit: Callable[[Context, Subsample], Any] = fit_subsample,
) -> Any:
    """Draw n rows from k strata, and return their `fit`. The defaults give MVRS-O.

    `once(step, ...)` is `step(...)` through a cache, so that the samplers of one replication share
    step 1. `needs` names what the one pass over the data must compute for all of them.
    """
    once, problem, stratified = context.once, context.problem, is_stratified(strata, k)
    needs = context.shared_needs(needs_of(probabilities, stratified))

    # Step 1a: fit a uniform pilot of n0 rows. The first sampler to ask runs `fit_pilot`.
    pilot = context.pilot
    # Step 1a′: choose the formula for each row's probability π.
    rules = once(probability_rules, pilot, needs, context.focus)
    # Step 1b(i): the matrix that turns a row's gradient l̇ into its influence φ ∝ H⁻¹l̇ on θ.
    influence = once(influence_map, pilot, context.focus)
    # Step 1b(ii): u, the direction in which the pilot's influences vary most.
    u = once(leading_eigenvector, influence, pilot.meat)
    # Step 1b(iii): S = uᵀφ and π for all N rows, worked out as `sort_rows` reads each batch.
    scores = once(score_rows, problem, pilot, rules, u, influence, needs, context.keep_gradient)
    # Step 1b(iv): order the rows by S, and cut them into strata with probabilities Π_j, sizes n_j.
    masses = context.masses(probabilities)  # a rule's name, or a user's N masses
    cdf = once(sort_rows, problem.rows, scores, masses, stratified, context.mixing)
    cuts = cut_strata(cdf, strata, n, k)

    # Step 2a: draw n_j rows from stratum j, each with the weight w = Π_j / (n_j π).
    subsample = DRAWS[draw](cdf, cuts, rng)
    # Step 2b: minimise the weighted loss.
    return fit(context, _linked_to_pilot(subsample, context, cdf, probabilities, n))


def loss_and_start(
    context: Context, subsample: Subsample
) -> tuple[WeightedLoss, np.ndarray | None]:
    """The subsample's weighted loss, and the pilot's estimate if the sampler used one."""
    problem = context.problem
    batch = problem.rows.take(subsample.indices) if subsample.batch is None else subsample.batch
    start = None if subsample.pilot_rates is None else context.pilot.solution.beta
    return problem.weighted_loss(batch, subsample.weights), start


def _linked_to_pilot(
    subsample: Subsample, context: Context, cdf: SortedCDF, probabilities: Probabilities, n: int
) -> Subsample:
    """Not in the paper: keep what refinement, or pooling with the pilot, needs from step 1."""
    anchor = None if cdf.gradient is None else Anchor(context.pilot.solution.beta, cdf.gradient)
    most = np.inf if subsample.inclusion is None else 1
    rates = partial(_pilot_rates, context, cdf, probabilities, n, most)
    return replace(subsample, anchor=anchor, pilot_rates=rates)


def _pilot_rates(
    context: Context, cdf: SortedCDF, probabilities: Probabilities, n: int, most: float
) -> np.ndarray:
    masses = masses_of(context.pilot, context.masses(probabilities), context.focus)
    return np.minimum(n * (masses + np.float64(cdf.floor)) / cdf.length, most)
