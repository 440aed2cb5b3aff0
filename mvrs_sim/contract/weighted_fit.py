"""`context.fit`: the fit of any rows with any weights, for a method with its own estimate."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mvrs_sim.contract.covariance import Covariance, sandwich
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.contract.variance import IndependentRows
from mvrs_sim.errors import FitError, InputError
from mvrs_sim.models.family import BoundModel, WeightedRows
from mvrs_sim.models.problem import Problem


def weighted_fit(
    problem: Problem,
    target: str,
    indices: np.ndarray,
    weights: ArrayLike | None,
    offset: ArrayLike | None,
    inclusion: ArrayLike | None,
    guess: np.ndarray | None,
) -> Estimate:
    """Check the arguments of `context.fit`, fit the rows, and give their sandwich covariance."""
    model = problem.model
    n = len(indices)
    weights = _one_for_each("weights", 1 if weights is None else weights, n)
    inclusion = _one_for_each("inclusion", 0 if inclusion is None else inclusion, n)
    if n <= problem.n_coefficients:
        raise FitError(f"{n} rows are too few for {problem.n_coefficients} coefficients")
    if weights.min() < 0 or not weights.any() or inclusion.min() < 0 or inclusion.max() > 1:
        raise InputError("weights must be at least 0 and not all 0, and inclusion from 0 to 1")

    scale = problem.N / weights.sum()  # the ridge is set against weights that add up to N
    loss = problem.on(indices, weights * scale)
    if offset is not None:
        loss = _with_offset(loss, offset, problem.regression.n_predictors)
    solution = model.solve(loss, guess)

    rows = IndependentRows(penalised_gradients(problem, loss, solution.beta), indices, inclusion)
    covariance = Covariance(model, solution, rows.meat, rows.variance)
    hessian = sandwich(model.centring.T, solution.hessian / scale)
    subsample = Subsample(indices.copy(), weights * scale)
    return Estimate._of(covariance, target, rows=n, hessian=hessian, subsample=subsample)


def penalised_gradients(problem: Problem, loss: WeightedRows, beta: np.ndarray) -> np.ndarray:
    """Each row's weighted gradient in β, with its share of any ridge, as (rows, P)."""
    model = problem.model
    terms = loss.row_gradients(loss.residuals(beta))
    if model.penalty:
        terms += np.outer(np.asarray(loss.weights), model.ridge @ beta / problem.N)
    return terms


def coefficients(name: str, values: ArrayLike, model: BoundModel) -> np.ndarray:
    """A copy of `values` as floats, once it is known to have one for each coefficient."""
    array = np.array(values, float)
    P = len(model.names)
    if array.shape != (P,):
        raise InputError(
            f"{name} must have shape ({P},), one for each coefficient, not {array.shape}"
        )
    return array


def _one_for_each(name: str, values: ArrayLike, *shape: int) -> np.ndarray:
    """Finite `values` of this shape, where a single number stands for all."""
    array = np.asarray(values, float)
    if array.shape not in ((), shape):
        raise InputError(f"{name} must have shape {shape}, as the rows fitted, not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite")
    return np.broadcast_to(array, shape)


def _with_offset(loss: Any, offset: ArrayLike, predictors: int) -> WeightedRows:
    """Add a method's own offset to any that the table has."""
    shape = (predictors, len(loss.y)) if loss.loss.response == "classes" else loss.y.shape
    own = _one_for_each("offset", offset, *shape)
    return replace(loss, offset=own + (0 if loss.offset is None else loss.offset))
