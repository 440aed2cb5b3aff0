"""Minimising any loss on rows in memory: a smooth one by Newton's method, or the check loss."""

from dataclasses import replace
from typing import Any

import numpy as np

from mvrs_sim.errors import InputError, SingularError
from mvrs_sim.models.general.objective import GeneralRegression
from mvrs_sim.models.general.solver import solve_general
from mvrs_sim.models.linalg import cholesky, flat_columns
from mvrs_sim.models.losses import Quantile
from mvrs_sim.models.newton import Solution, minimise, objective_on
from mvrs_sim.models.quantile.check_loss import (
    minimise_check_loss,
    regularised_cholesky,
    rounding,
    snapped,
)
from mvrs_sim.models.quantile.density import Density
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.weighted_loss import NOT_FINITE, WeightedLoss


def solve(model: Regression, rows: WeightedLoss, guess: np.ndarray | None = None) -> Solution:
    """Minimise the loss on rows that are in memory."""
    if isinstance(model, GeneralRegression):
        return solve_general(model, rows, guess)
    if not isinstance(rows.loss, Quantile):
        return minimise(objective_on(model, rows), guess)
    check_rank(model, rows.gram())
    tau, zero, start = rows.loss.tau, rounding(rows), model.start(rows) if guess is None else guess
    beta, residuals, _ = minimise_check_loss(rows, tau, model.ridge, start, zero)
    return quantile_solution(model, beta, Density(as_drawn(rows), tau, residuals, zero))


def hessian_at(rows: WeightedLoss, beta: np.ndarray) -> np.ndarray:
    """The unpenalised Hessian, or for the check loss what stands in for it."""
    if not isinstance(rows.loss, Quantile):
        return rows.sums(beta).hessian
    zero = rounding(rows)
    residuals = snapped(rows, rows.y - rows.eta(beta), zero)
    return Density(as_drawn(rows), rows.loss.tau, residuals, zero).hessian


def quantile_solution(model: Regression, beta: np.ndarray, density: Density) -> Solution:
    factor = regularised_cholesky(hessian := density.hessian + model.ridge)
    return Solution(beta, hessian, factor, notes=tuple(density.reliability_notes(model, factor)))


def as_drawn(rows: WeightedLoss) -> WeightedLoss:
    """A sampled row is one observation of the density, however many rows it stands for."""
    if rows.weights is None:
        return rows
    return replace(rows, weights=None, case_weights=rows.row_weights, frequency=False)


def check_rank(model: Regression, gram: Any) -> None:
    if not np.isfinite(gram.trace()):
        raise InputError(NOT_FINITE)
    if cholesky(gram := gram + model.ridge) is None:
        columns = flat_columns(gram, model.names)
        raise SingularError(f"singular Hessian: constant or collinear columns: {columns}")
