"""`context.fit`: the fit of any rows with any weights, for a method with its own estimate."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mvrs_sim.contract.covariance import Covariance, sandwich
from mvrs_sim.contract.estimate import Estimate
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
    model, n, P = problem.model, len(indices), problem.n_coefficients
    w = _one_for_each("weights", 1 if weights is None else weights, n)
    q = _one_for_each("inclusion", 0 if inclusion is None else inclusion, n)
    if n <= P:
        raise FitError(f"{n} rows are too few for {P} coefficients")
    if w.min() < 0 or not w.any() or q.min() < 0 or q.max() > 1:
        raise InputError("weights must be at least 0 and not all 0, and inclusion from 0 to 1")

    scale = problem.N / w.sum()  # the ridge is set against weights that add up to N
    loss = problem.on(indices, w * scale)
    if offset is not None:
        loss = _with_offset(loss, offset, problem.regression.n_predictors)
    solution = model.solve(loss, guess)
    terms = penalised_gradients(problem, loss, solution.beta) * np.sqrt(n / (n - P))

    def from_sampling() -> np.ndarray:
        return (terms.T * (1 - q)) @ terms

    def from_table() -> np.ndarray:
        """What the total variance adds to that. A row drawn twice is still one observation."""
        merged = _merged(terms, indices)
        return merged.T @ merged - from_sampling()

    hessian = sandwich(model.centring.T, solution.hessian / scale)
    covariance = Covariance(model, solution, from_table, from_sampling)
    return Estimate._of(covariance, target, rows=n, hessian=hessian)


def penalised_gradients(problem: Problem, loss: WeightedRows, beta: np.ndarray) -> np.ndarray:
    """Each row's weighted gradient in β, with its share of any ridge, as (rows, P)."""
    terms, model = loss.row_gradients(loss.residuals(beta)), problem.model
    if model.penalty:
        terms += np.outer(np.asarray(loss.weights), model.ridge @ beta / problem.N)
    return terms


def coefficients(name: str, values: ArrayLike, model: BoundModel) -> np.ndarray:
    array, P = np.array(values, float), len(model.names)
    if array.shape != (P,):
        raise InputError(
            f"{name} must have shape ({P},), one for each coefficient, not {array.shape}"
        )
    return array


def _one_for_each(name: str, values: ArrayLike, *shape: int) -> np.ndarray:
    array = np.asarray(values, float)
    if array.shape not in ((), shape):
        raise InputError(f"{name} must have shape {shape}, as the rows fitted, not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite")
    return np.broadcast_to(array, shape)


def _with_offset(loss: Any, offset: ArrayLike, predictors: int) -> WeightedRows:
    shape = (predictors, len(loss.y)) if loss.loss.response == "classes" else loss.y.shape
    own = _one_for_each("offset", offset, *shape)
    return replace(loss, offset=own + (0 if loss.offset is None else loss.offset))


def _merged(terms: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Add up the terms of each distinct row."""
    order = np.argsort(indices)
    firsts = np.flatnonzero(np.diff(indices[order], prepend=-1))
    return terms if len(firsts) == len(indices) else np.add.reduceat(terms[order], firsts)
