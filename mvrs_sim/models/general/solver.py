"""Minimising a loss that need not be convex, by Newton's method with Marquardt's damping."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from mvrs_sim.errors import ConvergenceError, FitError, SingularError
from mvrs_sim.models.general.objective import GeneralRegression, WeightedModel
from mvrs_sim.models.linalg import COLLINEAR, cholesky, flat_columns, largest
from mvrs_sim.models.newton import Solution
from mvrs_sim.models.rows import Rows

MAX_STEPS = 200
# How long a further Newton step may be, in standard errors: for this solver and for a model's own.
TOLERANCE, OWN_FIT_TOLERANCE = 1e-6, 0.1
ROUNDING = 1e-12
COLLINEAR_BY_DIFFERENCES = 1e-8  # such a Hessian has fewer right digits


class _Point(NamedTuple):
    """The derivatives at θ. `solution` is None unless the loss curves upwards in all directions."""

    gradient: np.ndarray
    hessian: np.ndarray
    solution: Solution | None
    distances: np.ndarray  # each parameter's Newton step, in its standard errors


@np.errstate(all="ignore")  # a step to where the loss is not finite is not taken
def solve_general(model: GeneralRegression, rows: Any, guess: np.ndarray | None = None) -> Solution:
    """Find a strict local minimum, from `guess` if that leads to one, or raise a FitError."""
    if rows.loss._gives("fit"):
        return _own_fit(rows, model.names)
    if guess is not None:
        with suppress(FitError):
            return _descend(rows, guess, model.names)
    return _descend(rows, model.start(rows), model.names)


def solve_on_all_rows(model: GeneralRegression, table: Rows) -> Solution:
    rows = model.on(table.whole(), np.ones(sum(table.sizes)))
    solution = solve_general(model, rows)
    table.whole(passes=len(rows.calls))
    return solution


def _own_fit(rows: WeightedModel, names: Sequence[str]) -> Solution:
    theta = rows.loss._call("fit", (len(names),), *rows.data, rows.all_weights)
    at = _examine(rows, theta)
    if at.solution is None:
        raise _no_minimum(at, names)
    if at.distances.max() > OWN_FIT_TOLERANCE:
        raise ConvergenceError(
            f"the weighted gradients of model {rows.loss.name} do not add up to 0 at its own fit: "
            "it has not converged, or it does not use the weights"
        )
    return at.solution


def _descend(rows: WeightedModel, theta: np.ndarray, names: Sequence[str]) -> Solution:
    if not np.isfinite(value := rows.value(theta)):
        raise ConvergenceError(f"the loss of model {rows.loss.name} is not finite at its start")
    damping, scale = 1e-3, np.zeros(len(theta))
    for _ in range(MAX_STEPS):
        at = _examine(rows, theta)
        if at.solution is not None and at.distances.max() <= TOLERANCE:
            return at.solution._replace(value=value)
        # In units of each parameter's greatest curvature so far, none can leap onto a plateau.
        scale = np.maximum(scale, _scale(at.hessian))
        moved, lower, damping = _step(rows, theta, value, at, np.where(scale, scale, 1), damping)
        if np.array_equal(moved, theta) or (at.solution is None and lower >= value):
            break
        theta, value = moved, lower
    raise _no_minimum(at, names)


def _examine(rows: WeightedModel, theta: np.ndarray) -> _Point:
    residuals, hessian = rows.residuals(theta), rows.hessian(theta)
    terms = rows.row_gradients(residuals)
    gradient = terms.sum(axis=0)
    if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        raise ConvergenceError(f"the derivatives of model {rows.loss.name} are not finite")
    factor = cholesky(hessian, COLLINEAR if rows.has_hessian else COLLINEAR_BY_DIFFERENCES)
    if factor is None:
        return _Point(gradient, hessian, None, np.full(len(theta), np.inf))
    # Each parameter is judged alone. One that runs off to infinity barely changes the loss, but
    # its step never becomes small against its standard error.
    se = np.linalg.norm(terms @ factor.inverse(), axis=0)
    curvatures = hessian.diagonal()
    rounding = ROUNDING * np.sqrt(theta**2 @ curvatures / curvatures)  # all that a perfect fit has
    excess = np.abs(factor.solve(gradient)) - rounding
    solution = Solution(theta, hessian, factor, rows.meat(residuals))
    return _Point(gradient, hessian, solution, np.where(excess > 0, excess / se, 0))


def _scale(hessian: np.ndarray) -> np.ndarray:
    """√|diagonal|. A parameter with no curvature of its own is measured by its mixed ones."""
    own = np.sqrt(np.abs(hessian.diagonal()))
    return np.where(own, own, np.abs(hessian / np.where(own, own, np.inf)).max(axis=1))


def _step(
    rows: WeightedModel,
    theta: np.ndarray,
    value: float,
    at: _Point,
    scale: np.ndarray,
    damping: float,
) -> tuple[np.ndarray, float, float]:
    """The next θ, its loss, and the next damping. Negative curvature is taken as positive."""
    curvatures, axes = np.linalg.eigh(at.hessian / np.outer(scale, scale))
    slopes = (at.gradient / scale) @ axes
    while damping < 1e20:
        moved = theta - axes @ (slopes / (np.abs(curvatures) + damping)) / scale
        lower = rows.value(moved)
        # So near a minimum, rounding can hide the fall in the loss.
        if np.isfinite(lower) and (lower <= value or at.distances.max() < 1e-3):
            return moved, lower, max(damping / 30, 1e-16)
        damping = max(10 * damping, 1e-6)
    return theta, value, damping


def _no_minimum(at: _Point, names: Sequence[str]) -> FitError:
    if at.solution is None:
        return SingularError(
            f"the loss does not curve upwards along {flat_columns(at.hessian, names)}: these rows "
            "do not determine a finite value, or the start is too far from it"
        )
    return ConvergenceError(
        f"no minimum was reached for {largest(np.minimum(at.distances, 1), names, share=0.1)}: it "
        "may lie at infinity, the start may be too far from it, or the loss may not be smooth"
    )
