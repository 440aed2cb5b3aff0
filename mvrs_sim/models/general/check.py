"""Trying a user's `Model` on some rows. A wrong derivative would give wrong standard errors."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mvrs_sim.errors import FitError, InputError
from mvrs_sim.models.general.objective import GeneralRegression, WeightedModel
from mvrs_sim.models.general.solver import solve_general
from mvrs_sim.models.loss_check import depends_on_other_rows, is_not_derivative
from mvrs_sim.models.rows import Batch

TOLERANCE = 1e-3


@np.errstate(all="ignore")
def check_model(model: GeneralRegression, batch: Batch) -> None:
    """Check near the start, and near these rows' fit, as an error may vanish at a simple start."""
    rng = np.random.default_rng(0)
    rows = model.on(batch, rng.uniform(0.5, 1.5, len(batch)))
    points = [] if model.loss._defines("fit") else [model.start(rows)]
    for theta in points:
        _check_at(_nudged(theta, rng), model, batch, rows)
    with suppress(FitError):  # so few rows may have no fit
        # Its weights differ, so that the gradient of `rows` is not 0 there.
        fitted = solve_general(model, model.on(batch, np.ones(len(batch))))
        _check_at(_nudged(fitted.beta, rng), model, batch, rows)


def _nudged(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return theta * rng.uniform(0.99, 1, len(theta)) + 1e-9 * (theta == 0)


def _check_at(
    theta: np.ndarray, model: GeneralRegression, batch: Batch, rows: WeightedModel
) -> None:
    name, weights = model.loss.name, np.asarray(rows.weights)

    def total(rows: WeightedModel, theta: np.ndarray = theta) -> np.ndarray:
        return rows.gradient(rows.residuals(theta))

    def gradients_of(part: slice) -> np.ndarray:
        return replace(rows, X=rows.X[part], y=rows.y[part]).gradients(theta).T

    def wrong_along(function: Callable, stated: np.ndarray) -> list[str]:
        sizes = np.maximum(np.abs(theta), 1)
        return [
            parameter
            for parameter, axis, slope in zip(model.names, np.diag(sizes), stated, strict=True)
            if is_not_derivative(
                lambda h, axis=axis: function(theta + h * axis), slope * axis.sum(), TOLERANCE
            )[0].any()
        ]

    if depends_on_other_rows(gradients_of, len(batch)):
        raise InputError(
            f"in model {name}, a row's gradient depends on which rows are passed with it. If rows "
            "are coupled, set `coupled = True` and take the other rows from `self.sample`"
        )
    if model.loss._defines("value") and (wrong := wrong_along(rows.value, total(rows))):
        raise InputError(
            f"the gradient of model {name} is not the derivative of its value in {wrong[0]!r}"
        )
    if rows.has_hessian and (wrong := wrong_along(lambda x: total(rows, x), rows.hessian(theta))):
        raise InputError(
            f"the hessian of model {name} is not the derivative of its gradient in {wrong[0]!r}"
        )
    if model.loss.coupled:
        change = np.random.default_rng(1).uniform(-1, 1, len(batch))
        stated = rows.residuals(theta) @ change
        moved = is_not_derivative(
            lambda h: total(model.on(batch, weights + h * change)), stated, TOLERANCE
        )
        if moved[0].any():
            raise InputError(
                f"in model {name}, a row's gradient must be how the weighted sum of the gradients "
                "changes with the row's weight, its effect on the other rows included"
            )
