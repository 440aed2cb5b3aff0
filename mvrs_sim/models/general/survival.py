"""Regression for right-censored times. y has two columns: the time, and 1 if it is an event's."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.models.general.model import Model


class _Survival(Model):
    domain = "a finite time, and an event of 0 or 1"

    def invalid(self, y: np.ndarray) -> np.ndarray:
        if y.shape[1:] != (2,):
            raise InputError(
                f"{self.name} needs y with two columns, the time and the event (1, or 0 if the "
                f"time is censored), not of shape {y.shape}"
            )
        return ~np.isfinite(y[:, 0]) | ((y[:, 1] != 0) & (y[:, 1] != 1))

    def _events(self, y: np.ndarray) -> np.ndarray:
        return y[:, 1]


class _RiskSets(NamedTuple):
    """For each distinct time of a sample, what is known of the rows that last at least so long."""

    shift: float  # taken from every η, so that exp η cannot overflow
    risk: np.ndarray  # Σ w exp η
    mean: np.ndarray  # x̄, the mean of x with those terms as weights
    # Up to each time, after a first entry of 0: Breslow's Λ, and ∫ x̄ dΛ.
    hazard: np.ndarray
    integral: np.ndarray


class Cox(_Survival):
    """Cox's partial likelihood, with Breslow's rule for ties.

    A row's gradient is minus its score residual (Lin and Wei 1989), so the sandwich is their
    robust variance. A row outside the sample is judged against the sample's risk sets.
    """

    coupled = True
    _latest: tuple[bytes, _RiskSets] | None = None

    def names(self, columns: Sequence[str]) -> Sequence[str]:
        return columns

    def start(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.zeros(X.shape[1])

    def value(self, theta: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        sets, _, eta, at, _ = self._looked_up(theta, X, y)
        return y[:, 1] * (np.log(sets.risk[at]) - eta)

    def gradient(self, theta: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        sets, x, eta, at, until = self._looked_up(theta, X, y)
        expected = np.exp(eta)[:, None] * (x * sets.hazard[until, None] - sets.integral[until])
        return expected - y[:, 1:] * (x - sets.mean[at])

    def _total_hessian(
        self, theta: np.ndarray, X: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        sets, x, eta, at, until = self._looked_up(theta, X, y)
        mean, expected_events = sets.mean[at], np.exp(eta) * sets.hazard[until]
        return (x.T * (weights * expected_events)) @ x - (mean.T * (weights * y[:, 1])) @ mean

    def _looked_up(self, theta: np.ndarray, X: np.ndarray, y: np.ndarray) -> tuple:
        """The risk sets, x and η centred, each row's set, and how many sets it has been in."""
        latest = self._latest
        if latest is None or latest[0] != theta.tobytes():
            latest = self._latest = theta.tobytes(), self._risk_sets(theta)
        sets, x = latest[1], X - self._centre
        at, until = self._own_places if y is self.sample[1] else self._places(y)
        return sets, x, x @ theta - sets.shift, at, until

    def _risk_sets(self, theta: np.ndarray) -> _RiskSets:
        X, y, weights = self.sample
        x, (at, _) = X - self._centre, self._own_places
        eta = x @ theta
        risks = weights * np.exp(eta - eta.max())
        at_each_time = np.array([np.bincount(at, terms) for terms in (risks, *(risks * x.T))])
        risk, *totals = np.cumsum(at_each_time[:, ::-1], axis=1)[:, ::-1]
        mean, jumps = np.column_stack(totals / risk), np.bincount(at, weights * y[:, 1]) / risk
        integral = np.cumsum(np.vstack([0 * theta, mean * jumps[:, None]]), axis=0)
        return _RiskSets(eta.max(), risk, mean, np.cumsum(np.append(0, jumps)), integral)

    def _places(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row that outlasts the whole sample is given its last risk set."""
        at = np.minimum(np.searchsorted(self._times, y[:, 0]), len(self._times) - 1)
        return at, at + (self._times[at] <= y[:, 0])

    @cached_property
    def _own_places(self) -> tuple[np.ndarray, np.ndarray]:
        at = np.unique(self.sample[1][:, 0], return_inverse=True)[1]
        return at, at + 1

    @cached_property
    def _times(self) -> np.ndarray:
        return np.unique(self.sample[1][:, 0])

    @cached_property
    def _centre(self) -> np.ndarray:
        """A median turns a constant column into exact zeros."""
        X = self.sample[0]
        return np.median(X[:: 1 + len(X) // 1000], axis=0)


class Weibull(_Survival):
    """log T = θ₀ + xᵀθ₁ + σW, where exp W is standard exponential. The last parameter is log σ."""

    domain = "a time above 0, and an event of 0 or 1"

    def names(self, columns: Sequence[str]) -> Sequence[str]:
        return ["Intercept", *columns, "Log(scale)"]

    def start(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        logs = np.log(y[:, 0])
        return np.array([logs.mean(), *np.zeros(X.shape[1]), np.log(logs.std() or 1)])

    def value(self, theta: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        w = self._standardised(theta, X, y)
        return np.exp(w) - y[:, 1] * (w - theta[-1])

    def gradient(self, theta: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        w = self._standardised(theta, X, y)
        gradient = (y[:, 1] - np.exp(w))[:, None] * self._falls(theta, X, w)
        gradient[:, -1] += y[:, 1]
        return gradient

    def _total_hessian(
        self, theta: np.ndarray, X: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        w = self._standardised(theta, X, y)
        falls = self._falls(theta, X, w)
        hessian = (falls.T * (weights * np.exp(w))) @ falls
        through_scale = (weights * (np.exp(w) - y[:, 1])) @ falls
        hessian[-1] += through_scale
        hessian[:-1, -1] += through_scale[:-1]
        return hessian

    def invalid(self, y: np.ndarray) -> np.ndarray:
        return super().invalid(y) | (y[:, 0] <= 0)

    @staticmethod
    def _standardised(theta: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (np.log(y[:, 0]) - theta[0] - X @ theta[1:-1]) * np.exp(-theta[-1])

    @staticmethod
    def _falls(theta: np.ndarray, X: np.ndarray, w: np.ndarray) -> np.ndarray:
        """−∂w/∂θ."""
        precision = np.exp(-theta[-1])
        return np.column_stack([np.full(len(w), precision), X * precision, w])
