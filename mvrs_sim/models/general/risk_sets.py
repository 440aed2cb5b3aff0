"""Cox's partial likelihood and its derivatives, from the risk sets of a weighted sample.

At an event time, let S be the total of w·exp η over the rows at risk, m their mean x with those
terms as weights, and W the weight of the events. By Breslow's rule the time adds W·log S to the
loss, and W/S to the baseline hazard Λ.

By Efron's rule, d tied events are taken in d steps of weight W/d. In step j they are still at risk
only by the share 1 − f, where f = j/d. If they hold the share ρ of S, that step has the total
S·(1 − fρ) and the mean m + q·u. Here q = f/(1 − fρ), and u = Σ w·exp η·(m − x)/S over the tied
events. So the rule needs only a few means over the steps, and only at the times that have ties.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mvrs_sim.models.general import risk_kernels
from mvrs_sim.models.general.event_times import EventTimes, FollowUp, Places
from mvrs_sim.models.general.model import weighted_gram
from mvrs_sim.models.general.risk_kernels import NONE
from mvrs_sim.models.kernels.compiling import read_only

# Frequencies can make d vast. Neighbouring steps are then merged, so that at most so many are left.
MAX_MERGED_STEPS = 10_000
# A row from outside the sample counts as if its η were at most this much above all of the sample's.
# Its risk would otherwise be without bound, as it is not a part of the total S.
MAX_EXCESS_ETA = 5.0
CONSTANT = 1e-13  # A column's variance is only rounding if it is this share of its mean square.


class Ties(NamedTuple):
    """The event `times` that have ties, and the f of each of Efron's steps, tie after tie."""

    times: np.ndarray
    tie_of_time: np.ndarray  # for every event time, its position in `times` or NONE
    n_steps: np.ndarray
    fractions: np.ndarray

    @classmethod
    def of(cls, n_events: np.ndarray, n_rows: np.ndarray) -> "Ties":
        """From how many events each time has, and in how many rows."""
        times = np.flatnonzero(n_events > 1)
        tie_of_time = np.full(len(n_events), NONE)
        tie_of_time[times] = np.arange(len(times))
        d = n_events[times]
        n_steps = np.minimum(d, np.maximum(n_rows[times], MAX_MERGED_STEPS)).astype(int)
        tie = np.repeat(np.arange(len(times)), n_steps)
        step = np.arange(len(tie)) - (np.cumsum(n_steps) - n_steps)[tie]
        middle = (step + 0.5) * (d / n_steps)[tie] - 0.5  # which is j, if no steps are merged
        return cls(times, tie_of_time, n_steps, middle / d[tie])

    def mean(self, by_step: np.ndarray) -> np.ndarray:
        """For each tie, the mean over its steps."""
        return np.add.reduceat(by_step, np.cumsum(self.n_steps) - self.n_steps) / self.n_steps


class Cohort:
    """A weighted sample with its event times: all that is worked out once, for every θ.

    `counts` say how many observations each row is, if not one. Only Efron's rule needs them.
    """

    def __init__(
        self,
        X: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray,
        counts: np.ndarray | None,
    ):
        self.X = read_only(X, float)
        self.weights = read_only(weights, float)
        self.is_event = FollowUp.of(y).event == 1
        self.times = EventTimes.of(y)
        self.places = self.times.places(y)
        if self.places.enters_late:
            self.forest = risk_kernels.segment_tree(len(self.times))
        else:
            self.forest = risk_kernels.chains(self.times.strata)
        self.event_weights = self.total_of_events(self.places, weights)
        self.counts = counts

    @cached_property
    def ties(self) -> Ties:
        """The event times that have more than one event, with Efron's steps."""
        n_rows = self.total_of_events(self.places, None)
        if self.counts is None:
            return Ties.of(n_rows, n_rows)
        return Ties.of(np.rint(self.total_of_events(self.places, self.counts)), n_rows)

    @cached_property
    def own_tied_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """`tied_rows` for the sample itself."""
        return self.tied_rows(self.places)

    def tied_rows(self, places: Places) -> tuple[np.ndarray, np.ndarray]:
        """The rows whose event is at a time that has ties, and the position of each one's tie."""
        time = places.event_time
        tie = self.ties.tie_of_time[time]
        rows = np.flatnonzero((time != NONE) & (time < places.last) & (tie != NONE))
        return rows, tie[rows]

    def total_of_events(self, places: Places, values: np.ndarray | None) -> np.ndarray:
        """For each event time, the total of `values` over its events, or else their number."""
        return np.bincount(places.event_time - NONE, values, minlength=len(self.times) + 1)[1:]


class JudgedRows(NamedTuple):
    """Some rows at one θ, whether they are the sample's own or not."""

    X: np.ndarray
    is_event: np.ndarray
    places: Places
    eta: np.ndarray


class _TiedEvents(NamedTuple):
    """The `rows` whose event is tied, with the position of each one's tie, and exp(η − shift)."""

    rows: np.ndarray
    tie: np.ndarray
    risk: np.ndarray


