"""Groups of rows that have a coefficient to themselves: levels, cells, and values of 0/1 columns.

If every row of a group has y at the same limit of the model, such as 0 for a count, the group's
coefficient runs to infinity. Such rows say nothing about the other coefficients, and are set aside.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mvrs_sim.models.coded import Layout, Matrix, as_coded
from mvrs_sim.models.kernels import levels
from mvrs_sim.models.kernels.compiling import read_only
from mvrs_sim.models.kernels.levels import BETWEEN
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.rows import Batch

LOW, HIGH, ASIDE = 0, 1, 3  # with BETWEEN, the sides that a row can be on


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


def _is_flag(numbers: np.ndarray) -> np.ndarray:
    return ((numbers == 0) | (numbers == 1)).all(axis=0)
