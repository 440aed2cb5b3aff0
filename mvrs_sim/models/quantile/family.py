"""The family of `Quantile`, whose check loss has a kink and no curvature.

It is minimised by its own solver, in check_loss.py. The density of the residuals at 0 takes the
place of the curvature in the Hessian, and density.py estimates it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mvrs_sim.errors import InputError, SingularError
from mvrs_sim.models.linalg import cholesky, flat_columns
from mvrs_sim.models.loss_family import LossFamily
from mvrs_sim.models.losses import Quantile
from mvrs_sim.models.newton import Solution
from mvrs_sim.models.quantile.check_loss import (
    minimise_check_loss,
    regularised_cholesky,
    snapped_to_zero,
    zero_tolerance,
)
from mvrs_sim.models.quantile.density import Density
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.sums import NOT_FINITE
from mvrs_sim.models.weighted_loss import WeightedLoss


@dataclass(frozen=True)
class QuantileFamily(LossFamily):
    """As `LossFamily`, with the check loss's own solver and its stand-in for the Hessian."""

    loss: Quantile

    is_smooth = False

    def solve(self, model: Regression, rows: WeightedLoss, guess: np.ndarray | None) -> Solution:
        check_rank(model, rows.gram())
        tau = self.loss.tau
        zero = zero_tolerance(rows)
        start = model.start(rows) if guess is None else guess
        beta, residuals, _ = minimise_check_loss(rows, tau, model.ridge, start, zero)
        density = Density(as_single_observations(rows), tau, residuals, zero)
        return quantile_solution(model, beta, density)

    def hessian(self, rows: WeightedLoss, beta: np.ndarray) -> np.ndarray:
        zero = zero_tolerance(rows)
        residuals = snapped_to_zero(rows, rows.y - rows.eta(beta), zero)
        return Density(as_single_observations(rows), self.loss.tau, residuals, zero).hessian


def quantile_solution(model: Regression, beta: np.ndarray, density: Density) -> Solution:
    """The solution at β, with the Hessian and the notes that the density gives."""
    hessian = density.hessian + model.ridge
    factor = regularised_cholesky(hessian)
    return Solution(beta, hessian, factor, notes=tuple(density.reliability_notes(model, factor)))


def as_single_observations(rows: WeightedLoss) -> WeightedLoss:
    """Turn sampling weights into survey weights, for the estimate of the density.

    A sampled row is one observation of it, however many rows it stands for.
    """
    if rows.weights is None:
        return rows
    return replace(rows, weights=None, case_weights=rows.row_weights, frequency=False)


def check_rank(model: Regression, gram: Any) -> None:
    """Raise an error if the columns with this Gram matrix do not determine the coefficients."""
    if not np.isfinite(gram.trace()):
        raise InputError(NOT_FINITE)
    gram = gram + model.ridge
    if cholesky(gram) is None:
        columns = flat_columns(gram, model.names)
        raise SingularError(f"singular Hessian: constant or collinear columns: {columns}")
