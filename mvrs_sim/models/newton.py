"""Newton's method with a line search, which tells a minimum from a loss that has none.

`descend` gives the points one after another, and its caller decides when to stop. `minimise` is the
caller for rows in memory, and the exact fit has its own in inference/finish.py.

With g the gradient and H the Hessian, a point's *decrement* is gᵀH⁻¹g: twice the fall in the loss
that Newton's step expects. A small one does not prove a minimum. Under *separation*, as when a
column predicts y perfectly, the loss falls for ever and ever more slowly. The sign of that is a
Hessian that *collapses*, which means that its determinant keeps shrinking from step to step.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mvrs_sim.errors import ConvergenceError, SeparationError, SingularError
from mvrs_sim.models.linalg import Cholesky, cholesky, flat_columns, largest
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.sums import Sums
from mvrs_sim.models.weighted_loss import WeightedLoss

# A point is flat once the decrement is this share of one row's noise: the step is then about a
# thousandth of a standard error, and taking it squares the error again.
TOLERANCE = 1e-6
COLLAPSE = 0.1  # the fall in log det H that counts as one. Under separation it is about 1 a step
COLLAPSES_IN_A_ROW = 5  # after which separation is tested for
VANISHED = 1e-12  # a mean loss that a collapsing fit reaches only under complete separation
BACKTRACKING_STEPS = 30  # if these do not suffice, kinks or far rows need the finer line search

_NO_DESCENT = "no step lowers the loss; its derivatives may not match its value"


class Solution(NamedTuple):
    """The minimum β, with the Hessian there and its Cholesky factor."""

    beta: np.ndarray
    hessian: np.ndarray
    factor: Cholesky
    meat: Any = None  # Σ w l̇l̇ᵀ, if it was summed
    value: float = np.nan  # the objective at β
    notes: tuple[str, ...] = ()  # why its standard errors may be wrong
    tallied: Any = None  # as in `Sums`
    decrement: float = 0.0  # that of the point at which the Hessian and the meat were summed


@dataclass(frozen=True)
class Objective:
    """A convex sum over `n_rows` rows, as a function of the coefficients with these `names`.

    Attributes
    ----------
    sums : gives its value and derivatives at a β.
    find_gram : gives the Hessian that it would have if every row's ∂²l/∂η² were 1.
    cold_start : gives a safe first guess.
    """

    sums: Callable[[np.ndarray], Sums]
    find_gram: Callable[[], np.ndarray]
    cold_start: Callable[[], np.ndarray]
    n_rows: int
    names: Sequence[str]

    @cached_property
    def gram(self) -> np.ndarray:
        return self.find_gram()


def objective_on(model: Regression, weighted_loss: WeightedLoss) -> Objective:
    """The penalised loss on rows that are in memory."""
    return Objective(
        sums=lambda beta: model.penalised(weighted_loss.sums(beta), beta),
        find_gram=lambda: model.for_each_predictor(weighted_loss.gram()) + model.ridge,
        cold_start=lambda: model.start(weighted_loss),
        n_rows=len(weighted_loss.y),
        names=model.names,
    )


class Point(NamedTuple):
    """A β on the way to the minimum, with the sums there and Newton's step from there."""

    beta: np.ndarray
    sums: Sums
    factor: Cholesky
    step: np.ndarray
    decrement: float
    is_flat: bool  # whether the decrement is within the tolerance
    is_collapsing: bool  # true of the first point too, as it has no other to compare with

    def stepped(self) -> Solution:
        """The solution at the end of Newton's step, with the derivatives from before it."""
        return Solution(
            self.beta + self.step,
            self.sums.hessian,
            self.factor,
            self.sums.meat,
            value=self.sums.value - self.decrement / 2,
            tallied=self.sums.tallied,
            decrement=self.decrement,
        )


