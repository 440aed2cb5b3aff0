"""The deviance, log-likelihood and dispersion of a fit, as R's glm defines them.

A loss names its `Likelihood`. During the last pass of the exact fit, `tally` adds up the few sums
that the likelihood needs, so that no further pass is spent. `statistics` then turns those sums and
the total loss into the figures that a summary shows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import lgamma, log, nan, pi
from typing import NamedTuple

import numpy as np


class Statistics(NamedTuple):
    """Each is NaN where the model or the fit has none."""

    deviance: float = nan
    llf: float = nan
    aic: float = nan
    dispersion: float = nan


class Tally(NamedTuple):
    """The sums over rows that a likelihood needs besides the total loss."""

    rows: float = 0.0
    weight: float = 0.0
    least_loss: float = 0.0  # that of a model which fits every row perfectly
    pearson: float = 0.0  # Pearson's χ², where it estimates the dispersion
    constant: float = 0.0  # the part of the log-likelihood that only y and the weights decide

    def observations(self, frequency: bool) -> float:
        """How many independent observations the rows are. `frequency` says that weights count."""
        return self.weight if frequency else self.rows

    def deviance(self, total_loss: float) -> float:
        return max(2 * (total_loss - self.least_loss), 0.0)


def tally(
    likelihood: "Likelihood | None",
    eta: np.ndarray,
    y: np.ndarray,
    gradient: np.ndarray,
    weights: np.ndarray | None,
) -> np.ndarray:
    """The `Tally` of some rows, as an array that can be added to that of other rows."""
    sums = Tally() if likelihood is None else likelihood.sums(eta, y, gradient, weights)
    if weights is None:
        return np.array(sums._replace(rows=len(y), weight=len(y)))
    return np.array(sums._replace(rows=float(np.count_nonzero(weights)), weight=weights.sum()))


class Likelihood:
    """The likelihood of a model with a known dispersion, whose loss is half its deviance."""

    is_glm = True  # whether the model is known to be a generalised linear one

    def sums(
        self, eta: np.ndarray, y: np.ndarray, gradient: np.ndarray, weights: np.ndarray | None
    ) -> Tally:
        """This likelihood's own parts of the tally of some rows. `gradient` is ∂l/∂η."""
        return Tally()

    def parts_by_row(
        self, eta: np.ndarray, y: np.ndarray, gradient: np.ndarray, weights: np.ndarray
    ) -> list[np.ndarray]:
        """Each row's weighted term in the `sums` that depend on y, which `condense` keeps."""
        return []

    def with_trials(self, trials: np.ndarray | None) -> "Likelihood":
        """The likelihood of rows whose y is the share of successes in so many trials."""
        return self

    def statistics(
        self, total_loss: float, sums: Tally, frequency: bool, df: float, n_parameters: float
    ) -> Statistics:
        """The figures of a fit that leaves `df` residual degrees of freedom."""
        llf = sums.constant - total_loss
        aic = 2 * (n_parameters + total_loss - sums.constant)
        return Statistics(sums.deviance(total_loss), llf, aic, dispersion=1.0)


