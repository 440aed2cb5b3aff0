"""The test that ends the exact fit. It rests on all rows, and on no sample.

A small decrement alone proves nothing: while one far row dominates H, each step moves that row's η
a good deal and the loss hardly at all. So δ, the largest change that the step makes in any row's η,
must be small too. If |l‴| ≤ κ·l″, no row's curvature then changes by more than the share κδ. So
neither does H, and what is left of the step after it is taken is at most the share κδ/2.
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
LAST_STEP = 0.1  # in standard errors, for every coefficient


@dataclass
class StoppingRule:
    """Picks the solution from among the points of Newton's method on all rows.

    With `to_last_digit`, as suits a table whose passes cost nothing, the last point must be flat.
    """

    problem: Problem
    model: Regression
    to_last_digit: bool
    ranges: "Ranges | None" = None  # set by the first pass over a table that is slow to read

    def __call__(self, points: Iterator[Point]) -> Solution:
        kappa, was_flat = self.model.family.curvature_bound, False
        while True:
            point = next(points)
            if point.sums.meat is None:
                continue
            if kappa is not None:
                if self._moves_at_most(self._allowed(point, kappa), point):
                    return point.stepped()
            # Nothing says how such a loss changes over a step, so none is taken after the sums.
            elif was_flat and point.is_flat and not point.is_collapsing:
                is_rounding = point.decrement <= rounding_decrement(point.beta, point.sums.hessian)
                if is_rounding or self._moves_at_most(MAX_CHANGE, point):
                    return point.stepped()._replace(beta=point.beta)
            was_flat = point.is_flat

    def _allowed(self, point: Point, kappa: float) -> float:
        """The greatest δ with which the sums at this point still serve after its step."""
        for_hessian = MAX_CHANGE / kappa if kappa else np.inf
        if point.is_flat:
            return for_hessian
        if self.to_last_digit or point.decrement > LAST_STEP**2 * point.sums.squares:
            return 0.0
        covariance = Covariance.of_all_rows(self.model, point.stepped(), np.inf)
        noise = covariance.noise_by_coefficient()[1].min(initial=np.inf)
        if not point.decrement <= LAST_STEP**2 * noise:
            return 0.0
        # A row's gradient changes by l″·Δη, so a standard error by at most the share
        # √(max l″·Δη² / noise). The decrement, Σ l″·Δη², bounds that maximum, and so does δ.
        if point.decrement <= MAX_CHANGE**2 * noise:
            return for_hessian
        return min(for_hessian, MAX_CHANGE * np.sqrt(noise / point.sums.max_curvature.value))

    def _moves_at_most(self, allowed: float, point: Point) -> bool:
        """Bound δ by the columns' ranges if that will do, and otherwise measure it in a pass."""
        if allowed in (0, np.inf):
            return allowed > 0
        moves = (self.model.uncentre @ point.step).reshape(self.model.n_predictors, -1)
        if self.ranges and max(map(self.ranges.largest_change, moves)) <= allowed:
            return True
        (delta,) = add_up(self.problem, partial(_largest_move, point.beta, point.step), self.model)
        return delta.value <= allowed


def _largest_move(beta: np.ndarray, step: np.ndarray, block: WeightedLoss) -> tuple[Greatest]:
    moves = np.abs(block.Z.times(step.reshape(-1, block.Z.p)))
    if block.case_weights is not None:
        moves *= block.case_weights > 0
    if moves.max() > MAX_CHANGE:  # which is only rounding, if η itself is vast
        moves /= np.maximum(1, 1e-10 * np.abs(block.Z.times(beta.reshape(-1, block.Z.p))))
    return (Greatest(moves.max()),)


@dataclass(frozen=True)
class Ranges:
    """The least and greatest value of each number, and then of each coded term's multiplier."""

    layout: Layout
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, X: CodedMatrix) -> "Ranges":
        ones = np.ones((1, X.codes.shape[1]))
        parts = X.numbers, ones if X.values is None else X.values
        low, high = (np.concatenate([_by_column(f, a) for a in parts]) for f in (np.min, np.max))
        return cls(X.layout, low, high)

    def __add__(self, other: "Ranges") -> "Ranges":
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Ranges(self.layout, low, high)

    def largest_change(self, move: np.ndarray) -> float:
        """No row's η changes by more than this if θ changes by `move`."""
        layout, lead = self.layout, len(move) - self.layout.width
        slopes = np.append(move[lead:], 0)  # the last is for levels with no column
        by_term = np.split(slopes[layout.columns], layout.first_levels[1:])[:-1]
        effects = [*slopes[layout.numbers], *by_term]
        corners = [
            np.outer(*pair) for pair in zip(effects, np.c_[self.low, self.high], strict=True)
        ]
        return max(abs(move[:lead].sum() + sum(map(end, corners))) for end in (np.min, np.max))


def _by_column(reduce: Callable, array: np.ndarray) -> np.ndarray:
    """NumPy reduces a few long rows far faster than many short ones."""
    whole, width = len(array) // 64 * 64, array.shape[1]
    folded = (
        reduce(array[:whole].reshape(64, -1), axis=0).reshape(-1, width)
        if whole * width
        else array[:0]
    )
    return reduce(np.concatenate([folded, array[whole:]]), axis=0)
