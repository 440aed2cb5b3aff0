"""Information-based optimal subdata selection.

A D-optimal design puts its points where the covariates are extreme, and for logistic regression
also where the linear predictor is ±c*. IBOSS looks for such rows.

Wang, Yang and Stufken (2019), Information-based optimal subdata selection for big data linear
regression, JASA 114, 393.
Cheng, Wang and Yang (2020), Information-based optimal subdata selection for big data logistic
regression, Journal of Statistical Planning and Inference 209, 112.
"""

import math
from functools import cache
from numbers import Real
from typing import cast

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.pilot import Pilot
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.contract.traits import check_suits, declare
from mvrs_sim.errors import InputError
from mvrs_sim.methods.uniform import total_size
from mvrs_sim.models.kernels.compiling import compiled
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.rows import ArrayRows
from mvrs_sim.sampling.extremes import least_first, least_with_ties, nth_least

_PROBE_STRIDE = 16  # every so many rows are looked at first, to bound a column's extremes


@declare(models=["logistic", "linear"])
def iboss(
    context: Context,
    n: int,
    k: int,
    rng: np.random.Generator,
    share: float = 0.3,
    plus_n0: bool = False,
) -> Subsample:
    """Select n distinct rows of equal weight. Only a pilot is random; k and rng are unused.

    For the logistic model a pilot first shortlists a `share` of the rows. The linear model needs
    none, and with `plus_n0` selects n0 more rows in its place.
    """
    check_suits("iboss", iboss, context.loss)
    if not (isinstance(share, Real) and 0 < share <= 1):
        raise InputError(f"share of iboss must be above 0 and at most 1, not {share!r}")
    if not context.X.shape[1]:
        raise InputError("iboss needs at least one covariate")
    is_linear = context.loss.name == "linear"
    if is_linear:
        n = total_size(context, n, plus_n0)
        share = 1
    size = math.ceil(share * context.N)
    if n > size:
        raise InputError(f"iboss selects from {size} rows ({share:.0%} of N), so n cannot be {n}")
    if is_linear:
        rows = np.arange(context.N)
        columns = context.X.T
    else:  # The shortlist does not depend on n, so the cells of one replication share it.
        rows, columns = context.once(_shortlist, context.problem, context.X, context.pilot, size)
    return Subsample(rows[take_extremes(columns, n)], np.full(n, context.N / n), random=False)


@cache
def optimal_predictor(covariates: int) -> float:
    """The best size c* for the linear predictor: the root of c·tanh(c/2) = 2/(covariates + 1)."""
    from scipy.optimize import brentq

    return brentq(lambda c: c * math.tanh(c / 2) - 2 / (covariates + 1), 0, 3)


def take_extremes(columns: np.ndarray, n: int) -> np.ndarray:
    """For each of the (d, rows) columns in turn, take the largest and smallest rows still free.

    Each end gets n/(2d) rows, and the first ends share the remainder. Ties go to earlier rows.
    """
    free = np.ones(columns.shape[1], dtype=bool)
    share, remainder = divmod(n, 2 * len(columns))
    for end in range(min(2 * len(columns), n)):
        sign = 1 if end % 2 else -1  # the largest rows first, and then the smallest
        count = share + 1 if end < remainder else share
        free[_first_free(columns[end // 2], sign, free, count)] = False
    return np.flatnonzero(~free)


def _first_free(column: np.ndarray, sign: int, free: np.ndarray, count: int) -> np.ndarray:
    """The `count` free rows with the least sign·column."""
    # The count-th least of some free rows bounds that of all, which leaves few rows to rank.
    probe = sign * column[::_PROBE_STRIDE][free[::_PROBE_STRIDE]]
    bound = nth_least(probe, count) if len(probe) >= count else np.inf
    near = np.flatnonzero(column <= bound if sign > 0 else column >= -bound)
    rows = near[free[near]]
    return rows[least_first(sign * column[rows], count)]


def _shortlist(
    problem: Problem, X: np.ndarray, pilot: Pilot, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `size` rows whose pilot predictor is nearest ±c*, and their covariates as (d, size)."""
    data = cast(ArrayRows, problem.rows).data
    theta = pilot.theta
    d = X.shape[1]
    distance = (X @ theta[-d:].astype(X.dtype)).astype(float, copy=False)
    if problem.intercept:
        distance += theta[0]
    if data.offset is not None:
        distance += data.offset
    np.abs(distance, out=distance)
    distance -= optimal_predictor(d)
    np.abs(distance, out=distance)

    # Every row tied at the limit stays, so that the order of the table does not decide.
    rows = least_with_ties(distance, size)
    return rows, _transposed(X, rows)


@compiled
def _transposed(X: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """X[rows].T in C order, with no copy between."""
    columns = np.empty((X.shape[1], len(rows)), X.dtype)
    for i, row in enumerate(rows):
        for j in range(X.shape[1]):
            columns[j, i] = X[row, j]
    return columns
