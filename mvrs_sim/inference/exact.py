"""The exact fit: Newton's method on all rows, in as few passes as will do.

1. A sample of the rows is taken as the start.
2. screening.py drops aliased columns, and sets aside rows that no finite coefficient fits.
3. shortcuts.py uses the sample to come close to the minimum cheaply.
4. Newton's method makes passes over all rows, until the rule in finish.py stops it.

A quantile has its own steps 3 and 4, in quantile.py.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.covariance import Covariance
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.contract.subsample import Subsample, uniform_subsample
from mvrs_sim.contract.traits import declare
from mvrs_sim.errors import SeparationError, SingularError
from mvrs_sim.inference.aliasing import NEARLY_ALIASED
from mvrs_sim.inference.finish import LAST_STEP, Ranges, StoppingRule
from mvrs_sim.inference.groups import Cells
from mvrs_sim.inference.quantile import exact_quantile
from mvrs_sim.inference.reduced import ReducedRegression
from mvrs_sim.inference.screening import Screened, Start, Unidentified, screen
from mvrs_sim.inference.shortcuts import fit_sample, look_ahead, warm_up
from mvrs_sim.models.coded import as_coded
from mvrs_sim.models.family import BoundModel
from mvrs_sim.models.general.exact import solve_on_all_rows
from mvrs_sim.models.general.objective import GeneralRegression
from mvrs_sim.models.linalg import cholesky
from mvrs_sim.models.newton import Objective, Point, Solution, descend
from mvrs_sim.models.passes import add_up
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.sums import Sums
from mvrs_sim.models.weighted_loss import WeightedLoss

MAX_LEVEL_STEP = 4  # in η, for each level of a long term
SMALL = 50_000  # rows, up to which one more pass is not worth saving


class Fitted(NamedTuple):
    """An estimate, with what the table leaves open and what its reader should know."""

    estimate: Estimate
    unidentified: Unidentified | None = None
    notes: tuple[str, ...] = ()


@declare(reads="all", estimates=True, is_exact=True)
def full(context: Context, n: int, k: int, rng: np.random.Generator) -> Subsample:
    """The sampler that takes every row, once."""
    return Subsample(np.arange(context.N), np.ones(context.N), inclusion=np.ones(context.N))


def full_fit(problem: Problem) -> Estimate:
    """The minimum on all rows, or a FitError if there is no unique one."""
    passes_before = problem.rows.passes
    if problem.family.has_linear_predictor:
        model = ReducedRegression.of(problem.regression)
        fitted = _fit(problem, Screened(model, _uniform_start(problem)))
    else:
        fitted = _fit_in_memory(problem)
    return replace(fitted.estimate, passes=problem.rows.passes - passes_before)


def screened_fit(problem: Problem, start: Start | None = None) -> Fitted:
    """As `full_fit` of a `Loss`, for all that the table determines.

    A `start` replaces the uniform sample.
    """
    model = ReducedRegression.of(problem.regression)
    if can_eliminate(problem):
        layout = as_coded(problem.example_rows.X).layout
        model = replace(model, short=layout.short_columns(problem.intercept))

    # One Newton step solves a quadratic loss, so it needs a sample only if a column is aliased.
    is_quadratic = model.family.curvature_bound == 0
    if is_quadratic and problem.rows.in_memory and not model.penalty:
        with suppress(SingularError):
            return _fit(problem, Screened(model, None))

    # The solver may meet trouble that screening missed. Then screen again, knowing of it.
    start = start or _uniform_start(problem)
    cells = Cells()
    trusts_sample = True
    while True:
        screened = screen(problem, model, start, cells, trusts_sample)
        try:
            return _fit(problem, screened)
        except SingularError:  # a far row that the sample lacks can make two columns alike
            if not trusts_sample:
                raise
            trusts_sample = False
        except SeparationError as error:
            more_cells = cells.with_those_along(problem, screened.model, error.direction)
            if more_cells is None:
                raise
            cells = more_cells


def can_eliminate(problem: Problem) -> bool:
    """Whether a category is long enough to be eliminated from the Hessian, and the model allows."""
    has_long_term = as_coded(problem.example_rows.X).layout.long_term is not None
    return has_long_term and problem.model.has_one_predictor


def _uniform_start(problem: Problem) -> Start:
    """A uniform sample of about 4% of the rows, or all of a small table."""
    N = problem.N
    batch = problem.start
    if batch is None:
        n = min(max(N // 25, 5000, 50 * problem.n_coefficients), 50_000)
        # The seed moves the start only, not the minimum.
        sample = uniform_subsample(N, n, np.random.default_rng(0))
        batch = problem.rows.take(sample.indices if 2 * n < N else np.arange(N))
    return Start(batch, np.full(len(batch), N / len(batch)))


@np.errstate(over="ignore", invalid="ignore", divide="ignore")  # such a step is not taken
def _fit(problem: Problem, screened: Screened) -> Fitted:
    """Minimise the screened model's loss on all rows."""
    model, start, unidentified, notes = screened
    if model.family.is_smooth:
        solution = _newton(problem, model, start)
    else:
        assert start is not None
        solution = exact_quantile(problem, model, start)
    return Fitted(_estimate(problem, model, solution), unidentified, notes)


