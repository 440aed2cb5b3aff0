"""Checking a subsample's Σ l̇l̇ᵀ, and so its standard errors, on the rows that weigh most in it.

A subsample cannot tell that it has missed an influential row, but a pass for the gradient can.
With S the subsample's Σ l̇l̇ᵀ, a row adds at most the share l̇ᵀS⁻¹l̇ to any coefficient's variance.
The few rows with a large share are summed exactly, and set against the subsample's estimate.
"""

from functools import partial

import numpy as np

from mvrs_sim.models.newton import Solution
from mvrs_sim.models.passes import total
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.rows import Batch
from mvrs_sim.models.weighted_loss import WeightedLoss
from mvrs_sim.sampling.influence import ProbabilityRule, sketched
from mvrs_sim.sampling.scores import Scorer
from mvrs_sim.sampling.subsample import Anchor

INFLUENTIAL = 20  # times the mean share, so at most one row in so many is


def audited_anchor(problem: Problem, weighted_loss: WeightedLoss, solution: Solution) -> Anchor:
    """Find the full gradient at a subsample's solution and what its Σ l̇l̇ᵀ lacks, in one pass."""
    beta = solution.beta
    whitening = _whitening(weighted_loss.meat(weighted_loss.residuals(beta)), solution.factor.L)
    # Shares add up to P, so this makes each mass the root of a share ÷ the mean share.
    rule = ProbabilityRule(sketched(whitening) * np.sqrt(problem.N / len(beta)))
    sums = partial(_sums, Scorer(problem.model, beta, None, {"share": rule}, keep_gradient=True))
    problem.passes += 1
    gradient, meat = total(iter(problem.rows.map(lambda _, batch: sums(batch))))
    sample = Batch(
        weighted_loss.Z.X, weighted_loss.y, weighted_loss.offset, weight=weighted_loss.prior
    )
    _, estimated = sums(sample, weighted_loss.weights)
    return Anchor(beta, gradient, meat - estimated)


@np.errstate(over="ignore", invalid="ignore")  # the solver refuses what overflowed
def _sums(
    scorer: Scorer, batch: Batch, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of these rows, and Σ w l̇l̇ᵀ over the influential ones."""
    scores = scorer(batch)
    masses, gradient = scores.masses, scores.gradient
    assert gradient is not None
    rows = np.flatnonzero(masses["share"] > np.sqrt(INFLUENTIAL))
    if not len(rows):
        return gradient, np.zeros((len(gradient), len(gradient)))
    weighted_loss = scorer.model.on(batch[rows], None if weights is None else weights[rows])
    return gradient, weighted_loss.meat(weighted_loss.residuals(scorer.beta))


def _whitening(meat: np.ndarray, L: np.ndarray) -> np.ndarray:
    """An M with MᵀM = S⁻¹. S may be singular, so it is floored relative to the Hessian, LLᵀ."""
    inverse = np.linalg.inv(L)
    values, vectors = np.linalg.eigh(inverse @ meat @ inverse.T)
    return (vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1] or 1.0))).T @ inverse
