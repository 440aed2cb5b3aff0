"""What OSMAC and its successors share: a case-control pilot, optimal masses, and pooling.

These methods work in two steps. A pilot, drawn so that each class has the same chance, gives a
first estimate. That gives each row a *mass*, to which its probability in the second sample is
proportional.

The pilots and the pass are steps for `context.once`, so a replication works each out once.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.covariance import sandwich
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.errors import SingularError, unknown_name
from mvrs_sim.models.linalg import cholesky
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.rows import Batch
from mvrs_sim.sampling.influence import ProbabilityRule
from mvrs_sim.sampling.scores import Scorer

CRITERIA = ("A", "L")


class Draws(NamedTuple):
    """Rows drawn with replacement, and the probability π with which each was."""

    rows: np.ndarray
    probabilities: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        return 1 / (len(self.rows) * self.probabilities)


def draw(probabilities: np.ndarray, n: int, rng: np.random.Generator) -> Draws:
    """n rows with replacement."""
    cumulative = np.cumsum(probabilities)
    rows = np.searchsorted(cumulative, np.sort(rng.random(n)) * cumulative[-1], side="right")
    return Draws(rows, probabilities[rows])


def rows_by_class(context: Context) -> list[np.ndarray]:
    """The rows of each class. A numeric response has just one."""
    if context.loss.response == "numeric":
        return [np.arange(context.N)]
    y = context.y
    return [np.flatnonzero(y == label) for label in range(max(2, int(y.max()) + 1))]


def draw_by_class(context: Context, n: int, rng: np.random.Generator) -> Draws:
    """Each draw picks a class with equal chances, and then one of its rows."""
    classes = [rows for rows in context.once(rows_by_class, context) if len(rows)]
    sizes = rng.multinomial(n, np.full(len(classes), 1 / len(classes)))
    drawn = [rng.choice(rows, size) for rows, size in zip(classes, sizes, strict=True)]
    chances = [1 / (len(classes) * len(rows)) for rows in classes]
    return Draws(np.concatenate(drawn), np.repeat(chances, sizes))


def fit_given_chances(
    context: Context, rows: np.ndarray, chances: np.ndarray, **options: np.ndarray
) -> Estimate:
    """Maximise the likelihood of the rows' classes, given that the rows were sampled.

    `chances[c]` is in proportion to each row's chance of being sampled had its class been c.
    Sampling multiplies the odds of class c against class 0 by chances[c] / chances[0].
    """
    offset = np.log(chances[1:]) - np.log(chances[0])
    is_binary = context.loss.response == "binary"
    return context.fit(rows, offset=offset[0] if is_binary else offset, **options)


def prior_corrected(context: Context, rows: np.ndarray) -> Estimate:
    """The unweighted fit of rows from `draw_by_class`, corrected for the classes' sizes."""
    sizes = np.array([max(len(members), 1) for members in context.once(rows_by_class, context)])
    return fit_given_chances(context, rows, np.outer(1 / sizes, np.ones(len(rows))))


class ClassPilot(NamedTuple):
    """n0 rows drawn by class, their fit, and what they say of all rows' Hessian at that fit."""

    draws: Draws
    estimate: Estimate
    hessian: np.ndarray


def _pilot_draws(context: Context) -> Draws:
    return draw_by_class(context, context.n0, context.pilot_rng())


def weighted_pilot(context: Context) -> ClassPilot:
    """The pilot fitted with the weights 1/π, which aims at the full fit under any model."""
    draws = context.once(_pilot_draws, context)
    estimate = context.fit(draws.rows, draws.weights)
    assert estimate.hessian is not None
    return ClassPilot(draws, estimate, estimate.hessian)


def corrected_pilot(context: Context) -> ClassPilot:
    """The pilot fitted without weights, which is more precise if the model is true."""
    draws = context.once(_pilot_draws, context)
    estimate = prior_corrected(context, draws.rows)
    to_beta = context.problem.model.centring
    hessian = context.problem.on(draws.rows, draws.weights).sums(to_beta @ estimate.theta).hessian
    return ClassPilot(draws, estimate, sandwich(to_beta.T, hessian))


@dataclass(frozen=True)
class OptimalMasses:
    """Each row's ‖H⁻¹l̇‖ (criterion A) or ‖l̇‖ (L) at a pilot's estimate, up to a constant."""

    problem: Problem
    scorer: Scorer

    def of_rows(self, rows: np.ndarray, as_if: int) -> np.ndarray:
        """The masses that some rows would have if they were of the class `as_if`."""
        return self._of(self.problem.rows.take(rows), as_if)

    def of_all_rows(self, as_if: int | None = None) -> np.ndarray:
        """The masses of all rows, as they are or as if all were of one class. It takes a pass."""
        return np.concatenate(list(self.problem.rows.map(lambda _, rows: self._of(rows, as_if))))

    def _of(self, batch: Batch, label: int | None) -> np.ndarray:
        if label is not None:
            batch = replace(batch, y=np.full(len(batch), float(label)))
        masses = self.scorer(batch).masses["optimal"]
        return np.maximum(masses, np.finfo(np.float32).tiny, dtype=float)  # logs are taken


def optimal_masses(context: Context, pilot: ClassPilot, criterion: str) -> OptimalMasses:
    """Prepare to score rows at the pilot's estimate. No row is scored yet."""
    if criterion not in CRITERIA:
        raise unknown_name("criterion", criterion, CRITERIA)
    problem = context.problem
    to_beta = problem.model.centring
    beta = to_beta @ pilot.estimate.theta
    loss = problem.on(pilot.draws.rows, pilot.draws.weights)
    matrix = to_beta.T if criterion == "L" else inverse(pilot.hessian) @ to_beta.T
    # Masses are float32, so they are scaled to be near 1 whatever the units.
    size = np.sqrt(sandwich(matrix, loss.meat(loss.residuals(beta))).trace() / context.N)
    rules = {"optimal": ProbabilityRule(matrix / (size or 1.0))}
    return OptimalMasses(problem, Scorer(problem.model, beta, None, rules, False))


def optimal_probabilities(context: Context, pilot: ClassPilot, criterion: str) -> np.ndarray:
    masses = context.once(optimal_masses, context, pilot, criterion).of_all_rows()
    return masses / masses.sum()


def pooled(*parts: Estimate) -> Estimate:
    """Average independent unweighted fits from `context.fit`, each weighted by its Hessian."""
    hessians = np.array([part.hessian for part in parts])
    shares = inverse(hessians.sum(axis=0)) @ hessians
    thetas = np.array([part.theta for part in parts])
    covariances = np.array([part.cov for part in parts])
    theta = np.einsum("ijk,ik->j", shares, thetas)
    return Estimate(theta, cov=(shares @ covariances @ shares.mT).sum(axis=0))


def inverse(hessian: np.ndarray) -> np.ndarray:
    factor = cholesky(hessian)
    if factor is None:
        raise SingularError("singular Hessian: centre any column whose mean dwarfs its spread")
    return factor.inverse()
