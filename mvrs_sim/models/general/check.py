"""Trying a user's `Model` on some rows before it is fitted.

A wrong derivative can still lead to a fit, but it gives wrong standard errors in silence. So each
derivative is compared with central differences of the function before it.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from mvrs_sim.errors import FitError, InputError
from mvrs_sim.models.general.objective import GeneralRegression, WeightedModel
from mvrs_sim.models.general.solver import solve_general
from mvrs_sim.models.loss_check import depends_on_other_rows, is_not_derivative
from mvrs_sim.models.rows import Batch

TOLERANCE = 1e-3  # the relative error that a derivative may have


@np.errstate(all="ignore")
def check_model(model: GeneralRegression, batch: Batch) -> None:
    """Check near the start, and near these rows' fit, as an error may vanish at a simple start."""
    rng = np.random.default_rng(0)
    rows = model.on(batch, rng.uniform(0.5, 1.5, len(batch)))
    if not model.loss._defines("fit"):
        _check_at(_nudged(model.start(rows), rng), model, batch, rows)
    with suppress(FitError):  # so few rows may have no fit
        # The fit has other weights than `rows`, so that their gradient is not 0 there.
        fitted = solve_general(model, model.on(batch, np.ones(len(batch))))
        _check_at(_nudged(fitted.beta, rng), model, batch, rows)


def _nudged(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A point close to θ with no round number in it, such as 0 or 1, that could hide an error."""
    return np.where(theta == 0, 1e-9, theta * rng.uniform(0.99, 1, len(theta)))


def _check_at(
    theta: np.ndarray, model: GeneralRegression, batch: Batch, rows: WeightedModel
) -> None:
    """Raise an InputError for the first thing that is wrong at θ. `rows` are those of `batch`."""
    name = model.loss.name

    def gradients_of(part: slice) -> np.ndarray:
        return replace(rows, X=rows.X[part], y=rows.y[part]).gradients(theta).T

    if depends_on_other_rows(gradients_of, len(batch)):
        raise InputError(
            f"in model {name}, a row's gradient depends on which rows are passed with it. If rows "
            "are coupled, set `coupled = True` and take the other rows from `self.sample`"
        )
    if model.loss._defines("value"):
        wrong = _first_wrong(rows.value, _total_gradient(rows, theta), theta, model.names)
        if wrong is not None:
            raise InputError(
                f"the gradient of model {name} is not the derivative of its value in {wrong!r}"
            )
    if rows.has_hessian:
        hessian = rows.hessian(theta)
        wrong = _first_wrong(partial(_total_gradient, rows), hessian, theta, model.names)
        if wrong is not None:
            raise InputError(
                f"the hessian of model {name} is not the derivative of its gradient in {wrong!r}"
            )
    if model.loss.coupled:
        _check_effect_of_weights(theta, model, batch, rows)


def _first_wrong(
    function: Callable, derivatives: np.ndarray, theta: np.ndarray, names: Sequence[str]
) -> str | None:
    """The first parameter in which `derivatives` is not that of the function at θ, if any."""
    sizes = np.maximum(np.abs(theta), 1)
    for j, move in enumerate(np.diag(sizes)):
        is_wrong, _ = is_not_derivative(
            lambda h, move=move: function(theta + h * move), derivatives[j] * sizes[j], TOLERANCE
        )
        if is_wrong.any():
            return names[j]
    return None


def _check_effect_of_weights(
    theta: np.ndarray, model: GeneralRegression, batch: Batch, rows: WeightedModel
) -> None:
    """A coupled row's gradient must be the derivative of the total gradient by the row's weight."""
    weights = np.asarray(rows.weights)
    change = np.random.default_rng(1).uniform(-1, 1, len(batch))

    def with_changed_weights(h: float) -> np.ndarray:
        return _total_gradient(model.on(batch, weights + h * change), theta)

    is_wrong, _ = is_not_derivative(with_changed_weights, rows.residuals(theta) @ change, TOLERANCE)
    if is_wrong.any():
        raise InputError(
            f"in model {model.loss.name}, a row's gradient must be how the weighted sum of the "
            "gradients changes with the row's weight, its effect on the other rows included"
        )


def _total_gradient(rows: WeightedModel, theta: np.ndarray) -> np.ndarray:
    """From the rows' own gradients, which are what is checked, and not by a model's shortcut."""
    return rows.all_weights @ rows.gradients(theta)
