"""Groups of rows that have a coefficient to themselves: levels, cells, and values of 0/1 columns.

If every row of a group has y at the same limit of the model, such as 0 for a count, the group's
coefficient runs to infinity. Such rows say nothing about the other coefficients, and are set aside.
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

LOW, HIGH, ASIDE = 0, 1, 3  # with BETWEEN, the sides that a row can be on
IN_CELL = 0.2  # of the largest move, which is a multiple of the least where cells overlap


@dataclass(frozen=True, eq=False)
class Groups:
    """Every level of `layout`, then the ones and the zeros of each of the numbers in `flags`.

    `rounds` is (2, groups). It is 0, or the round in which a group was set aside at the LOW or the
    HIGH limit. There can be several rounds, as a group may be left with no events by another.
    """

    layout: Layout
    flags: np.ndarray
    limits: tuple[float | None, float | None]
    intercept: bool
    rounds: np.ndarray

    @classmethod
    def of(cls, problem: Problem, sample: Batch) -> "Groups":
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
        flag, is_zero = divmod(group - len(self.layout.columns), 2)
        if flag >= 0:
            return f"{columns[self.layout.numbers[self.flags[flag]]]} = {1 - is_zero}"
        column = self.layout.columns[group]
        return self.layout.label(group) if self.layout.has_labels else f"{columns[column]} = 1"

    def sides(self, batch: Batch) -> np.ndarray:
        sides = np.full(len(batch), BETWEEN, np.uint8)
        for side, limit in zip((LOW, HIGH), self.limits, strict=True):
            if limit is not None:
                sides -= (batch.y == limit) * np.uint8(BETWEEN - side)
        if self.is_aside.any():
            sides[~self.kept(batch.X)] = ASIDE
        return sides

    def tally(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """How many rows are on each side: in each group, as (4, groups), and in all."""
        sides = self.sides(batch)
        in_all = np.array([np.count_nonzero(sides == side) for side in range(4)])
        return levels.tally(*self._members(batch.X), sides, len(self)), in_all

    def support(self, counts: np.ndarray) -> np.ndarray:
        """For each group, the rows that keep its coefficient from −∞, and those from +∞."""
        return counts[[HIGH, LOW]] + counts[BETWEEN]

    def with_round(self, counts: np.ndarray) -> "Groups | None":
        """Set aside the groups whose remaining rows are all at one limit, if there are any."""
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
        urgency = 1 / np.where(self.rounds > 0, self.rounds, np.inf)
        low, high = (self.greatest(X, side[None]) for side in urgency)
        return np.select([low > high, high > low, low > 0], [-np.inf, np.inf, np.nan], 0.0)

    def greatest(self, X: Matrix, table: np.ndarray, sides: np.ndarray | None = None) -> np.ndarray:
        """For each row, the greatest table[side, group] among its groups."""
        sides = np.zeros(len(X), np.uint8) if sides is None else sides
        return levels.greatest(*self._members(X), sides, np.array(table, float))

    def _members(self, X: Matrix) -> tuple:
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
        """None if the step moves rows by many different amounts: then a number separates y."""
        if step is None or model.penalty or model.loss.limits == (None, None):
            return None
        (largest,) = add_up(problem, lambda rows: (Greatest(abs(_moves(rows, step)).max()),), model)
        unit = step / largest.value
        unclear, unmoved = add_up(problem, partial(_unclear_and_unmoved, unit), model)
        return None if unclear or not unmoved else Cells((*self.directions, model.uncentre @ unit))

    def limit_of(self, X: Matrix) -> np.ndarray:
        """What to add to each row's η: ∓∞ in a cell, and otherwise 0. The earlier one decides."""
        limits, X = np.zeros(len(X)), as_coded(X)
        for direction in reversed(self.directions):
            centre = np.zeros(X.shape[1])
            (moves,) = CodedRows(X, centre, len(direction) > len(centre), False).times(
                direction[None]
            )
            limits = np.where(abs(moves) > IN_CELL / 2, np.copysign(np.inf, moves), limits)
        return limits


def _moves(rows: WeightedLoss, step: np.ndarray) -> np.ndarray:
    (moves,) = rows.Z.times(step[None])
    return moves if rows.case_weights is None else moves * (rows.case_weights > 0)


def _unclear_and_unmoved(unit: np.ndarray, rows: WeightedLoss) -> tuple[int, int]:
    """Count the rows that neither stay nor clearly run to the limit that fits them."""
    moves, (low, high) = _moves(rows, unit), rows.loss.limits
    runs_off = ((moves < -IN_CELL) & (rows.y == low)) | ((moves > IN_CELL) & (rows.y == high))
    stays = abs(moves) < IN_CELL / 100
    return int((~runs_off & ~stays).sum()), int(
        (stays & (rows.case_weights is None or rows.case_weights > 0)).sum()
    )


def _is_flag(numbers: np.ndarray) -> np.ndarray:
    return ((numbers == 0) | (numbers == 1)).all(axis=0)
