"""The two built-in models for censored times: Cox's and Weibull's.

Both are `Model`s. They are always given columns that have been centred, and survival_regression.py
turns their coefficients back into the user's.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.models.centred import CentredRows
from mvrs_sim.models.general.curves import Baseline, StepBaseline, WeibullBaseline
from mvrs_sim.models.general.event_times import FollowUp, earliest_equal
from mvrs_sim.models.general.model import Model
from mvrs_sim.models.general.risk_sets import Cohort, JudgedRows, RiskSets
from mvrs_sim.models.newton import Solution

RULES_FOR_TIES = ("breslow", "efron")
TIES_MATTER = 0.2  # standard errors, by which the two rules must differ for a note
SMALL_STRATUM = 30  # sampled rows


class SurvivalModel(Model):
    """What the package asks of a survival model, besides what it asks of any `Model`."""

    _has_intercept: bool  # which comes before the slopes

    @abstractmethod
    def _proportional_hazards(self, theta: np.ndarray) -> tuple[np.ndarray, Baseline]:
        """The fit as a log hazard ratio for each column, and a baseline hazard."""

    def _likelihood_constant(self, y: np.ndarray, weights: np.ndarray) -> float:
        """The log-likelihood plus the total loss."""
        return 0.0

    def _notes(self, solution: Solution) -> tuple[str, ...]:
        """What a reader should know about the fit of all rows."""
        return ()

    def _notes_on_subsample(self) -> tuple[str, ...]:
        """What a reader should know about a fit of this model's `sample` in the table's place."""
        return ()

    def _events(self, y: np.ndarray) -> np.ndarray:
        """1 for each row that ends in an event, and 0 for the others."""
        return FollowUp.of(y).event


class Cox(SurvivalModel):
    """Cox's proportional hazards model, fitted by the partial likelihood.

    y has the columns (time, event), or (start, stop, event) if rows enter late, or (start, stop,
    event, stratum). The event is 1, or 0 if the time is censored. A stratum is any number, and a
    start of −∞ means that the row is at risk from the beginning. Times that differ only by rounding
    are tied.

    A row's gradient is minus its score residual (Lin and Wei 1989), so the sandwich is their
    robust variance. A row outside the sample is judged against the sample's risk sets.

    Parameters
    ----------
    ties : the rule for events at the same time, "breslow" or "efron". Efron's is the more accurate
        when many are tied, and is R's default.

    Examples
    --------
    >>> import mvrs_sim
    >>> X = [[1], [0], [1], [0], [1], [0]]
    >>> y = [[1, 1], [1, 1], [2, 1], [3, 1], [4, 0], [5, 1]]
    >>> round(mvrs_sim.fit(X, y, Cox(ties="efron")).llf, 3)
    -5.872
    """

    coupled = True
    domain = "an event of 0 or 1, and a finite time that is after any start"
    ties = "breslow"  # for pickles of releases that had no other rule
    _has_intercept = False
    _latest: RiskSets | None = None

    def __init__(self, ties: str = "breslow"):
        if ties not in RULES_FOR_TIES:
            raise unknown_name("rule for ties", ties, RULES_FOR_TIES)
        self.ties = ties

    def __repr__(self) -> str:
        return f"{type(self).__name__}(ties={self.ties!r})"

    def names(self, columns: Sequence[str]) -> Sequence[str]:
        if not len(columns):
            raise InputError(f"{self.name} has no intercept, so it needs at least one covariate")
        return columns

    def start(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.zeros(X.shape[1])

    def value(self, theta: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        sets, rows = self._judged(theta, X, y)
        return sets.values(rows)

    def gradient(self, theta: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        sets, rows = self._judged(theta, X, y)
        return sets.gradients(rows)

    def invalid(self, y: np.ndarray) -> np.ndarray:
        if y.shape[1:] not in ((2,), (3,), (4,)):
            raise InputError(
                f"{self.name} needs y with two columns, the time and the event (1, or 0 if the "
                "time is censored), or with the columns start, stop, event and perhaps stratum, "
                f"not of shape {y.shape}"
            )
        start, stop, event, stratum = FollowUp.of(y)
        is_valid = np.isfinite(stop) & ((event == 0) | (event == 1))
        if start is not None:
            is_valid &= start < earliest_equal(stop)
        if stratum is not None:
            is_valid &= np.isfinite(stratum)
        return ~is_valid

    def _total_gradient(
        self, theta: np.ndarray, X: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        sets, rows = self._judged(theta, X, y)
        if rows is sets.own and weights is self.sample[2]:
            return sets.total_gradient()
        return weights @ sets.gradients(rows)

    def _total_hessian(
        self, theta: np.ndarray, X: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        sets, rows = self._judged(theta, X, y)
        return sets.hessian(rows, weights)

    def _proportional_hazards(self, theta: np.ndarray) -> tuple[np.ndarray, Baseline]:
        logs = self._risk_sets(theta).log_baseline_hazards()
        is_stratified = FollowUp.of(self.sample[1]).stratum is not None
        return theta, StepBaseline(self._cohort.times, logs, is_stratified)

    def _notes(self, solution: Solution) -> tuple[str, ...]:
        """Say so if one Newton step towards the fit by Efron's rule moves a coefficient far."""
        if self.ties == "efron" or not len(self._cohort.ties.times):
            return ()
        gradient = RiskSets(self._cohort, solution.beta, by_efron=True).total_gradient()
        inverse = solution.factor.inverse()
        se = np.sqrt(np.abs((inverse @ solution.meat @ inverse).diagonal()))
        distance = (np.abs(inverse @ gradient)[se > 0] / se[se > 0]).max(initial=0)
        if distance < TIES_MATTER:
            return ()
        return (
            "Many events are tied. Efron's rule for ties is more accurate than Breslow's, which "
            f"was used, and would move a coefficient by about {distance:.1f} standard errors. For "
            'it, use the model mvrs_sim.Cox(ties="efron"), or in mvrs-fit --ties efron.',
        )

    def _notes_on_subsample(self) -> tuple[str, ...]:
        """Warn of small strata, whose sampled risk sets do not stand for those of the table."""
        rows = FollowUp.of(self.sample[1])
        if rows.stratum is None or not rows.event.any():
            return ()
        strata = self._cohort.times.find_strata(rows.stratum)
        sizes = np.bincount(strata)[strata]
        if np.median(sizes[rows.event == 1]) >= SMALL_STRATUM:
            return ()
        return (
            f"Most sampled events are in strata with fewer than {SMALL_STRATUM} sampled rows. Such "
            'small risk sets can bias the fit, so use sampler="full".',
        )

    def _judged(
        self, theta: np.ndarray, X: np.ndarray, y: np.ndarray
    ) -> tuple[RiskSets, JudgedRows]:
        """The sample's risk sets, and these rows placed among them."""
        sets = self._risk_sets(theta)
        is_sample = X is self.sample[0] and y is self.sample[1]
        return sets, sets.own if is_sample else sets.judge(X, y)

    def _risk_sets(self, theta: np.ndarray) -> RiskSets:
        """The sample's risk sets at θ. The latest are kept, as value and derivatives share them."""
        sets = self._latest
        if sets is None or not np.array_equal(sets.theta, theta):
            sets = self._latest = RiskSets(self._cohort, theta, by_efron=self.ties == "efron")
        return sets

    @cached_property
    def _cohort(self) -> Cohort:
        """The sample with its event times, which are found once for all θ."""
        return Cohort(*self.sample, self._counts)