class _StepMeans:
    """For each tie, means over Efron's steps, in which a = 1/(1 − fρ) and q = f·a."""

    def __init__(self, ties: Ties, rho: np.ndarray):
        self._mean = ties.mean
        self._a = 1 / (1 - ties.fractions * np.repeat(rho, ties.n_steps))
        self._q = ties.fractions * self._a
        self.a = ties.mean(self._a)
        self.q = ties.mean(self._q)

    @cached_property
    def log_a(self) -> np.ndarray:
        return self._mean(np.log(self._a))

    @cached_property
    def aq(self) -> np.ndarray:
        return self._mean(self._a * self._q)

    @cached_property
    def qq(self) -> np.ndarray:
        return self._mean(self._q**2)


class RiskSets:
    """A cohort's risk sets at one θ. Each sum is worked out when it is first needed.

    So that exp η cannot overflow, each time has a *shift* that is taken from η. Its S is held in
    the unit exp(shift), and its hazard in the unit exp(−shift). `own` are the sample's rows, and
    `ties` is None under Breslow's rule.
    """

    def __init__(self, cohort: Cohort, theta: np.ndarray, by_efron: bool):
        self.cohort = cohort
        self.theta = theta.copy()
        self.n_times = len(cohort.times)
        self.ties = cohort.ties if by_efron and len(cohort.ties.times) else None
        self.own = JudgedRows(cohort.X, cohort.is_event, cohort.places, cohort.X @ theta)
        first, last, *_ = cohort.places
        self.shifts = risk_kernels.node_shifts(cohort.forest, first, last, self.own.eta)

    def judge(self, X: np.ndarray, y: np.ndarray) -> JudgedRows:
        """Place any rows among the sample's risk sets."""
        X = read_only(X, float)
        eta = np.minimum(X @ self.theta, self._greatest_eta + MAX_EXCESS_ETA)
        return JudgedRows(X, FollowUp.of(y).event == 1, self.cohort.times.places(y), eta)

    def values(self, rows: JudgedRows) -> np.ndarray:
        """Each row's loss: log S − η for an event, and 0 for the others."""
        log_totals = np.log(self._totals) + self.shifts[: self.n_times]
        if self.ties is not None:
            log_totals[self.ties.times] -= self._step_means.log_a
        time = rows.places.event_time
        return np.where(time == NONE, 0.0, np.append(log_totals, 0.0)[time] - rows.eta)

    def expected_events(self, rows: JudgedRows) -> np.ndarray:
        """Each row's ∫ exp η dΛ over its time at risk."""
        return self._own_expected_events if rows is self.own else self._expected_events(rows)

    def gradients(self, rows: JudgedRows) -> np.ndarray:
        """Each row's ∫ (x − x̄)(exp η dΛ − dN), which is minus its score residual."""
        gradients = self._over_times(rows, self._accumulated_mean_hazards)
        if self.ties is not None:
            tied = self._tied_events(rows)
            missed = self._mean_hazards_missed
            risk_kernels.add_rows(-tied.risk, missed, tied.tie, gradients, tied.rows)
        excess = self.expected_events(rows) - rows.is_event
        event_time = rows.places.event_time
        risk_kernels.complete_gradients(gradients, excess, rows.X, event_time, self._event_means)
        return gradients

    def total_gradient(self) -> np.ndarray:
        """The weighted total of the sample's own `gradients`, in which the means x̄ cancel."""
        excess = self._own_expected_events - self.own.is_event
        return (self.cohort.weights * excess) @ self.own.X

    def hessian(self, rows: JudgedRows, weights: np.ndarray) -> np.ndarray:
        """These rows' part of Σ W·Var(x), the variance being among the rows at risk."""
        event_weights = self.cohort.total_of_events(rows.places, weights)
        hessian = weighted_gram(rows.X, weights * self.expected_events(rows))
        squares = hessian.diagonal().copy()
        hessian -= weighted_gram(self._event_means, event_weights)
        if self.ties is not None:
            variance_of_q = self._step_means.qq - self._step_means.q**2
            hessian -= weighted_gram(self._u, event_weights[self.ties.times] * variance_of_q)
        is_constant = hessian.diagonal() <= CONSTANT * squares
        hessian[is_constant] = hessian[:, is_constant] = 0
        return hessian

    def log_baseline_hazards(self) -> np.ndarray:
        """At each event time, log Λ for a row with η = 0 that is at risk from the beginning."""
        log_jumps = np.log(self._hazards) - self.shifts[: self.n_times]
        return risk_kernels.log_cumulative_sums(log_jumps, self.cohort.times.strata)

    @cached_property
    def _greatest_eta(self) -> float:
        return self.own.eta.max()

    @cached_property
    def _totals(self) -> np.ndarray:
        """S, the total risk at each event time."""
        return self._over_rows(np.ones((len(self.own.eta), 1)))[:, 0]

    @cached_property
    def _means(self) -> np.ndarray:
        """m, the mean x of each risk set."""
        means = self._over_rows(self.own.X)
        means /= self._totals[:, None]
        return means

    @cached_property
    def _event_means(self) -> np.ndarray:
        """x̄, with which an event's x is compared: the mean of m + q·u over the steps."""
        if self.ties is None:
            return self._means
        means = self._means.copy()
        means[self.ties.times] += self._step_means.q[:, None] * self._u
        return means

    @cached_property
    def _breslow_hazards(self) -> np.ndarray:
        """W/S."""
        return self.cohort.event_weights / self._totals

    @cached_property
    def _hazards(self) -> np.ndarray:
        """dΛ, the jump of the baseline hazard at each event time."""
        hazards = self._breslow_hazards.copy()
        if self.ties is not None:
            hazards[self.ties.times] *= self._step_means.a
        return hazards

    @cached_property
    def _accumulated_hazards(self) -> np.ndarray:
        return self._accumulated(self._hazards, np.ones((self.n_times, 1)))

    @cached_property
    def _accumulated_mean_hazards(self) -> np.ndarray:
        """x̄ dΛ, totalled over the steps and then over the times."""
        means = self._means
        if self.ties is not None:
            means = means.copy()
            means[self.ties.times] += (self._step_means.aq / self._step_means.a)[:, None] * self._u
        return self._accumulated(self._hazards, means)

    @cached_property
    def _own_expected_events(self) -> np.ndarray:
        return self._expected_events(self.own)

    def _expected_events(self, rows: JudgedRows) -> np.ndarray:
        """Under Efron's rule, a tied event misses a part of the hazard of its time."""
        expected = self._over_times(rows, self._accumulated_hazards)[:, 0]
        if self.ties is not None:
            tied = self._tied_events(rows)
            missed = self._breslow_hazards[self.ties.times] * self._step_means.q
            expected[tied.rows] -= tied.risk * missed[tied.tie]
        return expected

    @cached_property
    def _mean_hazards_missed(self) -> np.ndarray:
        """For each tie, the part of x̄ dΛ that its own events miss, as they leave step by step."""
        assert self.ties is not None
        times, steps = self.ties.times, self._step_means
        means = steps.q[:, None] * self._means[times] + steps.qq[:, None] * self._u
        return self._breslow_hazards[times, None] * means

    def _tied_events(self, rows: JudgedRows) -> _TiedEvents:
        if rows is self.own:
            return self._own_tied_events
        return self._with_risks(*self.cohort.tied_rows(rows.places), rows.eta)

    @cached_property
    def _own_tied_events(self) -> _TiedEvents:
        return self._with_risks(*self.cohort.own_tied_rows, self.own.eta)

    def _with_risks(self, rows: np.ndarray, tie: np.ndarray, eta: np.ndarray) -> _TiedEvents:
        """The result of `Cohort.tied_rows`, with each of those rows' risk."""
        assert self.ties is not None
        return _TiedEvents(rows, tie, np.exp(eta[rows] - self.shifts[self.ties.times][tie]))

    @cached_property
    def _tied_shares(self) -> np.ndarray:
        """Each tied event's share of its time's S."""
        assert self.ties is not None
        rows, tie, risk = self._own_tied_events
        return self.cohort.weights[rows] * risk / self._totals[self.ties.times][tie]

    @cached_property
    def _rho(self) -> np.ndarray:
        """ρ, the share of S that each tie's events hold together."""
        return np.bincount(self._own_tied_events.tie, self._tied_shares)

    @cached_property
    def _u(self) -> np.ndarray:
        """u, the direction in which each tie's mean x moves as its events leave."""
        assert self.ties is not None
        rows, tie, _ = self._own_tied_events
        u = self._rho[:, None] * self._means[self.ties.times]
        risk_kernels.add_rows(-self._tied_shares, self.own.X, rows, u, tie)
        return u

    @cached_property
    def _step_means(self) -> _StepMeans:
        assert self.ties is not None
        return _StepMeans(self.ties, self._rho)

    def _over_rows(self, values: np.ndarray) -> np.ndarray:
        """For each event time, Σ w·exp η·values over the sample's rows that are at risk."""
        forest, weights = self.cohort.forest, self.cohort.weights
        first, last, *_ = self.own.places
        values = read_only(values, float)
        totals = np.zeros((len(forest.parent), values.shape[1]))
        risk_kernels.add_over_rows(
            forest, self.shifts, first, last, self.own.eta, weights, values, totals
        )
        return totals[: self.n_times]

    def _accumulated(self, hazards: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each event time's hazard times its row of `values`, made ready for `_over_times`."""
        accumulated = np.zeros((len(self.shifts), values.shape[1]))
        np.multiply(hazards[:, None], values, out=accumulated[: self.n_times])
        risk_kernels.accumulate(self.cohort.forest, self.shifts, accumulated)
        return accumulated

    def _over_times(self, rows: JudgedRows, accumulated: np.ndarray) -> np.ndarray:
        """For each row, exp η times the total over the event times at which it is at risk."""
        first, last, *_ = rows.places
        totals = np.zeros((len(rows.eta), accumulated.shape[1]))
        risk_kernels.add_over_times(
            self.cohort.forest, self.shifts, first, last, rows.eta, accumulated, totals
        )
        return totals
