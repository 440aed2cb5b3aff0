"""Steps 1a′, 1b(i) and 1b(ii) of Algorithm 1: what the pilot says about each row's S and π.

A row's gradient is l̇ = g·z, where g = ∂l/∂η and z holds its columns. Its influence on the
estimate θ is φ = H⁻¹l̇, and the pilot estimates the Hessian H. If a user cares about only some
coefficients, `focus` has their numbers, and φ is cut down to them.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple, cast

import numpy as np

from mvrs_sim.contract.pilot import Pilot
from mvrs_sim.errors import FitError, SingularError, in_pilot
from mvrs_sim.models.linalg import cholesky, flat_columns
from mvrs_sim.models.weighted_loss import WeightedLoss

SKETCH_ROWS = 16


class ProbabilityRule(NamedTuple):
    """A row's mass is (|g| + base)·‖matrix @ z‖^power, or with no base just ‖matrix @ z‖^power."""

    matrix: np.ndarray
    power: int = 1
    base: float | None = 0.0


def influence_map(pilot: Pilot, focus: np.ndarray | None) -> np.ndarray:
    """The matrix that turns l̇ into φ, up to a constant."""
    uncentre = pilot.model.uncentre
    aim = uncentre if focus is None else uncentre[focus]
    return _near_unit(pilot.solution.factor.solve(aim.T).T, pilot)


def leading_eigenvector(influence: np.ndarray, meat: np.ndarray) -> np.ndarray:
    """The u for the largest eigenvalue of Σ φφᵀ, given the map from l̇ to φ and `meat` = Σ l̇l̇ᵀ."""
    spread = influence @ meat @ influence.T
    if not np.isfinite(spread).all():
        raise FitError("the rows' gradients overflow; rescale y or the columns")
    u = np.linalg.eigh(spread).eigenvectors[:, -1]
    return u * np.sign(u[np.abs(u).argmax()])  # the same sign from any LAPACK


def probability_rules(
    pilot: Pilot, names: Collection[str], focus: np.ndarray | None
) -> dict[str, ProbabilityRule]:
    """The rules of these names. A rule gives each row a *mass*, to which its π is proportional."""
    return {name: rule(pilot, focus) for name, rule in PROBABILITY_RULES.items() if name in names}


def optimal(pilot: Pilot, focus: np.ndarray | None) -> ProbabilityRule:
    """‖φ‖, which minimises the trace of the variance."""
    return ProbabilityRule(influence_map(pilot, focus))


def l_optimal(pilot: Pilot, focus: np.ndarray | None) -> ProbabilityRule:
    """‖l̇‖, for the gradient in θ and not in β."""
    return ProbabilityRule(_near_unit(pilot.model.centring.T, pilot))


def leverage(pilot: Pilot, focus: np.ndarray | None) -> ProbabilityRule:
    """zᵀ(ZᵀZ)⁻¹z, which does not look at y."""
    gram = cast(WeightedLoss, pilot.weighted_loss).gram()  # its samplers need a linear predictor
    factor = cholesky(gram)
    if factor is None:
        columns = flat_columns(gram, pilot.model.names[: len(gram)])
        raise in_pilot(SingularError(f"leverage is not defined for collinear columns: {columns}"))
    return ProbabilityRule(np.linalg.inv(factor.L), power=2, base=None)


def balanced(pilot: Pilot, focus: np.ndarray | None) -> ProbabilityRule:
    """(|g| + the mean of |g|)·zᵀH⁻¹z, which gives every direction of θ about as many rows.

    Refinement and standard errors need the Hessian and Σ l̇l̇ᵀ, not the gradient, and need them for
    a rare level as much as for a common one. No change of units affects these masses.
    """
    matrix = sketched(np.linalg.inv(pilot.solution.factor.L))
    # With several predictors the norm depends on the direction of g, which is noise if g is small.
    base = float(np.abs(pilot.residuals).mean()) if len(pilot.residuals) == 1 else 0.0
    return ProbabilityRule(matrix, power=2, base=base)


PROBABILITY_RULES: dict[str, Callable[[Pilot, np.ndarray | None], ProbabilityRule]] = {
    rule.__name__: rule for rule in (optimal, l_optimal, leverage, balanced)
}


def sketched(matrix: np.ndarray) -> np.ndarray:
    """A matrix of few rows whose ‖Mz‖ is near that of `matrix`, to keep a pass cheap.

    It is a random projection, which serves wherever the norm need not be exact.
    """
    if len(matrix) <= SKETCH_ROWS:
        return matrix
    projections = np.random.default_rng(0).standard_normal((SKETCH_ROWS, len(matrix)))
    return projections @ matrix / np.sqrt(SKETCH_ROWS)


def _near_unit(matrix: np.ndarray, pilot: Pilot) -> np.ndarray:
    """Scale so that matrix @ l̇ is well within float32's range, whatever the units."""
    return matrix / (np.sqrt(np.sum(matrix @ pilot.meat * matrix)) or 1.0)
