"""The exact fit: Newton's method on all rows, started from a fit to a sample of them."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count
from typing import Any

import numpy as np

from mvrs_sim.errors import FitError
from mvrs_sim.inference.aliasing import SUSPECT
from mvrs_sim.inference.estimate import MEstimate
from mvrs_sim.inference.lookahead import LookAhead
from mvrs_sim.inference.refine import corrected
from mvrs_sim.inference.screening import Gaps, Start, screen
from mvrs_sim.inference.variance import FactoredCovariance, about_mean
from mvrs_sim.models import Loss
from mvrs_sim.models.coded import as_coded
from mvrs_sim.models.linalg import cholesky
from mvrs_sim.models.losses import Linear, Quantile
from mvrs_sim.models.newton import Objective, Solution, minimise, objective_on
from mvrs_sim.models.passes import add_up
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.rows import ArrayRows
from mvrs_sim.models.solver import minimise_check_loss, solve
from mvrs_sim.models.weighted_loss import Sums, WeightedLoss
from mvrs_sim.sampling.context import Context
from mvrs_sim.sampling.pilot import with_prior
from mvrs_sim.sampling.subsample import Anchor, Subsample, uniform_subsample

WARM_UP_PASSES = 3
MAX_LEVEL_STEP = 4
# Up to so many numbers in a row, exact passes cost little more than refining a subsample. Coded
# terms are dear in a subsample, whose variance needs them spelt out, and reading a file is dear.
NARROW, NARROW_IF_CODED, NARROW_IN_A_FILE = 12, 32, 128


@dataclass(frozen=True)
class FullEstimate(MEstimate):
    """`solution` holds the exact Σ l̇l̇ᵀ, of so many `observations`."""

    observations: float
    gaps: Gaps | None = None
    notes: tuple[str, ...] = ()

    def meat(self) -> np.ndarray:
        pull = self.model.ridge @ self.solution.beta
        return about_mean(self.solution.meat, pull, self.observations)

    def gradient_variance(self) -> np.ndarray:
        return np.zeros_like(self.solution.hessian)


class EliminatedEstimate(FullEstimate):
    """With a long term, H⁻¹ is diag(d) + K S⁻¹Kᵀ, and the sandwich keeps a like form."""

    @cached_property
    def cov_of_full_fit(self) -> Any:
        factor: Any = self.solution.factor
        (d, K, S), meat, uncentre = factor, self.solution.meat, self.model.uncentre
        half = S.solve(K.T).T
        through = meat @ half
        F = d[:, None] * through + K @ (half.T @ through) / 2
        mean = factor.solve(self.model.ridge @ self.solution.beta)[:, None]  # 0 with no ridge
        F, K = np.hstack([F, -mean / (2 * self.observations)]), np.hstack([K, mean])
        return FactoredCovariance(d**2 * meat.diagonal(), uncentre @ F, uncentre @ K)

    @cached_property
    def cov_full(self) -> Any:
        nothing = np.zeros((len(self.theta), 0))
        return FactoredCovariance(np.zeros(len(nothing)), nothing, nothing)

    @property
    def cov_population(self) -> Any:
        return self.cov_of_full_fit

    @cached_property
    def implied_variances(self) -> np.ndarray:
        factor: Any = self.solution.factor
        K = self.model.uncentre @ factor.K
        return factor.d + np.einsum("ij,ji->i", K, factor.S.solve(K.T))


def full_fit(problem: Problem) -> FullEstimate:
    """The minimum on all rows, or a FitError if there is no unique one."""
    return _solve(problem, problem.model, _uniform_start(problem), stop_early=False)


def screened_fit(
    problem: Problem, stop_early: bool = False, guess: np.ndarray | None = None
) -> FullEstimate:
    """As `full_fit`, for all that the table determines. The estimate's `gaps` say what it does not.

    With `stop_early`, no pass is spent on digits far below the standard errors. A `guess` at β
    takes the place of the passes that would improve the start.
    """
    model = problem.model
    if can_eliminate(problem):
        layout = as_coded(problem.glimpse.X).layout
        model = replace(model, short=layout.short_columns(problem.intercept))
    is_quadratic = type(model.loss) is Linear and not model.penalty
    in_memory = isinstance(problem.rows, ArrayRows)
    if is_quadratic and in_memory and (solution := _least_squares(problem, model)):
        return _estimate(problem, model, solution)
    model, start, gaps, notes = screen(problem, model, _uniform_start(problem))
    guess = guess if model.basis is None else None
    return replace(_solve(problem, model, start, stop_early, guess), gaps=gaps, notes=notes)


def can_eliminate(problem: Problem) -> bool:
    has_long_term = as_coded(problem.glimpse.X).layout.long_term is not None
    return has_long_term and problem.model.n_predictors == 1


def has_cheap_hessian(problem: Problem) -> bool:
    """Whether a pass for the Hessian costs little more than one for the gradient alone."""
    X = as_coded(problem.glimpse.X)
    most = NARROW_IF_CODED if X.layout.terms else NARROW
    if not isinstance(problem.rows, ArrayRows):
        most = NARROW_IN_A_FILE
    return X.numbers.shape[1] + problem.intercept <= max(most, X.shape[1] / 2)


def anchor_at(problem: Problem, beta: np.ndarray) -> Anchor:
    """Find the gradient of the unpenalised loss, in O(Nd)."""
    return Anchor(beta, *add_up(problem, partial(_gradient, beta)))


def full(context: Context, n: int, k: int, rng: np.random.Generator) -> Subsample:
    """The sampler that takes every row, once."""
    return Subsample(np.arange(context.N), np.ones(context.N), inclusion=np.ones(context.N))


def _uniform_start(problem: Problem) -> Start:
    N, batch = problem.N, problem.start
    if batch is None:
        n = min(max(N // 25, 5000, 50 * problem.n_coefficients), 50_000)
        # The seed moves the start only, not the minimum.
        sample = uniform_subsample(N, n, np.random.default_rng(0))
        batch = problem.rows.take(sample.indices if 2 * n < N else np.arange(N))
    return Start(batch, np.full(len(batch), N / len(batch)))


@np.errstate(over="ignore", invalid="ignore")  # a step that overflows is not taken
def _solve(
    problem: Problem,
    model: Regression,
    start: Start,
    stop_early: bool,
    guess: np.ndarray | None = None,
) -> FullEstimate:
    sample = model.on(start.batch, start.weights)
    if isinstance(model.loss, Quantile):
        return _estimate(problem, model, _exact_quantile(problem, model, sample))
    is_part = len(start.batch) < problem.N
    pilot, has_minimum = _pilot(model, sample) if is_part and model.short is None else (None, False)
    # A rare group's start is too rough for one exact pass to be the last, however it is improved.
    has_rare_groups = bool(np.ptp(start.weights))
    ahead = (
        LookAhead(problem, model, start, pilot.beta, stop_early) if pilot and has_minimum else None
    )
    if pilot and guess is None:
        guess = pilot.beta
        if ahead:
            guess = _warmed_up(ahead, guess, _warm_up_passes(problem, has_rare_groups))
    meat_from = 0 if stop_early and has_minimum and not has_rare_groups else 1
    objective = _on_all_rows(problem, model, model.start(sample), meat_from, ahead)
    return _estimate(problem, model, minimise(objective, guess, has_minimum, ahead))


def _least_squares(problem: Problem, model: Regression) -> Solution | None:
    """One Newton step is exact, so no sample is needed. None if some column may be aliased."""
    beta = model.start(model.on(problem.glimpse))
    at = Sums(*add_up(problem, lambda block: block.sums(beta), model))
    if not (np.isfinite(at.value) and (factor := cholesky(at.hessian, SUSPECT))):
        return None
    fitted = beta - factor.solve(at.gradient)

    def gradient_and_meat(block: WeightedLoss) -> tuple[np.ndarray, Any]:
        residuals = block.residuals(fitted)
        return block.gradient(residuals), block.meat(residuals)

    gradient, meat = add_up(problem, gradient_and_meat, model)
    return Solution(fitted - factor.solve(gradient), at.hessian, factor, meat)  # mends rounding


def _exact_quantile(problem: Problem, model: Regression, sample: WeightedLoss) -> Solution:
    beta, is_near = model.start(sample), False
    if len(sample.y) < problem.N and model.short is None:
        with suppress(FitError):  # the sample may lack a rare level
            beta, is_near = solve(model, sample).beta, True

    def objective_for(loss: Loss) -> Objective:
        return _on_all_rows(problem, replace(model, loss=loss), beta, np.inf)

    observations = round(problem.total_weight) if model.frequency else problem.N
    return minimise_check_loss(objective_for, sample, observations, beta, is_near)


def _estimate(problem: Problem, model: Regression, solution: Solution) -> FullEstimate:
    if isinstance(solution.meat, float):
        (meat,) = add_up(problem, partial(_meat, solution.beta), model)
        solution = solution._replace(meat=meat)
    observations = problem.total_weight if model.frequency and model.penalty else problem.N
    kind = FullEstimate if model.short is None else EliminatedEstimate
    return kind(model, solution, None, observations)


def _pilot(model: Regression, sample: WeightedLoss) -> tuple[Solution, bool]:
    """The sample's fit, and whether it needed no prior, which proves that a minimum exists."""
    objective = objective_on(model, sample)
    try:
        return minimise(objective), True
    except FitError:
        one_row = objective.gram.diagonal() / len(sample.y)
        precision = np.where(one_row > 0, one_row, objective.gram[0, 0] / len(sample.y) or 1) / 4
        return minimise(with_prior(objective, precision), has_minimum=True), False


