"""Groups of rows that have a coefficient to themselves: levels, cells, and values of 0/1 columns.

If every row of a group has y at the same limit of the model, such as 0 for a count, the group's
coefficient runs to infinity. Such rows say nothing about the other coefficients, and are set aside.

`Groups` finds them by counting, as it knows the levels and the 0/1 columns in advance. `Cells`
holds those that only the solver can find. Users pickle both in fits, so their fields must stay.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mvrs_sim.models.centred import CodedRows
from mvrs_sim.models.coded import Layout, Matrix, as_coded
from mvrs_sim.models.kernels import levels
from mvrs_sim.models.kernels.compiling import read_only
from mvrs_sim.models.kernels.levels import BETWEEN
from mvrs_sim.models.passes import add_up
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.rows import Batch
from mvrs_sim.models.sums import Greatest
from mvrs_sim.models.weighted_loss import WeightedLoss

# A row's side says where its y is: at the model's LOW or HIGH limit, or BETWEEN them, which is 2.
LOW = 0
HIGH = 1
ASIDE = 3  # the side of a row that has been set aside
# A row is in a cell if a step moves its η by this share of the most that it moves any. It is well
# below 1, as a row in several cells moves several times as far.
IN_CELL = 0.2


@dataclass(frozen=True, eq=False)
class Groups:
    """The groups, numbered: every level of `layout`, then the ones and the zeros of each flag.

    Attributes
    ----------
    flags : which of the layout's numeric columns hold only 0 and 1.
    limits : the model's LOW and HIGH limit of y, each of which may be None.
    rounds : (2, groups). It is 0, or the round in which a group was set aside at the LOW or the
        HIGH limit. There can be several rounds, as a group may be left with no events by another.
    """

    layout: Layout
    flags: np.ndarray
    limits: tuple[float | None, float | None]
    intercept: bool
    rounds: np.ndarray

    @classmethod
    def of(cls, problem: Problem, sample: Batch) -> "Groups":
        """The groups that a sample shows, with none set aside yet."""
        X = as_coded(sample.X)
        flags = np.flatnonzero(_is_flag(X.numbers[:64]))  # which rules out most columns cheaply
        flags = flags[_is_flag(X.numbers[:, flags])]
        rounds = np.zeros((2, len(X.layout.columns) + 2 * len(flags)))
        return cls(X.layout, flags, problem.loss.limits, problem.intercept, rounds)

    def __len__(self) -> int:
        return self.rounds.shape[1]

    @cached_property
    def is_aside(self) -> np.ndarray:
        return self.rounds.sum(axis=0) > 0

    def label(self, group: int, columns: list[str]) -> str:
        """A group's name for a note, given the names of the columns of X."""
        flag, is_zero = divmod(group - len(self.layout.columns), 2)
        if flag >= 0:
            return f"{columns[self.layout.numbers[self.flags[flag]]]} = {1 - is_zero}"
        if self.layout.has_labels:
            return self.layout.label(group)
        return f"{columns[self.layout.columns[group]]} = 1"

    def sides(self, batch: Batch) -> np.ndarray:
        """For each row, the number of its side: at a limit of y, between them, or set aside."""
        sides = np.full(len(batch), BETWEEN, np.uint8)
        for side, limit in zip((LOW, HIGH), self.limits, strict=True):
            if limit is not None:
                sides -= (batch.y == limit) * np.uint8(BETWEEN - side)  # faster than a mask
        if self.is_aside.any():
            sides[~self.kept(batch.X)] = ASIDE
        return sides

    def tally(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """How many rows are on each side: in each group, as (4, groups), and in all."""
        sides = self.sides(batch)
        in_all = np.array([np.count_nonzero(sides == side) for side in range(4)])
        return levels.tally(*self._members(batch.X), sides, len(self)), in_all

    def support(self, counts: np.ndarray) -> np.ndarray:
        """From a `tally`, how many rows keep each group's coefficient from −∞, and from +∞."""
        return counts[[HIGH, LOW]] + counts[BETWEEN]

    def with_round(self, counts: np.ndarray) -> "Groups | None":
        """Set aside the groups whose remaining rows are all at one limit, or give None."""
        at_limit = (self.support(counts) == 0) & (counts[[LOW, HIGH]] > 0)
        if not self.intercept:  # then a column's zeros have no coefficient
            at_limit[:, len(self.layout.columns) + 1 :: 2] = False
        if not at_limit.any():
            return None
        return replace(self, rounds=self.rounds + at_limit * (self.rounds.max() + 1))

    def kept(self, X: Matrix) -> np.ndarray:
        """Mark the rows that are not set aside."""
        return self.greatest(X, self.is_aside[None]) == 0

    def limit_of(self, X: Matrix) -> np.ndarray:
        """What to add to each row's η: ∓∞ in a group that was set aside, and otherwise 0.

        The earlier round decides. A row in groups of one round at opposite limits gets NaN.
        """
        priority = 1 / np.where(self.rounds > 0, self.rounds, np.inf)
        low = self.greatest(X, priority[[LOW]])
        high = self.greatest(X, priority[[HIGH]])
        return np.select([low > high, high > low, low > 0], [-np.inf, np.inf, np.nan], 0.0)

    def greatest(self, X: Matrix, table: np.ndarray, sides: np.ndarray | None = None) -> np.ndarray:
        """For each row, the greatest table[side, group] among its groups. Sides default to 0."""
        sides = np.zeros(len(X), np.uint8) if sides is None else sides
        return levels.greatest(*self._members(X), sides, np.array(table, float))

    def _members(self, X: Matrix) -> tuple:
        """What tells the kernels which groups each row is in."""
        X = as_coded(X)
        return *X.entries(), read_only(X.numbers.take(self.flags, axis=1), float)


@dataclass(frozen=True, eq=False)
class Cells:
    """Groups with no column of their own, such as the rows in which two flags are both False.

    The solver finds them. Its step then moves η by about as much in each of their rows, and not at
    all in others. Each of `directions` is such a step of θ, scaled to move η by at most 1.
    """

    directions: tuple[np.ndarray, ...] = ()

    def with_those_along(
        self, problem: Problem, model: Regression, step: np.ndarray | None
    ) -> "Cells | None":
        """Add the cells that the solver ran off in, when it gave up with this step of β.

        Give None if it moves rows by many different amounts, as then a number separates y.
        """
        if step is None or model.penalty or model.loss.limits == (None, None):
            return None
        (largest,) = add_up(problem, partial(_largest_move, step), model)
        unit = step / largest.value
        unclear, unmoved = add_up(problem, partial(_unclear_and_unmoved, unit), model)
        if unclear or not unmoved:
            return None
        return Cells((*self.directions, model.uncentre @ unit))

    def limit_of(self, X: Matrix) -> np.ndarray:
        """What to add to each row's η: ∓∞ in a cell, and otherwise 0. The earlier one decides."""
        X = as_coded(X)
        no_centre = np.zeros(X.shape[1])
        limits = np.zeros(len(X))
        for direction in reversed(self.directions):
            has_intercept = len(direction) > X.shape[1]
            Z = CodedRows(X, no_centre, has_intercept, eliminate=False)
            (moves,) = Z.times(direction[None])
            limits = np.where(abs(moves) > IN_CELL / 2, np.copysign(np.inf, moves), limits)
        return limits


def _moves(step: np.ndarray, rows: WeightedLoss) -> np.ndarray:
    """The change that a step of β makes in each row's η, or 0 if the row is set aside."""
    (moves,) = rows.Z.times(step[None])
    return moves if rows.case_weights is None else moves * (rows.case_weights > 0)


def _largest_move(step: np.ndarray, rows: WeightedLoss) -> tuple[Greatest]:
    return (Greatest(abs(_moves(step, rows)).max()),)


def _unclear_and_unmoved(unit: np.ndarray, rows: WeightedLoss) -> tuple[int, int]:
    """Count the rows that neither stay nor run to the limit that fits them, and those that stay."""
    moves = _moves(unit, rows)
    low, high = rows.loss.limits
    runs_off = ((moves < -IN_CELL) & (rows.y == low)) | ((moves > IN_CELL) & (rows.y == high))
    stays = abs(moves) < IN_CELL / 100
    is_fitted = True if rows.case_weights is None else rows.case_weights > 0
    return int((~runs_off & ~stays).sum()), int((stays & is_fitted).sum())


def _is_flag(numbers: np.ndarray) -> np.ndarray:
    """Mark the columns that hold only 0 and 1."""
    return ((numbers == 0) | (numbers == 1)).all(axis=0)
