"""Minimising the loss of a `Model`, which need not be convex.

SciPy's trust-region method does the search. It keeps each step within a region in which the loss
is nearly quadratic, so it does not leap to some far minimum. But SciPy does not decide when the fit
has converged. Convergence takes a positive definite Hessian, and a small *distance*: the length of
a further Newton step, in standard errors, for the parameter in which it is longest.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mvrs_sim.errors import ConvergenceError, FitError, SingularError
from mvrs_sim.models.general.objective import GeneralRegression, WeightedModel
from mvrs_sim.models.linalg import COLLINEAR, cholesky, flat_columns, largest
from mvrs_sim.models.newton import Solution

TOLERANCE = 1e-6  # the distance at which a fit has converged
OWN_FIT_TOLERANCE = 0.1  # the distance at which the result of a model's `fit` method is accepted
NEAR = 1e-3  # the distance below which rounding may hide a fall in the loss, so the search ends
ROUNDING = 1e-12  # A step that is this share of θ is only rounding, as it is in a perfect fit.
COLLINEAR_BY_DIFFERENCES = 1e-8  # such a Hessian has fewer right digits
# The search is started again after so many steps, with units that suit where it has got to.
STEPS_PER_ROUND = 100
MAX_ROUNDS = 50
FIRST_RADIUS = 0.1  # of the trust region from a user's start, as a share of each parameter
EXTRA_CURVATURE = 1e-13  # the share by which the search enlarges the Hessian's diagonal
PRIOR_STRENGTHS = 16.0 ** np.arange(10)  # the multiples of the weak prior that are tried in turn


class Point(NamedTuple):
    """The objective at θ. `solution` is None unless the Hessian is positive definite."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    meat: np.ndarray
    solution: Solution | None
    distances: np.ndarray  # each parameter's Newton step, in its standard errors

    @property
    def distance(self) -> float:
        """The greatest of `distances`."""
        return self.distances.max()

    @property
    def is_finite(self) -> bool:
        """Whether both derivatives are finite."""
        return bool(np.isfinite(self.gradient).all() and np.isfinite(self.hessian).all())


@dataclass(frozen=True)
class Objective:
    """The rows' total loss, plus tiltᵀδ + ½ Σ precision·δ², where δ = θ − origin.

    The `precision` is that of a normal prior. The `tilt` is a constant that is added to the
    gradient, by which a subsample's gradient is corrected towards that of all rows.
    """

    rows: WeightedModel
    precision: np.ndarray
    origin: np.ndarray | float = 0.0
    tilt: np.ndarray | float = 0.0

    @classmethod
    def of(cls, model: GeneralRegression, rows: WeightedModel) -> "Objective":
        """The objective with no tilt, and no prior but the one that holds a dropped column at 0."""
        return cls(rows, model.ridge.diagonal())

    def value(self, theta: np.ndarray) -> float:
        return self.rows.value(theta) + self._added_value(theta)

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        return self.rows.total_gradient(theta) + self._added_gradient(theta)

    def at(self, theta: np.ndarray, value: float = np.nan) -> Point:
        """The derivatives at θ, and how far it is from a minimum. `value` is only passed on."""
        rows = self.rows
        gradients = rows.gradients(theta)
        gradient = rows.all_weights @ gradients + self._added_gradient(theta)
        hessian = rows.hessian(theta, gradients) + np.diag(self.precision)
        meat = rows.meat(rows._with_case_weights(gradients.T))
        point = Point(theta, value, gradient, hessian, meat, None, np.full(len(theta), np.inf))
        collinear = COLLINEAR if rows.has_hessian else COLLINEAR_BY_DIFFERENCES
        factor = cholesky(hessian, collinear) if point.is_finite else None
        if factor is None:
            return point
        solution = Solution(theta, hessian, factor, meat, value)
        return point._replace(solution=solution, distances=distances(solution, gradient, theta))

    def _added_value(self, theta: np.ndarray) -> float:
        change = theta - self.origin
        return change @ (self.tilt + self.precision * change / 2)

    def _added_gradient(self, theta: np.ndarray) -> np.ndarray:
        return self.tilt + self.precision * (theta - self.origin)


