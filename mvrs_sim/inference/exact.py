"""The exact fit: Newton's method on all rows. shortcuts.py starts it, and finish.py ends it."""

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
from mvrs_sim.models.newton import Objective, Solution, descend
from mvrs_sim.models.passes import add_up
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.sums import Sums
from mvrs_sim.models.weighted_loss import WeightedLoss

MAX_LEVEL_STEP = 4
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
    before = problem.rows.passes
    if problem.family.has_linear_predictor:
        model = ReducedRegression.of(problem.regression)
        estimate = _fit(problem, Screened(model, _uniform_start(problem))).estimate
    else:
        estimate = _fit_in_memory(problem).estimate
    return replace(estimate, passes=problem.rows.passes - before)


def screened_fit(problem: Problem, start: Start | None = None) -> Fitted:
    """As `full_fit`, for all that the table determines. A `start` replaces the uniform sample."""
    if not problem.family.has_linear_predictor:  # nothing is known of how it uses the columns
        return _fit_in_memory(problem)
    model = ReducedRegression.of(problem.regression)
    if can_eliminate(problem):
        layout = as_coded(problem.example_rows.X).layout
        model = replace(model, short=layout.short_columns(problem.intercept))
    if model.family.curvature_bound == 0 and problem.rows.in_memory and not model.penalty:
        with suppress(SingularError):  # one Newton step is exact, so only screening needs a sample
            return _fit(problem, Screened(model, None))
    start, cells, trusts_sample = start or _uniform_start(problem), Cells(), True
    while True:
        screened = screen(problem, model, start, cells, trusts_sample)
        try:
            return _fit(problem, screened)
        except SingularError:  # a far row that the sample lacks can make two columns alike
            if not trusts_sample:
                raise
            trusts_sample = False
        except SeparationError as error:
            if (
                further := cells.with_those_along(problem, screened.model, error.direction)
            ) is None:
                raise
            cells = further


def can_eliminate(problem: Problem) -> bool:
    has_long_term = as_coded(problem.example_rows.X).layout.long_term is not None
    return has_long_term and problem.model.has_one_predictor


def _uniform_start(problem: Problem) -> Start:
    N, batch = problem.N, problem.start
    if batch is None:
        n = min(max(N // 25, 5000, 50 * problem.n_coefficients), 50_000)
        # The seed moves the start only, not the minimum.
        sample = uniform_subsample(N, n, np.random.default_rng(0))
        batch = problem.rows.take(sample.indices if 2 * n < N else np.arange(N))
    return Start(batch, np.full(len(batch), N / len(batch)))


@np.errstate(over="ignore", invalid="ignore", divide="ignore")  # such a step is not taken
def _fit(problem: Problem, screened: Screened) -> Fitted:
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
    count = problem.total_weight if model.frequency and model.penalty else problem.N
    covariance = Covariance.of_all_rows(model, solution, count)
    return Estimate._of(covariance, "population", rows=problem.N)


def _newton(problem: Problem, model: ReducedRegression, start: Start | None) -> Solution:
    sample = model.on(problem.example_rows) if start is None else model.on(*start)
    finish = StoppingRule(problem, model, to_last_digit=problem.N <= SMALL)
    guess, improve, is_near = None, None, False
    if start is not None and len(sample.y) < problem.N and model.short is None:
        first, is_own = fit_sample(model, sample)
        guess = first and first.beta
        if first and is_own:
            improve = partial(look_ahead, model, sample)
            if problem.rows.in_memory:  # a file takes as long to read for any kind of pass
                guess, is_near = warm_up(problem, model, sample, first.beta, LAST_STEP / 2)
    passes = _Passes(problem, model, finish, with_meat=is_near, is_screened=start is not None)
    objective = Objective(
        passes.sums, passes.gram, partial(model.start, sample), problem.N, model.names
    )
    return finish(descend(objective, guess, 0, improve))


@dataclass
class _Passes:
    """The objective on all rows. Any pass that may be the last sums the meat too.

    If the columns were not screened, the first pass checks that they had no need to be.
    """

    problem: Problem
    model: ReducedRegression
    finish: StoppingRule
    with_meat: bool
    is_screened: bool

    def sums(self, beta: np.ndarray) -> Sums:
        problem, model = self.problem, self.model
        with_ranges = not (problem.rows.in_memory or self.finish.ranges)
        *totals, ranges = add_up(problem, partial(_sums, beta, self.with_meat, with_ranges), model)
        at = model.penalised(Sums(*totals), beta)
        if not (self.is_screened or cholesky(at.hessian, NEARLY_ALIASED)):
            raise SingularError("some column may be aliased")
        self.finish.ranges = self.finish.ranges or ranges
        self.with_meat = self.is_screened = True
        return self._restrained(at)

    def gram(self) -> np.ndarray:
        (total,) = add_up(self.problem, lambda block: (block.gram(),), self.model)
        return self.model.for_each_predictor(total) + self.model.ridge

    def _restrained(self, at: Sums) -> Sums:
        """Keep each level of a long term from stepping more than MAX_LEVEL_STEP in η.

        Among thousands, some level has almost no curvature, and the line search would shorten
        every step to suit it. Near the minimum no level is held back, so H is then exact.
        """
        model, layout = self.model, as_coded(self.problem.example_rows.X).layout
        if (
            model.short is None
            or model.loss.limits[0] is None
            or layout.terms[layout.order[-1]].scaled
        ):
            return at
        least = np.abs(at.gradient) / MAX_LEVEL_STEP
        least[model.short] = 0
        return at._replace(hessian=replace(at.hessian, main=np.maximum(at.hessian.main, least)))


def _sums(beta: np.ndarray, with_meat: bool, with_ranges: bool, block: WeightedLoss) -> tuple:
    return *block.sums(beta, with_meat), Ranges.of(as_coded(block.Z.X)) if with_ranges else None
