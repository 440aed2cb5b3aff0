"""Newton's method with a line search, which tells a minimum from a loss that has none."""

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

# A point is flat once the decrement gᵀH⁻¹g is this share of one row's noise: the step is then about
# a thousandth of a standard error, and taking it squares the error again.
TOLERANCE = 1e-6
# Under separation the decrement vanishes too, but each step divides det H by about e.
COLLAPSE = 0.1
VANISHED = 1e-12  # a loss for each row that only complete separation reaches that way
BACKTRACKING_STEPS = 30  # steps, after which kinks or far rows must be what holds backtracking up


class Solution(NamedTuple):
    beta: np.ndarray
    hessian: np.ndarray
    factor: Cholesky
    meat: Any = None  # Σ w l̇l̇ᵀ, if it was summed
    value: float = np.nan  # the objective at β
    notes: tuple[str, ...] = ()  # why its standard errors may be wrong
    tallied: Any = None  # as in `Sums`
    decrement: float = 0.0  # gᵀH⁻¹g where the Hessian and the meat were summed


@dataclass(frozen=True)
class Objective:
    """A convex sum over `n_rows` rows.

    `find_gram` gives its Hessian if every ∂²l/∂η² were 1, and `cold_start` a safe first guess.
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
    return Objective(
        lambda beta: model.penalised(weighted_loss.sums(beta), beta),
        lambda: model.for_each_predictor(weighted_loss.gram()) + model.ridge,
        lambda: model.start(weighted_loss),
        len(weighted_loss.y),
        model.names,
    )


class Point(NamedTuple):
    """A β on the way to the minimum, with the sums there and Newton's step from there."""

    beta: np.ndarray
    sums: Sums
    factor: Cholesky
    step: np.ndarray
    decrement: float
    is_flat: bool
    is_collapsing: bool

    def stepped(self) -> Solution:
        value = self.sums.value - self.decrement / 2
        return Solution(
            self.beta + self.step,
            self.sums.hessian,
            self.factor,
            self.sums.meat,
            value,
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
    return next(p for p in points if p.is_flat and (has_minimum or not p.is_collapsing)).stepped()


def descend(
    objective: Objective,
    guess: np.ndarray | None,
    patience: int,
    improve: Callable[[Point], np.ndarray] | None = None,
) -> Iterator[Point]:
    """Give each point at which H has an inverse, until the caller is content or a FitError.

    The first `patience` steps only backtrack. `improve` may offer a better step than Newton's.
    """
    beta, at = _start(objective, guess)
    damping, collapses, last_log_det, heading = 1e-3, 0, np.inf, None
    # A loss with kinks may need a few steps for each row that ends up on one.
    for number in range(limit := 200 + 50 * min(len(beta), 100)):
        factor = cholesky(at.hessian)
        step = -(factor or _damped(objective, at.hessian, damping)).solve(at.gradient)
        decrement, tolerance = -float(at.gradient @ step), _tolerance(objective, beta, at)
        flat = decrement <= tolerance
        log_det = factor.log_determinant() if factor else -np.inf
        collapsing = not log_det > last_log_det - COLLAPSE
        if factor:
            yield (point := Point(beta, at, factor, step, decrement, flat, collapsing))
            heading, step = step, improve(point) if improve else step
        vanished = abs(at.value) < VANISHED * objective.n_rows
        collapses = collapses + 1 if collapsing and (flat or vanished) else 0
        if (flat and not factor) or (collapses == 5 and _runs_off(objective, beta, step)):
            raise _separation(objective, beta if heading is None else heading)
        line = _Line(objective, beta, at, step)
        length, at = line.backtrack() if number < patience else line.descend(tolerance)
        beta, last_log_det = beta + length * step, log_det
        if not factor:
            damping *= 0.1 if length == 1 else 1 / length
    raise ConvergenceError(f"Newton's method did not converge in {limit} steps")


def _start(objective: Objective, guess: np.ndarray | None) -> tuple[np.ndarray, Sums]:
    """Distrust a guess from other rows: under a log link, one outlier that they lacked ruins it."""
    starts = []
    if guess is not None and _finite(at := objective.sums(guess)):
        factor = cholesky(at.hessian)
        if factor and at.gradient @ factor.solve(at.gradient) <= abs(at.value) / 4:
            return guess, at
        starts.append((guess, at))
    if _finite(at := objective.sums(cold := objective.cold_start())):
        starts.append((cold, at))
    if not starts:
        raise ConvergenceError("the loss overflows at the starting values; rescale y or the offset")
    return min(starts, key=lambda start: start[1].value)


def rounding_decrement(beta: np.ndarray, hessian: Any) -> float:
    """The decrement that is left because η has only so many digits."""
    return 1e-28 * float(beta**2 @ hessian.diagonal())


def _tolerance(objective: Objective, beta: np.ndarray, at: Sums) -> float:
    # The loss alone would overstate the noise when it is robust and y has wild outliers.
    noise = min(abs(at.value), at.squares) / objective.n_rows
    return max(TOLERANCE * noise, rounding_decrement(beta, at.hessian))


def _damped(objective: Objective, hessian: np.ndarray, damping: float) -> Cholesky:
    """Stand in for a singular Hessian, as when no row is inside an SVM's margin."""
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
    at: Sums
    step: np.ndarray

    def backtrack(self) -> tuple[float, Sums]:
        """Shorten the step until the loss falls enough (Armijo's rule), allowing for rounding."""
        length, fall = 1.0, -float(self.at.gradient @ self.step)
        for attempt in range(40):
            trial, slope = self._try(length)
            enough = self.at.value - 1e-4 * length * fall + 1e-12 * abs(self.at.value)
            # For a convex loss the slope can show descent even when rounding hides it in the value.
            if slope < np.inf and (trial.value <= enough or slope <= 1e-4 * fall):
                return length, trial
            length *= 0.5 if attempt < 3 else 0.1
        raise ConvergenceError(_NO_DESCENT)

    def descend(self, negligible: float) -> tuple[float, Sums]:
        """Find where at most half of the slope is left (Wolfe's rule), by bisection.

        Unlike backtracking this lands on a narrow kink, so that the next Hessian knows of it.
        """
        level = max(-float(self.at.gradient @ self.step) / 2, negligible)
        highest = self.at.value + negligible + 1e-12 * abs(self.at.value)
        low, high, length, at_low = 0.0, np.inf, 1.0, None
        while low < length < min(high, 1e30):
            trial, slope = self._try(length)
            if abs(slope) <= level and (slope <= 0 or trial.value <= highest):
                return length, trial
            low, high, at_low = (length, high, trial) if slope < 0 else (low, length, at_low)
            length = _between(low, high)
        if at_low is None or high == np.inf or (self.beta + low * self.step == self.beta).all():
            raise ConvergenceError(_NO_DESCENT)
        return low, at_low

    def _try(self, length: float) -> tuple[Sums, float]:
        trial = self.objective.sums(self.beta + length * self.step)
        return trial, float(trial.gradient @ self.step) if _finite(trial) else np.inf


_NO_DESCENT = "no step lowers the loss; its derivatives may not match its value"


def _between(low: float, high: float) -> float:
    """The next length to try. Its order of magnitude is found first."""
    if high == np.inf:
        return 2 * low**2
    if low == 0:
        return high**2 / 2
    return float(np.sqrt(low * high)) if high > 2 * low else (low + high) / 2


def _runs_off(objective: Objective, beta: np.ndarray, step: np.ndarray) -> bool:
    """H also collapses while a far row is let go, but then the other rows keep it regular."""
    return not cholesky(objective.sums(beta + 1000 * step).hessian)


def _separation(objective: Objective, direction: np.ndarray) -> SeparationError:
    movement = np.abs(direction) * np.sqrt(objective.gram.diagonal())
    columns = largest(movement, objective.names, share=0.05)
    error = SeparationError(f"separation: no finite coefficients minimise the loss for {columns}")
    error.direction = direction
    return error


def _finite(sums: Sums) -> bool:
    return bool(np.isfinite(sums.value + sums.hessian.trace()))
