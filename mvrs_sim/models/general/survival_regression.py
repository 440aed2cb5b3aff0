"""Cox's or Weibull's model with its table.

More is known of these two models than of a user's `Model`: they use the columns only through xᵀθ.
So the columns can be centred, which a date needs, and those that the table does not determine left
out.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mvrs_sim.errors import SeparationError
from mvrs_sim.models.coded import Matrix
from mvrs_sim.models.general.curves import SurvivalCurves
from mvrs_sim.models.general.event_times import FollowUp
from mvrs_sim.models.general.objective import GeneralRegression, WeightedModel
from mvrs_sim.models.likelihood import Likelihood, Tally
from mvrs_sim.models.linalg import nonzero_mean_squares
from mvrs_sim.models.newton import Solution
from mvrs_sim.models.rows import Batch

# If the model holds, a robust variance is about the model's own. It is far less for a coefficient
# that rests on one row, as the fit then leaves that row no residual.
LEAST_NOISE_RATIO = 0.25


class SurvivalLikelihood(Likelihood):
    """Cox's partial likelihood, or Weibull's full one. Neither has a deviance."""

    is_glm = False


@dataclass(frozen=True)
class SurvivalRegression(GeneralRegression):
    """β are the coefficients of x − centre. Only Weibull's intercept differs from the user's θ.

    A `dropped` column is one that the table does not determine. It is replaced by zeros, and
    `ridge` holds its coefficient at 0. Rows of a level with no events are *set aside*: not `kept`.
    """

    columns: Sequence[str]
    centre: np.ndarray
    dropped: np.ndarray  # marks columns of X
    kept: Callable[[Matrix], np.ndarray] | None = None  # marks the rows that are not set aside

    must_stay_near_start = False  # as the likelihood has one maximum

    @property
    def slopes(self) -> slice:
        """Where the coefficients of X's columns lie among all."""
        first = int(self.loss._has_intercept)
        return slice(first, first + len(self.columns))

    @cached_property
    def is_dropped(self) -> np.ndarray:
        """`dropped`, with a mark for each coefficient."""
        marks = np.zeros(len(self.names), bool)
        marks[self.slopes] = self.dropped
        return marks

    @cached_property
    def uncentre(self) -> np.ndarray:
        """The matrix that turns β into θ. A dropped coefficient has a column of zeros."""
        matrix = np.eye(len(self.names))
        if self.loss._has_intercept:
            matrix[0, self.slopes] = -self.centre
        matrix[:, self.is_dropped] = 0
        return matrix

    @cached_property
    def ridge(self) -> np.ndarray:
        """A penalty on the dropped coefficients alone, which makes the Hessian invertible."""
        return np.diag(self.is_dropped.astype(float))

    @cached_property
    def reference_rows(self) -> WeightedModel:
        """For Cox's model, the kept rows by stratum and time, so that its sums read in order."""
        if not self.loss.coupled:
            return self._weighted_model(self.reference, self.reference_weights)
        order = _by_stratum_and_time(self.reference.y)
        if self.kept is not None:
            order = order[self.kept(self.reference.X)[order]]
        weights = None if self.reference_weights is None else self.reference_weights[order]
        return self._weighted_model(self.reference[order], weights).as_own_sample()

    def solve(self, rows: Any, guess: np.ndarray | None = None) -> Solution:
        """Fit a sample. The fit of all rows does not come this way."""
        self.require_events(rows.y)
        solution = super().solve(rows, guess)
        return solution._replace(notes=rows.loss._notes_on_subsample())

    def require_events(self, y: np.ndarray) -> None:
        """Raise a FitError if y has no event."""
        if not self.loss._events(y).any():
            raise SeparationError(f"every time is censored, and {self.loss.name} needs some events")

    def weak_precision(self, rows: WeightedModel, beta: np.ndarray) -> np.ndarray:
        """A prior that is worth less than one sampled event.

        It lets a column's typical distance from the centre move the log hazard by about 2. A
        column that is constant in these rows counts as a dummy.
        """
        mean_squares = nonzero_mean_squares(rows.X)
        precision = np.ones(len(beta))
        precision[self.slopes] = mean_squares
        if self.loss._has_intercept:  # Weibull's coefficients are log hazard ratios times −σ
            precision[:-1] *= np.exp(-2 * beta[-1])
        is_event = self.loss._events(rows.y) == 1
        weights = rows.all_weights[is_event] if is_event.any() else rows.all_weights
        if rows.counts is not None:  # an event is then one observation, and not a whole row
            weights = rows._weighted(1.0)
        return weights.mean() * precision / 4

    def with_statistics(self, solution: Solution) -> Solution:
        """The fit of all rows, with the sums that its likelihood needs and the model's notes."""
        rows = self.reference_rows
        tally = Tally(
            rows=float(np.count_nonzero(rows.all_weights)),
            weight=rows.all_weights.sum(),
            least_loss=np.nan,
            constant=self.loss._likelihood_constant(rows.y, rows.all_weights),
        )
        return solution._replace(tallied=np.array(tally), notes=rows.loss._notes(solution))

    def least_noise_ratio(self, ratios: np.ndarray) -> float:
        """The ratio of robust to model-based variance below which a coefficient gets a note."""
        weights = self.reference.weight
        if weights is None or self.frequency:
            return LEAST_NOISE_RATIO
        return LEAST_NOISE_RATIO * weights.min()  # the ratio grows with the weights

    def survival_curves(self, beta: np.ndarray, sample: Any) -> SurvivalCurves:
        """The curves of the fit β. Cox's baseline is from the `sample`, or else from all rows."""
        rows = self.reference_rows if sample is None else sample
        log_hazard_ratios, baseline = rows.loss._proportional_hazards(beta)
        return SurvivalCurves(list(self.columns), self.centre, log_hazard_ratios, baseline)

    def _columns(self, batch: Batch) -> np.ndarray:
        """A centred copy of X, with zeros in dropped columns and in rows that are set aside."""
        X = np.subtract(np.asarray(batch.X), self.centre, order="C")
        X[:, self.dropped] = 0
        if self.kept is not None:  # so that a row of no weight cannot overflow
            X[~self.kept(batch.X)] = 0
        return X

    def _case_weights(self, batch: Batch) -> np.ndarray | None:
        """The user's weights, with 0 for a row that is set aside."""
        if self.kept is None:
            return batch.weight
        return self.kept(batch.X) * (1.0 if batch.weight is None else batch.weight)


def centre_of(X: Matrix) -> np.ndarray:
    """A median of each column, which ignores far rows and turns a constant into exact zeros."""
    some = np.asarray(X[:: 1 + len(X) // 1000], float)
    return np.sort(some, axis=0)[len(some) // 2]


def _by_stratum_and_time(y: np.ndarray) -> np.ndarray:
    """The order that sorts the rows by stratum, and within a stratum by their stop."""
    rows = FollowUp.of(y)
    order = np.argsort(rows.stop)
    if rows.stratum is None:
        return order
    return order[np.argsort(rows.stratum[order], kind="stable")]