def _warm_up_passes(problem: Problem, has_rare_groups: bool) -> int:
    """How many passes for the gradient alone are likely to save dearer ones."""
    if has_cheap_hessian(problem):
        if not isinstance(problem.rows, ArrayRows):  # a file takes as long to read for any pass
            return 0
        if problem.model.n_predictors == 1:
            return int(not has_rare_groups)
    return min(1 + problem.n_coefficients // NARROW_IF_CODED, WARM_UP_PASSES)


def _warmed_up(ahead: LookAhead, beta: np.ndarray, passes: int) -> np.ndarray:
    with suppress(FitError):  # the sample may be too unlike the table to help
        for _ in range(passes):
            anchor = Anchor(beta, *ahead.add_up(partial(_gradient, beta)))
            beta = corrected(ahead.model, ahead.sample, anchor, beta).beta
    return beta


def _on_all_rows(
    problem: Problem,
    model: Regression,
    cold_start: np.ndarray,
    meat_from: float,
    ahead: LookAhead | None = None,
) -> Objective:
    """Each evaluation is one pass. From number `meat_from` on it sums l̇l̇ᵀ too, to save one."""
    passes = count()

    def sums(beta: np.ndarray) -> Sums:
        over_block = partial(WeightedLoss.sums, beta=beta, with_meat=next(passes) >= meat_from)
        totals = ahead.add_up(over_block) if ahead else add_up(problem, over_block, model)
        return _restrained(problem, model, model.penalised(Sums(*totals), beta))

    def gram() -> np.ndarray:
        (total,) = add_up(problem, lambda block: (block.gram(),), model)
        return model.for_each_predictor(total) + model.ridge

    return Objective(sums, gram, lambda: cold_start, problem.N, model.names)


def _restrained(problem: Problem, model: Regression, at: Sums) -> Sums:
    """Keep each level of a long term from stepping more than MAX_LEVEL_STEP in η.

    Among thousands, some level has almost no curvature, and the line search would shorten every
    step to suit it. The added curvature vanishes with the gradient, so the answer is the same.
    """
    layout = as_coded(problem.glimpse.X).layout
    if model.short is None or model.loss.limits[0] is None or layout.terms[layout.order[-1]].scaled:
        return at
    added = np.abs(at.gradient) / MAX_LEVEL_STEP
    added[model.short] = 0
    return at._replace(hessian=replace(at.hessian, main=at.hessian.main + added))


def _gradient(beta: np.ndarray, block: WeightedLoss) -> tuple[np.ndarray]:
    return (block.gradient(block.residuals(beta)),)


def _meat(beta: np.ndarray, block: WeightedLoss) -> tuple[Any]:
    eta = block.eta(beta)
    return (block.meat(block.residuals_at(eta), eta),)
