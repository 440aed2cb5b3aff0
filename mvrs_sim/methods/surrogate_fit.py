"""Fitting all rows with predictions in the place of their labels, which are unknown."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mvrs_sim.errors import SingularError
from mvrs_sim.inference.exact import full_fit, screened_fit
from mvrs_sim.inference.screening import Unidentified
from mvrs_sim.models.linalg import cholesky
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
    """The fit of all rows, with its Hessian, or a FitError if it is not unique."""
    covariance = full_fit(problem).covariance
    assert covariance is not None
    return covariance.solution


def solution_without_aliases(
    problem: Problem,
) -> tuple[Solution, Unidentified | None, tuple[str, ...]]:
    """As `exact_solution`, with any aliased columns held at 0; those columns; and notes on them."""
    with suppress(SingularError):
        return exact_solution(problem), None, ()
    estimate, unidentified, notes = screened_fit(problem)
    model = problem.regression
    beta = model.centring @ estimate.theta
    hessian = model.on(problem.rows.whole(passes=1)).sums(beta).hessian
    if unidentified is not None:
        # Any penalty on an aliased coefficient keeps it at 0, and moves no other.
        penalties = np.where(hessian.diagonal() > 0, hessian.diagonal(), 1)
        hessian = hessian + np.diag(unidentified.dropped * penalties)
    factor = cholesky(hessian)
    if factor is None:
        raise SingularError("columns are nearly collinear: centre any date or year, or drop one")
    return Solution(beta, hessian, factor), unidentified, notes
