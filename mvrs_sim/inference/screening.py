"""What a table cannot determine, found before the exact fit so that the rest can be fitted.

There are two kinds of trouble. A group of rows with no events, or only events, has an infinite
coefficient, and is set aside (groups.py). A column that earlier ones explain is dropped
(aliasing.py). `screen` runs both in that order, and writes the notes that say what was done.

A sample can prove that all is well, and then no pass is spent. All else is decided on all rows.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mvrs_sim.errors import SeparationError
from mvrs_sim.inference.aliasing import find_basis
from mvrs_sim.inference.groups import ASIDE, HIGH, LOW, Cells, Groups
from mvrs_sim.inference.reduced import ReducedRegression
from mvrs_sim.models.coded import Matrix, as_coded, sparse_design
from mvrs_sim.models.linalg import largest, listed
from mvrs_sim.models.passes import total
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.rows import Batch

# A group is rare if a uniform sample has fewer than RARE of its events, or of its non-events. The
# sample is then drawn again, with about ENOUGH of each, which saves Newton steps.
RARE = 10
ENOUGH = 150

NO_CELLS = Cells()


class Start(NamedTuple):
    """The weighted sample from which the exact fit starts."""

    batch: Batch
    weights: np.ndarray


@dataclass(frozen=True)
class Unidentified:
    """The coefficients and rows that the table does not determine.

    Moving θ along a column of `directions` changes η in no fitted row. `dropped` marks the terms
    that were held at 0 for that reason, and `aside` and `cells` have the rows that were not fitted.
    """

    directions: sparse.csc_array
    dropped: np.ndarray
    aside: Groups | None
    cells: Cells = NO_CELLS

    @property
    def involved(self) -> np.ndarray:
        """Mark the terms that some direction moves."""
        return abs(self.directions).sum(axis=1) > 0

    def kept(self, X: Matrix) -> np.ndarray:
        """Mark the rows that were fitted."""
        return _kept(self.aside, self.cells, X)

    def shift(self, X: Matrix, intercept: bool) -> np.ndarray:
        """What to add to the η of new rows: ∓∞ at a limit, NaN if it is not determined, or 0."""
        X = as_coded(X)
        Z = sparse_design(X, intercept)
        # A row is undetermined if some direction changes its η by more than rounding could.
        rounding = 1e-8 * (abs(Z) @ abs(self.directions))
        undetermined = (abs(Z @ self.directions) > rounding).sum(axis=1) > 0
        limits = self.cells.limit_of(X)
        if self.aside is not None:
            of_groups = self.aside.limit_of(X.laid_out_as(self.aside.layout))
            limits = np.where(of_groups == 0, limits, of_groups)
        return np.where(undetermined & (limits == 0), np.nan, limits)


Gaps = Unidentified  # the name under which earlier releases pickled it


class Screened(NamedTuple):
    """The model that is left to fit, where to start it, and what was taken out."""

    model: ReducedRegression
    start: Start | None  # None if the columns have not been screened
    unidentified: Unidentified | None = None
    notes: tuple[str, ...] = ()


def screen(
    problem: Problem, model: ReducedRegression, start: Start, cells: Cells, trusts_sample: bool
) -> Screened:
    """Set aside `cells` and groups at a limit, and drop aliased columns. A ridge keeps all.

    With `trusts_sample`, columns that are independent in the sample count as so in the table.
    """
    # The start may be all of a small table. And it says too little of a long term's levels.
    can_use_sample = len(start.batch) < problem.N and model.short is None
    groups = Groups.of(problem, start.batch)
    n_aside = 0
    if _least_support(groups, start.batch) < RARE:
        groups, counts, in_all = _set_aside(problem, groups)
        n_aside = in_all[ASIDE]
        if n_aside and not groups.support(in_all).all():
            return _separated(problem, model, start, groups)
        if can_use_sample:
            start = _with_rare_groups(problem, groups, counts, len(start.batch))

    aside = groups if n_aside else None
    reduced = model
    if n_aside or cells.directions:
        reduced = replace(model, kept=partial(_kept, aside, cells))
    sample = start.batch if can_use_sample and trusts_sample else None
    basis, directions = find_basis(problem, reduced, sample)
    if basis is None:  # so no group has a coefficient that its rows alone determine
        return Screened(model, start)

    unidentified = Unidentified(_in_theta(model, directions), basis.dropped, aside, cells)
    if model.penalty:
        return _left_to_the_ridge(problem, model, start, unidentified)
    notes = _notes(problem, unidentified, n_aside, basis.replaced)
    return Screened(replace(reduced, basis=basis), start, unidentified, notes)


def _kept(groups: Groups | None, cells: Cells, X: Matrix) -> np.ndarray:
    """Mark the rows that are in no group and no cell that was set aside."""
    kept = np.ones(len(X), bool) if groups is None else groups.kept(X)
    if cells.directions:
        kept &= cells.limit_of(X) == 0
    return kept


def _least_support(groups: Groups, batch: Batch) -> float:
    """The fewest events, or non-events, that any group has in these rows."""
    if len(groups) == 0:
        return np.inf
    counts, _ = groups.tally(batch)
    return groups.support(counts).min()


def _set_aside(problem: Problem, groups: Groups) -> tuple[Groups, np.ndarray, np.ndarray]:
    """Count and set aside, until no group is left at a limit. Give the last `tally` too."""
    while True:
        counts, in_all = total(iter(problem.rows.map(partial(_tally, groups))))
        further = groups.with_round(counts)
        if further is None:
            return groups, counts, in_all
        groups = further


def _tally(groups: Groups, number: int, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    return groups.tally(batch)


def _with_rare_groups(problem: Problem, groups: Groups, counts: np.ndarray, n: int) -> Start:
    """About n uniform rows, and ENOUGH from each side of each group, or all that it has."""
    rates = np.clip(ENOUGH / np.maximum(counts, 1), n / problem.N, 1)
    drawn = problem.rows.map(partial(_draw, groups, rates, n / problem.N))
    batches, weights = zip(*drawn, strict=True)
    return Start(Batch.concatenate(batches), np.concatenate(weights))


def _draw(
    groups: Groups, rates: np.ndarray, least: float, number: int, batch: Batch
) -> tuple[Batch, np.ndarray]:
    """Draw each row at the highest rate of its groups, or the `least`. Give the weights too."""
    chances = np.maximum(groups.greatest(batch.X, rates, groups.sides(batch)), least)
    rows = np.flatnonzero(np.random.default_rng(number).random(len(batch)) < chances)
    return batch[rows], 1 / chances[rows]


def _in_theta(model: ReducedRegression, directions: sparse.csc_array) -> sparse.csc_array:
    """Directions of β as directions of θ, which differ in the intercept."""
    if not model.intercept:
        return directions
    to_intercept = np.append(1, -model.centre)
    intercepts = to_intercept @ directions
    rounding = 1e-10 * (np.abs(to_intercept) @ abs(directions))
    intercepts[np.abs(intercepts) <= rounding] = 0
    return sparse.csc_array(sparse.vstack([sparse.csr_array(intercepts[None]), directions[1:]]))


def _separated(
    problem: Problem, model: ReducedRegression, start: Start, groups: Groups
) -> Screened:
    """Deal with groups that leave no events, or no non-events. Only a ridge can fit them."""
    if not model.penalty:
        names = listed(_labels(problem, groups, groups.is_aside))
        raise SeparationError(
            f"separation: {names} predict y perfectly, so no rows are left to fit"
        )
    everything = sparse.eye_array(model.n_terms, format="csc")
    return _left_to_the_ridge(problem, model, start, Unidentified(everything, np.zeros(0), None))


def _left_to_the_ridge(
    problem: Problem, model: ReducedRegression, start: Start, unidentified: Unidentified
) -> Screened:
    """Keep all rows and columns, and note which coefficients only the penalty determines."""
    if not unidentified.involved.any():
        return Screened(model, start)
    note = (
        f"Only the ridge determines {_terms(problem, unidentified.involved)}, which therefore have "
        "no standard error: columns are collinear or empty, or a level has no events or only "
        "events."
    )
    return Screened(model, start, unidentified, (note,))


def _notes(
    problem: Problem, unidentified: Unidentified, n_aside: int, replaced: np.ndarray
) -> tuple[str, ...]:
    """Say which rows were set aside, and which columns were dropped or `replaced`."""
    notes = []
    groups = unidentified.aside
    if groups is not None:
        reasons = []
        for side in (LOW, HIGH):
            if labels := _labels(problem, groups, groups.rounds[side]):
                reasons.append(f"y is always {groups.limits[side]:g} for {listed(labels)}")
        notes.append(
            f"Rows set aside: {n_aside:,}, because {', and '.join(reasons)}. No finite "
            "coefficient fits such rows, and they are predicted at that limit."
        )
    for direction in unidentified.cells.directions:
        terms = largest(np.abs(direction), problem.terms, share=1e-3)
        notes.append(
            f"Rows set aside: those of a cell with no events, or only events, that {terms} single "
            "out. No finite coefficient fits such rows, and they are predicted at that limit."
        )
    # Each dropped column has a direction. That of an empty column moves no other coefficient.
    dropped = np.flatnonzero(unidentified.dropped)
    is_empty = np.diff(unidentified.directions.indptr) == 1
    empty = dropped[is_empty]
    aliased = dropped[~is_empty]
    if len(empty):
        notes.append(f"NaN, as the column is 0 in every fitted row: {_terms(problem, empty)}.")
    if len(aliased):
        notes.append(
            f"NaN, as the column is aliased with earlier ones: {_terms(problem, aliased)}. The "
            "other coefficients are those of the model without it, so a level named here serves "
            "as a reference."
        )
    if len(replaced):
        notes.append(
            f"Nearly collinear with earlier columns, but fitted: {_terms(problem, replaced)}. "
            "If a date or a year is involved, centre it to get coefficients that make sense."
        )
    return tuple(notes)


def _terms(problem: Problem, which: np.ndarray) -> str:
    """List the terms at these positions, or under this mask."""
    return listed(np.array(problem.terms, object)[which].tolist())


def _labels(problem: Problem, groups: Groups, marks: np.ndarray) -> list[str]:
    """The names of the marked groups."""
    columns = list(problem.rows.columns)
    return [groups.label(int(group), columns) for group in np.flatnonzero(marks)]
