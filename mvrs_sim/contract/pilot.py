"""Step 1a of Algorithm 1: the pilot, a small sample whose fit aims the subsample.

Drawing and fitting are separate steps, so that all methods of a replication get the same rows,
whether or not they repair a pilot that has no fit.
"""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mvrs_sim.contract.draw import Draw
from mvrs_sim.contract.subsample import Subsample, uniform_subsample
from mvrs_sim.errors import FitError
from mvrs_sim.models.family import BoundModel, Family, WeightedRows
from mvrs_sim.models.newton import Solution
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.rows import Batch, first_rows, frozen


class PilotDesign(NamedTuple):
    """Which pilot a sampler asks for."""

    by_class: bool = False  # whether each class of y has the same chance, and not each row
    repair: bool = False  # whether a pilot with no unique fit gets a weak prior
    far_rows: tuple[int, ...] = ()  # rows that its estimate must also allow for


@dataclass(frozen=True, eq=False)
class PilotSample:
    """The pilot's rows, before they are fitted."""

    model: BoundModel  # for Cox's model, with the risk sets of these rows
    indices: np.ndarray
    batch: Batch
    weighted_loss: WeightedRows
    rates: np.ndarray  # a row's expected count in the pilot: one for all, or one for each class


@dataclass(frozen=True, eq=False)
class Pilot(PilotSample):
    """The pilot's rows and their fit."""

    solution: Solution
    failure: FitError | None = None  # why the rows had no fit without a prior, if they had none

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
        """The pilot's estimate of Σ l̇l̇ᵀ over all rows."""
        return frozen(self.weighted_loss.meat(self.residuals))

    @cached_property
    def squared_error(self) -> float:
        """About the expected (β̃ − β)ᵀH(β̃ − β), for the pilot's estimate β̃ and the full fit β."""
        gradients = self.weighted_loss.row_gradients(self.residuals)
        return float(self.solution.factor.solve(gradients.T @ gradients).trace())

    @property
    def notes(self) -> tuple[str, ...]:
        """What the reader of a fit should know of its pilot."""
        if self.failure is None:
            return ()
        return (
            f"The pilot of {len(self.indices)} rows had no unique fit ({self.failure}). A weak "
            "prior stood in, only to aim the subsample.",
        )

    def rates_of(self, batch: Batch) -> np.ndarray:
        """How often each of these rows is expected to be in the pilot."""
        if len(self.rates) == 1:
            return self.rates
        return self.rates[self.model.family.classes_of(batch.y)]

    def pooled_with(self, draw: Draw, pilot_rates_in_draw: np.ndarray) -> Draw:
        """Add the pilot's rows to a draw as one more stratum, given their expected counts in it.

        Every row is weighted by the inverse of its expected count in both samples together, so a
        row that the second sample favours never carries the pilot's large weight.
        """
        drawn = draw.subsample
        n0 = len(self.indices)
        assert draw.batch is not None
        batch = Batch.concatenate([draw.batch, self.batch])
        rates_in_draw = np.append(1 / drawn.weights, pilot_rates_in_draw)
        strata = np.zeros(len(drawn.indices), int) if drawn.strata is None else drawn.strata
        pooled = Subsample(
            np.append(drawn.indices, self.indices),
            1 / (self.rates_of(batch) + rates_in_draw),
            np.append(strata, np.full(n0, strata.max() + 1)),
            inclusion=None if drawn.inclusion is None else np.append(drawn.inclusion, np.zeros(n0)),
        )
        return replace(draw, subsample=pooled, batch=batch, add_pilot=None)


