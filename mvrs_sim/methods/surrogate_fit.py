"""Fitting all rows with predictions in the place of their labels, which are unknown."""

from dataclasses import replace

import numpy as np

from mvrs_sim.inference.exact import full_fit
from mvrs_sim.models.newton import Solution
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.rows import ArrayRows, Rows


class _RowsWithOtherY(ArrayRows):
    """A table's rows with another response. A pass over them counts as one over the table."""

    def __init__(self, table: Rows, y: np.ndarray):
        super().__init__(replace(table.whole(), y=y), table.columns)
        self._table = table

    @property
    def passes(self) -> int:
        return self._table.passes

    @passes.setter
    def passes(self, count: int) -> None:
        self._table.passes = count


def with_response(problem: Problem, y: np.ndarray) -> Problem:
    """The same model and rows with these values as y. The problem's own y is never read."""
    return replace(problem, rows=_RowsWithOtherY(problem.rows, y))


def exact_solution(problem: Problem) -> Solution:
    covariance = full_fit(problem).covariance
    assert covariance is not None
    return covariance.solution