def distances(solution: Solution, gradient: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Each parameter's Newton step from θ in its standard errors, by the solution's H and meat.

    A parameter that runs off to infinity barely changes the loss, but its step never becomes small
    against its standard error. If the standard error overflows, the distance is infinite.
    """
    inverse = solution.factor.inverse()
    se = np.sqrt(np.abs((inverse @ solution.meat * inverse).sum(axis=1)))
    curvatures = solution.hessian.diagonal()
    # Rounding in any parameter moves all of them, so θ's whole length is put in each one's units.
    length_of_theta = np.sqrt(theta**2 @ curvatures)
    rounding = ROUNDING * length_of_theta / np.sqrt(curvatures)
    excess = np.abs(inverse @ gradient) - rounding
    is_known = np.isfinite(se) & np.isfinite(excess)
    return np.where(is_known, np.where(excess > 0, excess / se, 0), np.inf)


def solve_general(
    model: GeneralRegression, rows: WeightedModel, guess: np.ndarray | None = None
) -> Solution:
    """Find a strict local minimum, from `guess` if that leads to one, or raise a FitError."""
    objective = Objective.of(model, rows)
    if rows.loss._defines("fit"):
        return _own_fit(objective, model.names)
    return _minimise(model, objective, guess)


@np.errstate(all="ignore")
def solve_tilted(
    model: GeneralRegression, rows: WeightedModel, tilt: np.ndarray, guess: np.ndarray
) -> Solution:
    """Find the θ near `guess` at which the rows' total gradient plus `tilt` is 0.

    Refinement takes as the tilt what the subsample's gradient lacks of the gradient of all rows.
    """
    objective = Objective(rows, model.ridge.diagonal(), guess, tilt)
    return _from_near(objective, guess, model.names)


@np.errstate(all="ignore")
def solve_with_weak_prior(model: GeneralRegression, rows: WeightedModel) -> Solution:
    """Add a normal prior about the start, so that rows with no unique fit have one.

    A loss that is not convex may still have no minimum, so the prior is tightened until it has.
    """
    start = model.start(rows) if rows.loss._defines("start") else np.zeros(len(model.names))
    precision = model.weak_precision(rows, start)
    for strength in PRIOR_STRENGTHS:
        with suppress(FitError):
            return _from_near(Objective(rows, strength * precision, start), start, model.names)
    raise ConvergenceError(f"model {rows.loss.name} has no fit on these rows, even with a prior")


@np.errstate(all="ignore")
def _own_fit(objective: Objective, names: Sequence[str]) -> Solution:
    """Call the model's `fit`, and check that it has found a minimum."""
    rows = objective.rows
    point = objective.at(rows.loss._call("fit", (len(names),), rows.X, rows.y, rows.all_weights))
    if point.solution is None:
        raise _no_minimum(point, objective, names)
    if point.distance > OWN_FIT_TOLERANCE:
        raise ConvergenceError(
            f"the weighted gradients of model {rows.loss.name} do not add up to 0 at its own fit: "
            "it has not converged, or it does not use the weights"
        )
    return point.solution


@np.errstate(all="ignore")  # a step to where the loss is not finite is not taken
def _minimise(model: GeneralRegression, objective: Objective, guess: np.ndarray | None) -> Solution:
    """Search from the guess, unless the model's own start is better or the search fails."""
    start = model.start(objective.rows)
    if guess is not None:
        point = objective.at(guess, objective.value(guess))
        # A guess from other rows can be ruined by one far row that they lacked.
        if point.distance <= NEAR or not point.value > objective.value(start):
            with suppress(FitError):
                return _descend(objective, point, model.names, relative_steps=False)
    point = objective.at(start, objective.value(start))
    return _descend(objective, point, model.names, relative_steps=model.must_stay_near_start)


def _from_near(objective: Objective, guess: np.ndarray, names: Sequence[str]) -> Solution:
    """Minimise from a good guess. A model with no `value` can only take Newton's steps."""
    if objective.rows.loss._defines("value"):
        point = objective.at(guess, objective.value(guess))
        return _descend(objective, point, names, relative_steps=False)
    return _solution_or_raise(objective, _newton_steps(objective, objective.at(guess)), names)


def _descend(
    objective: Objective, point: Point, names: Sequence[str], relative_steps: bool
) -> Solution:
    """Go downhill from the point to a minimum, or raise a FitError.

    With `relative_steps`, the first step changes each parameter by at most a tenth of its value,
    which is the safe choice from a user's start. Otherwise steps may be long from the first.
    """
    if not np.isfinite(point.value):
        name = objective.rows.loss.name
        raise ConvergenceError(f"the loss of model {name} is not finite at its start")
    for _ in range(MAX_ROUNDS):
        if point.distance <= NEAR or not point.is_finite:
            break
        units = _units(point, objective.rows.all_weights.sum(), relative_steps)
        search = _TrustRegionSearch(objective, point, units)
        has_ended = search.run(FIRST_RADIUS if relative_steps else 1.0)
        point = search.lowest
        if has_ended:
            break
    if point.distance <= 1:
        point = _newton_steps(objective, point)
    return _solution_or_raise(objective, point, names)


def _units(point: Point, total_weight: float, relative_steps: bool) -> np.ndarray:
    """For each parameter, a change that counts as large, which gives the trust region its shape.

    The unit is the parameter's standard error in a sample of one row. With `relative_steps`, or if
    there is no such standard error, it is the parameter's absolute value, unless that is 0.
    """
    curvatures = np.abs(point.hessian)
    units = np.sqrt(point.meat.diagonal() * total_weight) / curvatures.diagonal()
    is_known = np.isfinite(units) & (units > 0)
    takes_size = (point.theta != 0) & (relative_steps | ~is_known)
    units[takes_size] = np.abs(point.theta[takes_size])
    is_known |= takes_size
    # A parameter that has no effect yet is measured by its effect on the gradients of the others.
    for j in np.flatnonzero(~is_known):
        changes = (units * curvatures.diagonal() / curvatures[j])[is_known]
        changes = changes[np.isfinite(changes) & (changes > 0)]
        units[j] = changes.min() if len(changes) else 1.0
    return units


class _TrustRegionSearch:
    """One run of SciPy's `trust-exact` in z = θ/units. `lowest` is the best point so far."""

    def __init__(self, objective: Objective, start: Point, units: np.ndarray):
        self.objective = objective
        self.lowest = start
        self.units = units
        self._z = start.theta / units  # the latest that SciPy asked about
        self._value = start.value
        self._is_in_model = False  # whether an error now would be the model's own

    def run(self, first_radius: float) -> bool:
        """Search, and give False if the search was cut off after STEPS_PER_ROUND steps."""
        from scipy.optimize import minimize  # late, as it is slow to import

        # With eta = 0, SciPy moves to any point that is lower, so its point is always `lowest`.
        options = {"initial_trust_radius": first_radius, "max_trust_radius": 1e100, "eta": 0.0}
        options |= {"gtol": np.finfo(float).tiny, "maxiter": STEPS_PER_ROUND}
        try:
            result = minimize(
                self._value_at,
                self._z,
                method="trust-exact",
                jac=lambda z: self.lowest.gradient * self.units,
                hess=self._hessian_at,
                options=options,
            )
        except _SearchEnded:
            return True
        except (ValueError, ArithmeticError):
            if self._is_in_model:
                raise
            return True  # SciPy's own arithmetic has overflowed, on the way to infinity
        return result.nit < STEPS_PER_ROUND

    def _value_at(self, z: np.ndarray) -> float:
        """Try a point. Its derivatives are worked out only if it is the lowest so far."""
        if np.array_equal(z, self._z):
            return self._value
        theta = z * self.units
        if not np.isfinite(theta).all():
            raise _SearchEnded
        self._z = z.copy()
        self._value = np.inf
        self._is_in_model = True
        value = self.objective.value(theta)
        if -np.inf < value < self.lowest.value:
            point = self.objective.at(theta, value)
            if point.is_finite:
                self.lowest = point
                self._value = value
        self._is_in_model = False
        if self.lowest.distance <= NEAR:
            raise _SearchEnded
        return self._value

    def _hessian_at(self, z: np.ndarray) -> np.ndarray:
        """The Hessian in z. SciPy asks at each trial point, but uses only that of `lowest`."""
        self._value_at(z)
        hessian = self.lowest.hessian * np.outer(self.units, self.units)
        if not np.isfinite(np.sum(hessian**2)):
            raise _SearchEnded
        return _not_singular(hessian)


def _not_singular(hessian: np.ndarray) -> np.ndarray:
    """The Hessian with a slightly larger diagonal, and with curvature for an idle parameter.

    Before version 1.17, SciPy can look for ever for the step of a singular Hessian, such as that of
    a pilot which lacks a level.
    """
    extra = EXTRA_CURVATURE * np.abs(hessian.diagonal())
    extra[~hessian.any(axis=0)] = np.abs(hessian).max()
    return hessian + np.diag(extra)


class _SearchEnded(Exception):
    """Takes control back from SciPy."""


def _newton_steps(objective: Objective, point: Point) -> Point:
    """Take Newton's steps until the fit is done, for as long as each one halves the distance."""
    while point.solution is not None and point.distance > TOLERANCE:
        step = -point.solution.factor.solve(point.gradient)
        moved = objective.at(point.theta + step, point.value + point.gradient @ step / 2)
        if not moved.distance < point.distance / 2:
            break
        point = moved
    return point


def _solution_or_raise(objective: Objective, point: Point, names: Sequence[str]) -> Solution:
    """The point's solution, if the fit has converged there."""
    if point.solution is None or point.distance > TOLERANCE:
        raise _no_minimum(point, objective, names)
    return point.solution


def _no_minimum(point: Point, objective: Objective, names: Sequence[str]) -> FitError:
    """The error that says why this point is no minimum."""
    if not point.is_finite:
        return ConvergenceError(
            f"the derivatives of model {objective.rows.loss.name} are not finite, or its gradient "
            "is not smooth"
        )
    if point.solution is None:
        return SingularError(
            f"the loss does not curve upwards along {flat_columns(point.hessian, names)}: these "
            "rows do not determine a finite value, or the start is too far from it"
        )
    unsettled = largest(np.minimum(point.distances, 1), names, share=0.1)
    return ConvergenceError(
        f"no minimum was reached for {unsettled}: it may lie at infinity, the start may be too far "
        "from it, or the loss may not be smooth"
    )