@dataclass(frozen=True, eq=False)
class BinomialLikelihood(Likelihood):
    """A proportion with the weight w stands for w trials.

    If the rows' `trials` are given apart, a row stands for w / trials binomial observations.
    """

    trials: np.ndarray | None = None

    def with_trials(self, trials: np.ndarray | None) -> Likelihood:
        return BinomialLikelihood(trials)

    def sums(
        self, eta: np.ndarray, y: np.ndarray, gradient: np.ndarray, weights: np.ndarray | None
    ) -> Tally:
        if weights is None:
            return Tally()
        proportions = np.flatnonzero((y > 0) & (y < 1))  # a 0 or a 1 adds nothing
        return Tally(
            least_loss=weights[proportions] @ _entropy(y[proportions]),
            constant=self._log_binomial_coefficients(y, weights, proportions).sum(),
        )

    def parts_by_row(
        self, eta: np.ndarray, y: np.ndarray, gradient: np.ndarray, weights: np.ndarray
    ) -> list[np.ndarray]:
        proportions = np.flatnonzero((y > 0) & (y < 1))
        constants = np.zeros(len(y))
        constants[proportions] = self._log_binomial_coefficients(y, weights, proportions)
        return [weights * _entropy(y), constants]

    def _log_binomial_coefficients(
        self, y: np.ndarray, weights: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """For these rows, the log of "trials choose successes" times the number of observations."""
        if self.trials is None:
            return _log_choose(weights[rows], y[rows])
        trials = self.trials[rows]
        return weights[rows] / trials * _log_choose(trials, y[rows])


def _entropy(share: np.ndarray) -> np.ndarray:
    from scipy.special import entr  # late, so that commands start quickly

    return entr(share) + entr(1 - share)


def _log_choose(trials: np.ndarray, share: np.ndarray) -> np.ndarray:
    from scipy.special import gammaln  # late, so that commands start quickly

    successes = trials * share
    return gammaln(trials + 1) - gammaln(successes + 1) - gammaln(trials - successes + 1)


class PoissonLikelihood(Likelihood):
    """The log-likelihood is that of a perfect fit, less the loss."""

    def sums(
        self, eta: np.ndarray, y: np.ndarray, gradient: np.ndarray, weights: np.ndarray | None
    ) -> Tally:
        if y.max() < len(y):
            counts = y.astype(int)
            if np.array_equal(counts, y):  # gammaln is slow, so each distinct count is taken once
                weights = np.bincount(counts, weights)
                y = np.arange(len(weights))
        return Tally(constant=_total(self._of_perfect_fit(y), weights))

    def parts_by_row(
        self, eta: np.ndarray, y: np.ndarray, gradient: np.ndarray, weights: np.ndarray
    ) -> list[np.ndarray]:
        return [weights * self._of_perfect_fit(y)]

    @staticmethod
    def _of_perfect_fit(y: np.ndarray) -> np.ndarray:
        """Each count's log-likelihood if it is its own mean."""
        from scipy.special import gammaln, xlogy  # late, so that commands start quickly

        return xlogy(y, y) - y - gammaln(y + 1)


@dataclass(frozen=True)
class GivenLikelihood(Likelihood):
    """The likelihood of a user's loss. `constant` gives each row's log-likelihood plus its loss."""

    constant: Callable[[np.ndarray, np.ndarray], np.ndarray]
    is_glm = False

    def sums(
        self, eta: np.ndarray, y: np.ndarray, gradient: np.ndarray, weights: np.ndarray | None
    ) -> Tally:
        # Nothing says what loss a perfect fit has, so there is no deviance.
        return Tally(least_loss=nan, constant=_total(self.constant(eta, y), weights))

    def parts_by_row(
        self, eta: np.ndarray, y: np.ndarray, gradient: np.ndarray, weights: np.ndarray
    ) -> list[np.ndarray]:
        return [weights * self.constant(eta, y)]


class _UnknownDispersion(Likelihood):
    """The likelihood of a model whose dispersion is estimated, as one more parameter."""

    def statistics(
        self, total_loss: float, sums: Tally, frequency: bool, df: float, n_parameters: float
    ) -> Statistics:
        deviance = sums.deviance(total_loss)
        dispersion = self._squares(deviance, sums) / df if df > 0 else nan
        is_perfect_fit = deviance == 0 or df <= 0  # whose likelihood is infinite
        llf = nan if is_perfect_fit else self._log_likelihood(deviance, sums, frequency)
        return Statistics(deviance, llf, 2 * (n_parameters + 1 - llf), dispersion)

    def _squares(self, deviance: float, sums: Tally) -> float:
        """The sum of squared residuals from which the dispersion is estimated."""
        return sums.pearson

    def _log_likelihood(self, deviance: float, sums: Tally, frequency: bool) -> float:
        return nan


class NormalLikelihood(_UnknownDispersion):
    """A weight that is not a count divides its row's variance."""

    def sums(
        self, eta: np.ndarray, y: np.ndarray, gradient: np.ndarray, weights: np.ndarray | None
    ) -> Tally:
        if weights is None:
            return Tally()
        return Tally(constant=np.log(weights[weights > 0]).sum() / 2)

    def _squares(self, deviance: float, sums: Tally) -> float:
        return deviance

    def _log_likelihood(self, deviance: float, sums: Tally, frequency: bool) -> float:
        n = sums.observations(frequency)
        constant = 0.0 if frequency else sums.constant
        return constant - n / 2 * (log(2 * pi * deviance / n) + 1)


class GammaLikelihood(_UnknownDispersion):
    """As in R, the log-likelihood takes the mean deviance as the dispersion."""

    def sums(
        self, eta: np.ndarray, y: np.ndarray, gradient: np.ndarray, weights: np.ndarray | None
    ) -> Tally:
        pearson = _total(gradient * gradient, weights)
        return Tally(pearson=pearson, constant=-_total(np.log(y), weights))

    def parts_by_row(
        self, eta: np.ndarray, y: np.ndarray, gradient: np.ndarray, weights: np.ndarray
    ) -> list[np.ndarray]:
        return [weights * gradient**2, weights * np.log(y)]

    def _log_likelihood(self, deviance: float, sums: Tally, frequency: bool) -> float:
        shape = sums.weight / deviance
        return sums.constant + sums.weight * (shape * log(shape) - lgamma(shape) - shape - 1 / 2)


@dataclass(frozen=True)
class TweedieLikelihood(_UnknownDispersion):
    """Its density has no closed form, so it gives a deviance and a dispersion only."""

    power: float

    def sums(
        self, eta: np.ndarray, y: np.ndarray, gradient: np.ndarray, weights: np.ndarray | None
    ) -> Tally:
        return Tally(pearson=_total(self._squared_pearson_residuals(eta, gradient), weights))

    def parts_by_row(
        self, eta: np.ndarray, y: np.ndarray, gradient: np.ndarray, weights: np.ndarray
    ) -> list[np.ndarray]:
        return [weights * self._squared_pearson_residuals(eta, gradient)]

    def _squared_pearson_residuals(self, eta: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return gradient * gradient * np.exp((self.power - 2) * eta)


def _total(values: np.ndarray, weights: np.ndarray | None) -> float:
    return values.sum() if weights is None else values @ weights
