"""The deviance, log-likelihood and dispersion of the built-in models, as R's glm defines them."""

from math import lgamma, log, nan, pi
from typing import Any, NamedTuple

import numpy as np

from mvrs_sim.models.losses import Gamma, Linear, Logistic, Poisson, Probit, Softmax, Tweedie

# By exact type, as a user's subclass may have changed the loss.
WITH_DEVIANCE = (Linear, Logistic, Probit, Poisson, Gamma, Tweedie, Softmax)


class Statistics(NamedTuple):
    """Each is NaN where the model or the fit has none."""

    deviance: float = nan
    llf: float = nan
    aic: float = nan
    dispersion: float = nan


def tally(
    loss: Any, eta: np.ndarray, y: np.ndarray, g: np.ndarray, w: np.ndarray | None
) -> np.ndarray:
    """What `statistics` needs of some rows besides their loss. g is ∂l/∂η, and w their weights.

    That is their number, their weight, the least loss that any fit could have, Pearson's χ² where
    it is used, and the part of the log-likelihood that only y and w decide.
    """
    from scipy.special import entr, gammaln, xlogy  # late, as losses.py says

    def total(values: np.ndarray) -> float:
        return values.sum() if w is None else values @ w

    kind, least, pearson, constant = type(loss), 0.0, 0.0, 0.0
    rows, weight = (len(y), len(y)) if w is None else (np.count_nonzero(w), w.sum())
    if kind is Linear and w is not None:
        constant = np.log(w[w > 0]).sum() / 2
    elif kind in (Logistic, Probit) and w is not None:  # a proportion is of w trials
        share, n = y[mixed := (y > 0) & (y < 1)], w[mixed]
        least = n @ (entr(share) + entr(1 - share))
        constant = np.sum(gammaln(n + 1) - gammaln(n * share + 1) - gammaln(n - n * share + 1))
    elif kind is Poisson:
        if y.max() < len(y) and np.array_equal(counts := y.astype(int), y):  # each count once
            w = np.bincount(counts, w)
            y = np.arange(len(w))
        constant = total(xlogy(y, y) - y - gammaln(y + 1))
    elif kind is Gamma:
        pearson, constant = total(g * g), -total(np.log(y))
    elif kind is Tweedie:
        pearson = total(g * g * np.exp((loss.power - 2) * eta))
    return np.array([rows, weight, least, pearson, constant])


def observations(tallied: np.ndarray, frequency: bool) -> float:
    """How many independent observations the rows are."""
    return float(tallied[1 if frequency else 0])


def statistics(
    loss: Any, value: float, tallied: np.ndarray, frequency: bool, df: float, n_parameters: float
) -> Statistics:
    """From the total loss `value` at the fit, which leaves `df` residual degrees of freedom."""
    if (kind := type(loss)) not in WITH_DEVIANCE:
        return Statistics()
    n, (_, weight, least, pearson, constant) = observations(tallied, frequency), tallied.tolist()
    deviance = max(2 * (value - least), 0.0)
    if kind not in (Linear, Gamma, Tweedie):
        return Statistics(deviance, constant - value, 2 * (n_parameters + value - constant), 1.0)
    dispersion, llf = (deviance if kind is Linear else pearson) / df if df > 0 else nan, nan
    if kind is Linear and deviance and not df <= 0:
        llf = constant * (not frequency) - n / 2 * (log(2 * pi * deviance / n) + 1)
    elif kind is Gamma and deviance and not df <= 0:
        shape = weight / deviance
        llf = constant + weight * (shape * log(shape) - lgamma(shape) - shape - 1 / 2)
    return Statistics(deviance, llf, 2 * (n_parameters + 1 - llf), dispersion)