@np.errstate(over="ignore", invalid="ignore")  # the line search turns back from an overflow
def minimise(
    objective: Objective, guess: np.ndarray | None = None, has_minimum: bool = False
) -> Solution:
    """Find the unique minimum, or raise a FitError that says why there is none.

    It takes two Hessians to rule out separation. `has_minimum` says that it is ruled out already.
    """
    points = descend(objective, guess, BACKTRACKING_STEPS)
    minima = (p for p in points if p.is_flat and (has_minimum or not p.is_collapsing))
    return next(minima).stepped()


def descend(
    objective: Objective,
    guess: np.ndarray | None,
    backtracking_steps: int,
    improve: Callable[[Point], np.ndarray] | None = None,
) -> Iterator[Point]:
    """Give each point at which H has an inverse, until the caller stops or a FitError is raised.

    The first `backtracking_steps` use Armijo's line search, and the rest Wolfe's. `improve` may
    offer a better step from a point than Newton's.
    """
    beta, sums = _start(objective, guess)
    damping = 1e-3
    collapses = 0
    last_log_det = np.inf
    last_newton_step = None
    # A loss with kinks may need a few steps for each row that ends up on one.
    max_steps = 200 + 50 * min(len(beta), 100)
    for number in range(max_steps):
        factor = cholesky(sums.hessian)
        step = -(factor or _damped(objective, sums.hessian, damping)).solve(sums.gradient)
        decrement = -float(sums.gradient @ step)
        tolerance = _tolerance(objective, beta, sums)
        is_flat = decrement <= tolerance
        log_det = factor.log_determinant() if factor else -np.inf
        is_collapsing = not log_det > last_log_det - COLLAPSE
        if factor:
            point = Point(beta, sums, factor, step, decrement, is_flat, is_collapsing)
            yield point
            last_newton_step = step
            if improve:
                step = improve(point)

        has_vanished = abs(sums.value) < VANISHED * objective.n_rows
        collapses = collapses + 1 if is_collapsing and (is_flat or has_vanished) else 0
        is_flat_and_singular = is_flat and not factor
        if is_flat_and_singular or (
            collapses == COLLAPSES_IN_A_ROW and _is_singular_far_ahead(objective, beta, step)
        ):
            raise _separation(objective, beta if last_newton_step is None else last_newton_step)

        line = _Line(objective, beta, sums, step)
        length, sums = line.armijo() if number < backtracking_steps else line.wolfe(tolerance)
        beta = beta + length * step
        last_log_det = log_det
        if not factor:  # damp less after a full step, and more after a shortened one
            damping *= 0.1 if length == 1 else 1 / length
    raise ConvergenceError(f"Newton's method did not converge in {max_steps} steps")


def _start(objective: Objective, guess: np.ndarray | None) -> tuple[np.ndarray, Sums]:
    """The guess if it is near the minimum, and otherwise the better of it and the cold start.

    A guess comes from other rows. Under a log link, one outlier that they lacked ruins it.
    """
    starts = []
    if guess is not None:
        sums = objective.sums(guess)
        if _is_finite(sums):
            factor = cholesky(sums.hessian)
            if factor and sums.gradient @ factor.solve(sums.gradient) <= abs(sums.value) / 4:
                return guess, sums
            starts.append((guess, sums))
    cold = objective.cold_start()
    sums = objective.sums(cold)
    if _is_finite(sums):
        starts.append((cold, sums))
    if not starts:
        raise ConvergenceError("the loss overflows at the starting values; rescale y or the offset")
    return min(starts, key=lambda start: start[1].value)


def rounding_decrement(beta: np.ndarray, hessian: Any) -> float:
    """The decrement that is left because η has only so many digits."""
    return 1e-28 * float(beta**2 @ hessian.diagonal())


def _tolerance(objective: Objective, beta: np.ndarray, sums: Sums) -> float:
    """The decrement up to which a point is flat."""
    # The loss alone would overstate the noise when it is robust and y has wild outliers.
    noise = min(abs(sums.value), sums.squares) / objective.n_rows
    return max(TOLERANCE * noise, rounding_decrement(beta, sums.hessian))