class Weibull(SurvivalModel):
    """log T = θ₀ + xᵀθ₁ + σW, where exp W is standard exponential. The last parameter is log σ.

    y has the columns (time, event). Below, w is the value of W that a row's time implies.
    """

    domain = "a time above 0, and an event of 0 or 1"
    _has_intercept = True

    def names(self, columns: Sequence[str]) -> Sequence[str]:
        return ["Intercept", *columns, "Log(scale)"]

    def start(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        logs = np.log(y[:, 0])
        return np.array([logs.mean(), *np.zeros(X.shape[1]), np.log(logs.std() or 1)])

    def value(self, theta: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        w = self._standardised(theta, X, y)
        return np.exp(w) - y[:, 1] * (w - theta[-1])

    def gradient(self, theta: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        by_location, by_log_scale = self._slopes(theta, X, y)
        gradients = np.empty((len(y), len(theta)))
        gradients[:, 0] = by_location
        np.multiply(by_location[:, None], X, out=gradients[:, 1:-1])
        gradients[:, -1] = by_log_scale
        return gradients

    def invalid(self, y: np.ndarray) -> np.ndarray:
        if y.shape[1:] in ((3,), (4,)):
            raise InputError(
                f"{self.name} takes only a time and an event. Only cox takes late entry and strata"
            )
        if y.shape[1:] != (2,):
            raise InputError(
                f"{self.name} needs y with two columns, the time and the event (1, or 0 if the "
                f"time is censored), not of shape {y.shape}"
            )
        time, event = y.T
        return ~(np.isfinite(time) & (time > 0) & ((event == 0) | (event == 1)))

    def _total_gradient(
        self, theta: np.ndarray, X: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        by_location, by_log_scale = self._slopes(theta, X, y)
        return np.append(_with_ones(X).total(weights * by_location), weights @ by_log_scale)

    def _total_hessian(
        self, theta: np.ndarray, X: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        Z = _with_ones(X)
        scale = np.exp(theta[-1])
        w = self._standardised(theta, X, y)
        expected = np.exp(w)
        mixed = weights * (expected * (1 + w) - y[:, 1])
        hessian = np.empty((len(theta), len(theta)))
        hessian[:-1, :-1] = Z.gram(weights * expected) / scale**2
        hessian[-1, :-1] = hessian[:-1, -1] = Z.total(mixed) / scale
        hessian[-1, -1] = mixed @ w
        return hessian

    def _proportional_hazards(self, theta: np.ndarray) -> tuple[np.ndarray, Baseline]:
        scale = np.exp(theta[-1])
        return -theta[1:-1] / scale, WeibullBaseline(theta[0], scale)

    def _likelihood_constant(self, y: np.ndarray, weights: np.ndarray) -> float:
        """The loss comes from the density of log T, and the likelihood is that of T."""
        return -weights @ (y[:, 1] * np.log(y[:, 0]))

    def _slopes(
        self, theta: np.ndarray, X: np.ndarray, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's derivative of the loss by the location θ₀ + xᵀθ₁, and by log σ."""
        w = self._standardised(theta, X, y)
        excess = y[:, 1] - np.exp(w)
        return excess * np.exp(-theta[-1]), excess * w + y[:, 1]

    @staticmethod
    def _standardised(theta: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        """w = (log t − θ₀ − xᵀθ₁)/σ."""
        return (np.log(y[:, 0]) - theta[0] - X @ theta[1:-1]) * np.exp(-theta[-1])


def _with_ones(X: np.ndarray) -> CentredRows:
    """The matrix [1, X], for weighted totals and products, without a copy of X."""
    return CentredRows(X, np.zeros(X.shape[1]), intercept=True)
