"""The exact fit on all rows."""

from dataclasses import dataclass

import numpy as np

from mvrs_sim.inference.estimate import MEstimate
from mvrs_sim.inference.variance import about_mean
from mvrs_sim.models.newton import minimise
from mvrs_sim.models.passes import add_up, full_objective
from mvrs_sim.models.problem import Problem
from mvrs_sim.sampling.context import Context
from mvrs_sim.sampling.pilot import Pilot, fit_pilot
from mvrs_sim.sampling.subsample import Anchor, Subsample

WARM_UP_PASSES = 4


@dataclass(frozen=True)
class FullEstimate(MEstimate):
    problem: Problem

    def meat(self) -> np.ndarray:
        beta = self.solution.beta
        (meat,) = add_up(
            self.problem, lambda weighted_loss: (weighted_loss.meat(weighted_loss.residuals(beta)),)
        )
        return about_mean(meat, -self.model.ridge @ beta, self.problem.N)

    def gradient_variance(self) -> np.ndarray:
        return np.zeros_like(self.solution.hessian)


@np.errstate(over="ignore", invalid="ignore")  # a warm-up step that overflows is not taken
def full_fit(problem: Problem) -> MEstimate:
    """Newton's method on all rows, from a start that cheaper passes have made nearly exact."""
    n = min(max(problem.N // 25, 100 * problem.n_coefficients), 50_000, problem.N)
    # The seed moves the start only, not the minimum.
    pilot = fit_pilot(problem, n, np.random.default_rng(0), repair=True)
    beta, model = pilot.solution.beta, problem.model
    if pilot.failure is None and n < problem.N:
        best, last_decrement = beta, np.inf
        for _ in range(WARM_UP_PASSES):
            gradient = anchor_at(problem, beta).gradient + model.ridge @ beta
            step = -pilot.solution.factor.solve(gradient)
            if not (decrement := -gradient @ step) < last_decrement / 10:
                beta = best
                break
            best, beta, last_decrement = beta, beta + step, decrement
    return finish_on_all_rows(problem, pilot, beta, has_minimum=pilot.failure is None)


def finish_on_all_rows(
    problem: Problem, pilot: Pilot, start: np.ndarray, has_minimum: bool
) -> MEstimate:
    objective = full_objective(problem, cold_start=problem.model.start(pilot.weighted_loss))
    return FullEstimate(problem.model, minimise(objective, start, has_minimum), None, problem)


def anchor_at(problem: Problem, beta: np.ndarray) -> Anchor:
    """Find the gradient of the unpenalised loss, in O(Nd)."""
    return Anchor(
        beta,
        *add_up(problem, lambda block: (block.gradient(block.residuals(beta)),)),
    )


def full(context: Context, n: int, k: int, rng: np.random.Generator) -> Subsample:
    """The sampler that takes every row, once."""
    return Subsample(np.arange(context.N), np.ones(context.N), inclusion=np.ones(context.N))
