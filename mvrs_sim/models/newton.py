"""Newton's method with a line search, which tells a minimum from a loss that has none."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mvrs_sim.errors import ConvergenceError, FitError, SeparationError, SingularError
from mvrs_sim.models.linalg import Cholesky, cholesky, flat_columns, largest
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.weighted_loss import Sums, WeightedLoss

MAX_STEPS = 100
# Stop once the decrement gᵀH⁻¹g is this share of one row's noise: the last step is then about a
# thousandth of a standard error, and taking it squares the error again.
TOLERANCE = 1e-6
# Under separation the decrement vanishes too, but each step divides det H by about e.
COLLAPSE = 0.1
VANISHED = 1e-12  # a loss for each row that only complete separation reaches that way


class Solution(NamedTuple):
    beta: np.ndarray
    hessian: np.ndarray
    factor: Cholesky
    meat: Any = 0.0  # as in Sums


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


# Given β, the sums there and the Hessian's factor: a better step than Newton's, or the solution.
Adviser = Callable[[np.ndarray, Sums, Cholesky], np.ndarray | Solution]


@np.errstate(over="ignore", invalid="ignore")  # the line search turns back from an overflow
def minimise(
    objective: Objective,
    guess: np.ndarray | None = None,
    has_minimum: bool = False,
    adviser: Adviser | None = None,
) -> Solution:
    """Find the unique minimum, or raise a FitError that says why there is none.

    It takes two Hessians to rule out separation. `has_minimum` says that it is ruled out already.
    Only then is the `adviser` asked.
    """
    beta, at = _start(objective, guess)
    damping, collapses, last_log_det = 1e-3, 0, np.inf
    for _ in range(MAX_STEPS):
        factor = cholesky(at.hessian)
        step = -(factor or _damped(objective, at.hessian, damping)).solve(at.gradient)
        decrement = -float(at.gradient @ step)
        flat = decrement <= _tolerance(objective, beta, at)
        log_det = factor.log_determinant() if factor else -np.inf
        collapsing = not has_minimum and not log_det > last_log_det - COLLAPSE
        if flat and factor and not collapsing:
            return Solution(beta + step, at.hessian, factor, at.meat)
        if adviser and has_minimum and factor:
            if isinstance(advice := adviser(beta, at, factor), Solution):
                return advice
            step = advice
        vanished = abs(at.value) < VANISHED * objective.n_rows
        collapses = collapses + 1 if collapsing and (flat or vanished) else 0
        if collapses == 5 or (flat and not factor):
            raise _separation(objective, step if factor else beta)
        beta, at, length = _line_search(objective, beta, at, step, decrement)
        last_log_det = log_det
        if not factor:
            damping *= 0.1 if length == 1 else 1 / length
    raise ConvergenceError(f"Newton's method did not converge in {MAX_STEPS} steps")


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


def _tolerance(objective: Objective, beta: np.ndarray, at: Sums) -> float:
    # The loss alone would overstate the noise when it is robust and y has wild outliers.
    noise = min(abs(at.value), at.squares) / objective.n_rows
    rounding = 1e-28 * float(beta**2 @ at.hessian.diagonal())
    return max(TOLERANCE * noise, rounding)


def _damped(objective: Objective, hessian: np.ndarray, damping: float) -> Cholesky:
    """Stand in for a singular Hessian, as when no row is inside an SVM's margin."""
    gram = objective.gram
    if cholesky(gram) is None:
        columns = flat_columns(gram, objective.names)
        raise SingularError(f"singular Hessian: constant or collinear columns: {columns}")
    for _ in range(MAX_STEPS):
        if factor := cholesky(hessian + damping * gram):
            return factor
        damping *= 1e3
    raise ConvergenceError("the Hessian cannot be inverted")


def _line_search(
    objective: Objective, beta: np.ndarray, at: Sums, step: np.ndarray, decrement: float
) -> tuple[np.ndarray, Sums, float]:
    """Shorten the step until the loss falls enough (Armijo's rule), allowing for rounding."""
    length = 1.0
    for attempt in range(40):
        trial = objective.sums(beta + length * step)
        enough = at.value - 1e-4 * length * decrement + 1e-12 * abs(at.value)
        # For a convex loss the slope can show descent even when rounding hides it in the value.
        descends = trial.value <= enough or trial.gradient @ step <= 1e-4 * decrement
        if descends and _finite(trial):
            return beta + length * step, trial, length
        length *= 0.5 if attempt < 3 else 0.1
    raise ConvergenceError("no step lowers the loss; its derivatives may not match its value")


def _separation(objective: Objective, direction: np.ndarray) -> FitError:
    movement = np.abs(direction) * np.sqrt(objective.gram.diagonal())
    columns = largest(movement, objective.names, share=0.05)
    return SeparationError(f"separation: no finite coefficients minimise the loss for {columns}")


def _finite(sums: Sums) -> bool:
    return bool(np.isfinite(sums.value + sums.hessian.trace()))
