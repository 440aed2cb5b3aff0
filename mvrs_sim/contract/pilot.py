"""Step 1a of Algorithm 1: a small sample and its fit."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mvrs_sim.contract.subsample import Subsample, uniform_subsample
from mvrs_sim.errors import FitError
from mvrs_sim.models.family import BoundModel, Family, WeightedRows
from mvrs_sim.models.newton import Solution
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.rows import Batch, first_rows, frozen


@dataclass(frozen=True)
class Pilot:
    model: BoundModel
    indices: np.ndarray
    batch: Batch
    weighted_loss: WeightedRows
    solution: Solution
    rates: np.ndarray  # a row's expected count in the pilot: one for all, or one for each class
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

    def rates_of(self, batch: Batch) -> np.ndarray:
        return (
            self.rates[self.model.family.classes_of(batch.y)] if len(self.rates) > 1 else self.rates
        )

    def pooled_with(self, drawn: Subsample, rates: np.ndarray) -> Subsample:
        """Add the pilot's rows as one more stratum, given their expected counts in `drawn`.

        Every row is weighted by the inverse of its expected count in both samples together, so a
        row that the second sample favours never carries the pilot's large weight.
        """
        assert drawn.strata is not None
        assert drawn.batch is not None
        n0, batch = len(self.indices), Batch.concatenate([drawn.batch, self.batch])
        return replace(
            drawn,
            indices=np.append(drawn.indices, self.indices),
            weights=1 / (self.rates_of(batch) + np.append(1 / drawn.weights, rates)),
            strata=np.append(drawn.strata, np.full(n0, drawn.strata.max() + 1)),
            batch=batch,
            inclusion=None if drawn.inclusion is None else np.append(drawn.inclusion, np.zeros(n0)),
            pool=None,
        )


def fit_pilot(
    problem: Problem,
    n0: int,
    rng: np.random.Generator,
    repair: bool = False,
    by_class: bool = False,
) -> Pilot:
    """Fit n0 rows. If they have no unique fit, raise, or with `repair` add a weak prior.

    A pilot that fits proves that the whole table is neither collinear nor separated.
    """
    if by_class:  # with a stream apart from the uniform pilot's, whichever is drawn first
        sample, rates = _draw_by_class(problem, n0, deepcopy(rng).spawn(1)[0])
    else:
        sample, rates = uniform_subsample(problem.N, n0, rng), np.array([n0 / problem.N])
    batch = problem.rows.take(sample.indices).read_only()
    model = problem.model.with_reference_sample(batch, sample.weights)
    weighted_loss = model.on(batch, sample.weights)
    try:
        return Pilot(model, sample.indices, batch, weighted_loss, model.solve(weighted_loss), rates)
    except FitError as failure:
        if not repair:
            raise
        solution = model.family.solve_with_weak_prior(model, weighted_loss)
        return Pilot(model, sample.indices, batch, weighted_loss, solution, rates, failure)


def _draw_by_class(
    problem: Problem, n0: int, rng: np.random.Generator
) -> tuple[Subsample, np.ndarray]:
    """Each draw picks a class with equal chances, and then one of its rows. X is not looked at."""
    rows, labels = problem.rows, range(len(problem.classes or (0, 1)))
    everywhere, first = range(len(rows.sizes)), first_rows(rows)
    counts = np.array(
        list(rows.map(partial(_class_counts, problem.family, len(labels)), everywhere))
    )
    sizes, before = counts.sum(axis=0), counts.cumsum(axis=0) - counts
    shares = (sizes > 0) / np.count_nonzero(sizes)
    draws = rng.multinomial(n0, shares)
    ranks = [np.sort(rng.integers(max(sizes[c], 1), size=draws[c])) for c in labels]

    def locate(number: int, batch: Batch) -> list[np.ndarray]:
        members = (
            first[number] + np.flatnonzero(problem.family.classes_of(batch.y) == c) for c in labels
        )
        local = (ranks[c] - before[number, c] for c in labels)
        return [m[r[(r >= 0) & (r < len(m))]] for m, r in zip(members, local, strict=True)]

    by_class = zip(*rows.map(locate, everywhere), strict=True)
    indices, rates = np.concatenate(list(map(np.hstack, by_class))), n0 * shares / sizes.clip(1)
    return Subsample(indices, np.repeat(sizes / n0 * np.count_nonzero(sizes), draws)), rates


def _class_counts(family: Family, n_classes: int, number: int, batch: Batch) -> np.ndarray:
    return np.bincount(family.classes_of(batch.y), minlength=n_classes)
