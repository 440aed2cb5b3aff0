"""Step 1a of Algorithm 1: a small uniform sample and its fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mvrs_sim.contract.subsample import uniform_subsample
from mvrs_sim.errors import FitError
from mvrs_sim.models.newton import Objective, Solution, minimise, objective_on
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.rows import Batch, frozen
from mvrs_sim.models.solver import solve
from mvrs_sim.models.weighted_loss import Sums, WeightedLoss


@dataclass(frozen=True)
class Pilot:
    model: Regression
    indices: np.ndarray
    batch: Batch
    weighted_loss: WeightedLoss
    solution: Solution
    failure: FitError | None = None  # set if only a prior made this pilot fit

    def __post_init__(self) -> None:
        for shared in (self.indices, self.solution.beta, self.solution.hessian):
            shared.flags.writeable = False  # all methods of a replication have the one pilot

    @property
    def theta(self) -> np.ndarray:
        """The pilot's estimate, intercept first."""
        return self.model.uncentre @ self.solution.beta

    @cached_property
    def residuals(self) -> np.ndarray:
        return frozen(self.weighted_loss.residuals(self.solution.beta))

    @cached_property
    def meat(self) -> np.ndarray:
        return frozen(self.weighted_loss.meat(self.residuals))


def fit_pilot(problem: Problem, n0: int, rng: np.random.Generator, repair: bool = False) -> Pilot:
    """Fit n0 uniform rows. If they have no unique fit, raise, or with `repair` add a weak prior.

    A pilot that fits proves that the whole table is neither collinear nor separated.
    """
    sample = uniform_subsample(problem.N, n0, rng)
    batch = problem.rows.take(sample.indices).read_only()
    model, weighted_loss = problem.model, problem.weighted_loss(batch, sample.weights)
    try:
        return Pilot(model, sample.indices, batch, weighted_loss, solve(model, weighted_loss))
    except FitError as failure:
        if not repair:
            raise
        precision = np.tile(_prior_precision(weighted_loss), model.n_predictors) * problem.N / n0
        if batch.weight is not None:
            precision *= batch.weight.mean()
        solution = minimise(
            with_prior(objective_on(model, weighted_loss), precision), has_minimum=True
        )
        return Pilot(model, sample.indices, batch, weighted_loss, solution, failure)


def _prior_precision(weighted_loss: WeightedLoss) -> np.ndarray:
    """Let a column's typical non-zero value move η by about 2. An unseen one counts as a dummy."""
    Z = weighted_loss.Z.dense()
    seen = np.count_nonzero(Z, axis=0)
    return np.where(seen, (Z**2).sum(axis=0) / np.maximum(seen, 1), 1.0) / 4


def with_prior(objective: Objective, precision: np.ndarray) -> Objective:
    """Add a normal prior about the cold start, so that there is always a minimum."""
    mean = objective.cold_start()

    def sums(beta: np.ndarray) -> Sums:
        pull = precision * (beta - mean)
        return objective.sums(beta).plus(pull @ (beta - mean) / 2, pull, np.diag(precision))

    return replace(objective, sums=sums, find_gram=lambda: objective.gram + np.diag(precision))
