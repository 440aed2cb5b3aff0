"""The test that ends the exact fit. It rests on all rows, and on no sample.

The last Newton step is taken without another pass, so the Hessian H and the meat that give the
standard errors come from before it. The fit may end only when that step is too short to matter.

A small decrement gᵀH⁻¹g alone proves nothing: while one far row dominates H, each step moves that
row's η a good deal and the loss hardly at all. So δ, the largest change that the step makes in any
row's η, must be small too. If the loss has |l‴| ≤ κ·l″, no row's curvature then changes by more
than the share κδ. So neither does H, and the error that the step leaves is at most κδ/2 of it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from mvrs_sim.contract.covariance import Covariance
from mvrs_sim.models.coded import CodedMatrix, Layout
from mvrs_sim.models.newton import Point, Solution, rounding_decrement
from mvrs_sim.models.passes import add_up
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.sums import Greatest
from mvrs_sim.models.weighted_loss import WeightedLoss

MAX_CHANGE = 0.02  # the share by which the last step may change H, and the root of the meat
LAST_STEP = 0.1  # its greatest length in standard errors, for every coefficient


@dataclass
class StoppingRule:
    """Picks the solution from among the points of Newton's method on all rows.

    With `to_last_digit`, as suits a table whose passes cost nothing, the last point must be flat:
    its decrement must be within the solver's own tolerance.
    """

    problem: Problem
    model: Regression
    to_last_digit: bool
    ranges: "Ranges | None" = None  # set by the first pass over a table that is slow to read

    def __call__(self, points: Iterator[Point]) -> Solution:
        with_meat = (point for point in points if point.sums.meat is not None)
        kappa = self.model.family.curvature_bound
        if kappa is None:
            return self._without_curvature_bound(with_meat)
        while True:
            point = next(with_meat)
            if self._delta_is_at_most(self._greatest_delta(point, kappa), point):
                return point.stepped()

    def _without_curvature_bound(self, points: Iterator[Point]) -> Solution:
        """Stop for a loss with no known κ, which takes two flat points in a row.

        Nothing says how such a loss changes over a step, so none is taken after the last sums.
        """
        was_flat = False
        while True:
            point = next(points)
            if was_flat and point.is_flat and not point.is_collapsing:
                is_rounding = point.decrement <= rounding_decrement(point.beta, point.sums.hessian)
                if is_rounding or self._delta_is_at_most(MAX_CHANGE, point):
                    return point.stepped()._replace(beta=point.beta)
            was_flat = point.is_flat

    def _greatest_delta(self, point: Point, kappa: float) -> float:
        """The greatest δ with which this point's sums still serve after its step, or else 0."""
        for_hessian = MAX_CHANGE / kappa if kappa else np.inf
        if point.is_flat:
            return for_hessian
        # A cheap first test, since `squares` totals over all rows what `noise` is for one.
        if self.to_last_digit or point.decrement > LAST_STEP**2 * point.sums.squares:
            return 0.0
        # The step is at most √(decrement / noise) standard errors long, for any coefficient.
        covariance = Covariance.of_all_rows(self.model, point.stepped(), np.inf)
        _, noise_ratios = covariance.noise_by_coefficient()
        noise = noise_ratios.min(initial=np.inf)
        if not point.decrement <= LAST_STEP**2 * noise:
            return 0.0
        # A row's gradient changes by l″·Δη, so a standard error by at most the share
        # √(max l″·Δη² / noise). The decrement, Σ l″·Δη², bounds that maximum, and so does δ.
        if point.decrement <= MAX_CHANGE**2 * noise:
            return for_hessian
        for_meat = MAX_CHANGE * np.sqrt(noise / point.sums.max_curvature.value)
        return min(for_hessian, for_meat)

    def _delta_is_at_most(self, allowed: float, point: Point) -> bool:
        """Bound δ by the columns' ranges if that will do, and otherwise measure it in a pass."""
        if allowed == 0:
            return False
        if allowed == np.inf:
            return True
        steps_in_theta = (self.model.uncentre @ point.step).reshape(self.model.n_predictors, -1)
        if self.ranges and max(map(self.ranges.largest_change, steps_in_theta)) <= allowed:
            return True
        (delta,) = add_up(self.problem, partial(_delta, point.beta, point.step), self.model)
        return delta.value <= allowed


def _delta(beta: np.ndarray, step: np.ndarray, block: WeightedLoss) -> tuple[Greatest]:
    """The largest change that the step makes in η, among the block's rows that are fitted."""
    changes = np.abs(block.Z.times(step.reshape(-1, block.Z.p)))
    if block.case_weights is not None:
        changes *= block.case_weights > 0
    if changes.max() > MAX_CHANGE:  # which is only rounding, if η itself is vast
        eta = block.Z.times(beta.reshape(-1, block.Z.p))
        changes /= np.maximum(1, 1e-10 * np.abs(eta))
    return (Greatest(changes.max()),)


@dataclass(frozen=True)
class Ranges:
    """The least and greatest value of each numeric column, and then of each category's multiplier.

    The multiplier is 1, unless the category interacts with a number. The ranges of two sets of
    rows add up to those of both.
    """

    layout: Layout
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, X: CodedMatrix) -> "Ranges":
        multipliers = np.ones((1, X.codes.shape[1])) if X.values is None else X.values
        low = np.concatenate([_by_column(np.min, X.numbers), _by_column(np.min, multipliers)])
        high = np.concatenate([_by_column(np.max, X.numbers), _by_column(np.max, multipliers)])
        return cls(X.layout, low, high)

    def __add__(self, other: "Ranges") -> "Ranges":
        low = np.minimum(self.low, other.low)
        high = np.maximum(self.high, other.high)
        return Ranges(self.layout, low, high)

    def largest_change(self, step: np.ndarray) -> float:
        """No row's η changes by more than this if θ changes by `step`."""
        layout = self.layout
        first_slope = len(step) - layout.width
        intercept = step[:first_slope].sum()
        slopes = np.append(step[first_slope:], 0)  # the last is for levels with no column
        slopes_by_category = np.split(slopes[layout.columns], layout.first_levels[1:])[:-1]
        effects = [*slopes[layout.numbers], *slopes_by_category]
        # What each column or category adds to η at both ends of its range, in each of its levels.
        extremes = [
            np.outer(effect, [low, high])
            for effect, low, high in zip(effects, self.low, self.high, strict=True)
        ]
        lowest = intercept + sum(map(np.min, extremes))
        highest = intercept + sum(map(np.max, extremes))
        return max(abs(lowest), abs(highest))


def _by_column(reduce: Callable, array: np.ndarray) -> np.ndarray:
    """`reduce(array, axis=0)`, for `np.min` or `np.max`.

    NumPy reduces a few long rows far faster than many short ones, so the array is folded first.
    """
    folds = 64
    n_folded = len(array) // folds * folds
    if n_folded == 0 or array.size == 0:
        return reduce(array, axis=0)
    folded = reduce(array[:n_folded].reshape(folds, -1), axis=0).reshape(-1, array.shape[1])
    return reduce(np.concatenate([folded, array[n_folded:]]), axis=0)