def _fit_in_memory(problem: Problem) -> Fitted:
    """The exact fit of a model with no linear predictor."""
    model = cast(GeneralRegression, problem.model)
    return Fitted(_estimate(problem, model, solve_on_all_rows(model, problem.rows)))


def _estimate(problem: Problem, model: BoundModel, solution: Solution) -> Estimate:
    # The count matters only under a ridge, and a total weight takes a pass.
    count = problem.total_weight if model.frequency and model.penalty else problem.N
    covariance = Covariance.of_all_rows(model, solution, count)
    return Estimate._of(covariance, "population", rows=problem.N)


def _newton(problem: Problem, model: ReducedRegression, start: Start | None) -> Solution:
    """Newton's method on all rows, with what help the sample can give."""
    sample = model.on(problem.example_rows) if start is None else model.on(*start)
    guess = None
    improve: Callable[[Point], np.ndarray] | None = None
    is_near = False
    # A sample says too little of a long term's levels to be of help.
    if start is not None and len(sample.y) < problem.N and model.short is None:
        guess, needed_prior = fit_sample(model, sample)
        if guess is not None and not needed_prior:
            improve = partial(look_ahead, model, sample)
            if problem.rows.in_memory:  # a file takes as long to read for any kind of pass
                guess, is_near = warm_up(problem, model, sample, guess, goal=LAST_STEP / 2)

    rule = StoppingRule(problem, model, to_last_digit=problem.N <= SMALL)
    passes = _Passes(problem, model, rule, with_meat=is_near, is_screened=start is not None)
    objective = Objective(
        passes.sums, passes.gram, partial(model.start, sample), problem.N, model.names
    )
    return rule(descend(objective, guess, backtracking_steps=0, improve=improve))


@dataclass
class _Passes:
    """The objective on all rows, each evaluation of which is a pass.

    Attributes
    ----------
    rule : it is given the columns' ranges by the first pass over a table that is not in memory.
    with_meat : whether the next pass may be the last, and so sums the meat. All but the first may.
    is_screened : if not, the first pass checks that no column needed screening.
    """

    problem: Problem
    model: ReducedRegression
    rule: StoppingRule
    with_meat: bool
    is_screened: bool

    def sums(self, beta: np.ndarray) -> Sums:
        with_ranges = not self.problem.rows.in_memory and self.rule.ranges is None
        of_block = partial(_sums_and_ranges, beta, self.with_meat, with_ranges)
        *totals, ranges = add_up(self.problem, of_block, self.model)
        sums = self.model.penalised(Sums(*totals), beta)
        if not self.is_screened and cholesky(sums.hessian, NEARLY_ALIASED) is None:
            raise SingularError("some column may be aliased")
        if with_ranges:
            self.rule.ranges = ranges
        self.with_meat = True
        self.is_screened = True
        return self._with_level_steps_capped(sums)

    def gram(self) -> np.ndarray:
        (total,) = add_up(self.problem, lambda block: (block.gram(),), self.model)
        return self.model.for_each_predictor(total) + self.model.ridge

    def _with_level_steps_capped(self, sums: Sums) -> Sums:
        """Raise the curvature of any level of a long term that would step over MAX_LEVEL_STEP.

        Among thousands, some level has almost no curvature, and the line search would shorten
        every step to suit it. Near the minimum no level is held back, so H is then exact.
        """
        model = self.model
        if model.short is None or model.loss.limits[0] is None:
            return sums
        layout = as_coded(self.problem.example_rows.X).layout
        if layout.terms[layout.order[-1]].scaled:  # its coefficients are not in units of η
            return sums
        least_curvature = np.abs(sums.gradient) / MAX_LEVEL_STEP
        least_curvature[model.short] = 0
        diagonal = np.maximum(sums.hessian.main, least_curvature)
        return sums._replace(hessian=replace(sums.hessian, main=diagonal))


def _sums_and_ranges(
    beta: np.ndarray, with_meat: bool, with_ranges: bool, block: WeightedLoss
) -> tuple:
    """The fields of a block's `Sums`, and then its `Ranges` or None."""
    ranges = Ranges.of(as_coded(block.Z.X)) if with_ranges else None
    return *block.sums(beta, with_meat), ranges