def draw_pilot(problem: Problem, n0: int, rng: np.random.Generator, by_class: bool) -> PilotSample:
    """Draw n0 rows with replacement, uniformly or by class."""
    if by_class:  # with a stream apart from the uniform pilot's, whichever is drawn first
        sample, rates = _draw_by_class(problem, n0, deepcopy(rng).spawn(1)[0])
    else:
        sample = uniform_subsample(problem.N, n0, rng)
        rates = np.array([n0 / problem.N])
    batch = problem.rows.take(sample.indices).read_only()
    model = problem.model.with_reference_sample(batch, sample.weights)
    return PilotSample(model, sample.indices, batch, model.on(batch, sample.weights), rates)


def fit_pilot(sample: PilotSample) -> Pilot:
    """Fit the pilot's rows, or raise a FitError if they have no unique fit."""
    return Pilot(**vars(sample), solution=sample.model.solve(sample.weighted_loss))


def repaired_pilot(sample: PilotSample, failure: FitError) -> Pilot:
    """Fit rows that have no unique fit, with a weak prior. Any estimate can aim a valid draw."""
    solution = sample.model.family.solve_with_weak_prior(sample.model, sample.weighted_loss)
    return Pilot(**vars(sample), solution=solution, failure=failure)


def refitted_with(problem: Problem, pilot: Pilot, far_rows: tuple[int, ...]) -> Pilot:
    """The same pilot, whose estimate also fits some further rows, each with a weight of 1."""
    is_new = ~np.isin(pilot.indices, far_rows)
    batch = Batch.concatenate(
        [pilot.batch[np.flatnonzero(is_new)], problem.rows.take(np.array(far_rows))]
    )
    weights = np.append(np.asarray(pilot.weighted_loss.weights)[is_new], np.ones(len(far_rows)))
    model = problem.model.with_reference_sample(batch, weights)
    rows = model.on(batch, weights)
    if pilot.failure is None:
        solution = model.solve(rows)
    else:
        solution = model.family.solve_with_weak_prior(model, rows)
    return replace(pilot, model=model, solution=solution)


def _draw_by_class(
    problem: Problem, n0: int, rng: np.random.Generator
) -> tuple[Subsample, np.ndarray]:
    """Each draw picks a class with equal chances, and then one of its rows. X is not looked at.

    Give the sample, and for each class the expected count of one of its rows.
    """
    table = problem.rows
    labels = range(len(problem.classes or (0, 1)))
    every_batch = range(len(table.sizes))
    count = partial(_class_counts, problem.family, len(labels))
    counts = np.array(list(table.map(count, every_batch)))  # by batch and class
    sizes = counts.sum(axis=0)
    n_present = np.count_nonzero(sizes)
    shares = (sizes > 0) / n_present
    draws = rng.multinomial(n0, shares)

    # A drawn row is first known by its rank within its class, and then looked up in its batch.
    ranks = [np.sort(rng.integers(max(sizes[label], 1), size=draws[label])) for label in labels]
    in_earlier_batches = counts.cumsum(axis=0) - counts
    locate = partial(_locate, problem.family, ranks, in_earlier_batches, first_rows(table))
    by_class = zip(*table.map(locate, every_batch), strict=True)
    indices = np.concatenate([np.concatenate(parts) for parts in by_class])
    weights = np.repeat(sizes / n0 * n_present, draws)
    return Subsample(indices, weights), n0 * shares / sizes.clip(1)


def _class_counts(family: Family, n_classes: int, number: int, batch: Batch) -> np.ndarray:
    return np.bincount(family.classes_of(batch.y), minlength=n_classes)


def _locate(
    family: Family,
    ranks: list[np.ndarray],
    in_earlier_batches: np.ndarray,
    first: np.ndarray,
    number: int,
    batch: Batch,
) -> list[np.ndarray]:
    """For each class, the row numbers of those of its drawn `ranks` that lie in this batch."""
    classes = family.classes_of(batch.y)
    found = []
    for label, drawn in enumerate(ranks):
        members = first[number] + np.flatnonzero(classes == label)
        local = drawn - in_earlier_batches[number, label]
        found.append(members[local[(local >= 0) & (local < len(members))]])
    return found