def _damped(objective: Objective, hessian: np.ndarray, damping: float) -> Cholesky:
    """Factor a singular Hessian plus a multiple of the Gram matrix, as Levenberg's method does.

    A Hessian can be singular when the columns are not, as when no row is inside an SVM's margin.
    """
    gram = objective.gram
    if cholesky(gram) is None:
        columns = flat_columns(gram, objective.names)
        raise SingularError(f"singular Hessian: constant or collinear columns: {columns}")
    for _ in range(100):
        if factor := cholesky(hessian + damping * gram):
            return factor
        damping *= 1e3
    raise ConvergenceError("the Hessian cannot be inverted")


@dataclass(frozen=True)
class _Line:
    """The objective along β + length·step. Each search gives a length and the sums there."""

    objective: Objective
    beta: np.ndarray
    sums: Sums  # at β
    step: np.ndarray

    def armijo(self) -> tuple[float, Sums]:
        """Shorten the step until the loss falls enough, allowing for rounding."""
        length = 1.0
        fall = -float(self.sums.gradient @ self.step)
        for attempt in range(40):
            trial, slope = self._try(length)
            enough = self.sums.value - 1e-4 * length * fall + 1e-12 * abs(self.sums.value)
            # For a convex loss the slope can show descent even when rounding hides it in the value.
            if slope < np.inf and (trial.value <= enough or slope <= 1e-4 * fall):
                return length, trial
            length *= 0.5 if attempt < 3 else 0.1
        raise ConvergenceError(_NO_DESCENT)

    def wolfe(self, negligible: float) -> tuple[float, Sums]:
        """Find by bisection where at most half of the slope is left, or a `negligible` one.

        Unlike backtracking this lands on a narrow kink, so that the next Hessian knows of it.
        """
        greatest_slope = max(-float(self.sums.gradient @ self.step) / 2, negligible)
        greatest_value = self.sums.value + negligible + 1e-12 * abs(self.sums.value)
        too_short, too_long = 0.0, np.inf
        sums_if_short = None
        length = 1.0
        while too_short < length < min(too_long, 1e30):
            trial, slope = self._try(length)
            if abs(slope) <= greatest_slope and (slope <= 0 or trial.value <= greatest_value):
                return length, trial
            if slope < 0:
                too_short = length
                sums_if_short = trial
            else:
                too_long = length
            length = _between(too_short, too_long)
        # No length is left between the two. The shorter will do, if it moves β at all.
        stays = (self.beta + too_short * self.step == self.beta).all()
        if sums_if_short is None or too_long == np.inf or stays:
            raise ConvergenceError(_NO_DESCENT)
        return too_short, sums_if_short

    def _try(self, length: float) -> tuple[Sums, float]:
        """The sums at this length and the slope along the line, which is ∞ after an overflow."""
        trial = self.objective.sums(self.beta + length * self.step)
        slope = float(trial.gradient @ self.step) if _is_finite(trial) else np.inf
        return trial, slope


def _between(low: float, high: float) -> float:
    """The next length to try. Its order of magnitude is found first."""
    if high == np.inf:
        return 2 * low**2
    if low == 0:
        return high**2 / 2
    return float(np.sqrt(low * high)) if high > 2 * low else (low + high) / 2


def _is_singular_far_ahead(objective: Objective, beta: np.ndarray, step: np.ndarray) -> bool:
    """Tell separation from a far row that is losing its weight, which also makes H collapse.

    Once such a row has lost it, the other rows keep H regular.
    """
    return not cholesky(objective.sums(beta + 1000 * step).hessian)


def _separation(objective: Objective, direction: np.ndarray) -> SeparationError:
    """The error for coefficients that run off in this direction, which names the chief ones."""
    movement = np.abs(direction) * np.sqrt(objective.gram.diagonal())
    columns = largest(movement, objective.names, share=0.05)
    error = SeparationError(f"separation: no finite coefficients minimise the loss for {columns}")
    error.direction = direction
    return error


def _is_finite(sums: Sums) -> bool:
    return bool(np.isfinite(sums.value + sums.hessian.trace()))
