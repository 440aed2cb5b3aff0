"""Survival curves from a fit. They hold none of the table's rows, so a `Fit` can keep them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mvrs_sim.errors import InputError
from mvrs_sim.models.general.event_times import EventTimes


class Baseline(ABC):
    """The cumulative hazard of a row at the centre of the columns."""

    is_stratified = False

    @abstractmethod
    def log_hazards(self, codes: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The hazard's log, with a row for each stratum's code and a column for each time."""


@dataclass(frozen=True)
class StepBaseline(Baseline):
    """Cox's baseline, which jumps at each event time and stays level after the last."""

    times: EventTimes
    logs: np.ndarray  # at each event time
    is_stratified: bool

    def log_hazards(self, codes: np.ndarray, times: np.ndarray) -> np.ndarray:
        strata = self.times.find_strata(codes)[:, None]
        until = self.times.count_until(strata, times)
        has_jumped = until > self.times.count_before(strata)
        logs = np.where(has_jumped, np.append(-np.inf, self.logs)[until], -np.inf)
        return np.where(strata < len(self.times.codes), logs, np.nan)


@dataclass(frozen=True)
class WeibullBaseline(Baseline):
    """Λ(t) = exp((log t − location)/scale)."""

    location: float  # of the log of the time
    scale: float

    def log_hazards(self, codes: np.ndarray, times: np.ndarray) -> np.ndarray:
        log_times = np.log(np.maximum(times, 0))
        return np.tile((log_times - self.location) / self.scale, (len(codes), 1))


@dataclass(frozen=True)
class SurvivalCurves:
    """S(t | x) = exp(−Λ(t)·exp((x − centre)ᵀ`log_hazard_ratios`)), where Λ is the baseline."""

    columns: Sequence[str]
    centre: np.ndarray
    log_hazard_ratios: np.ndarray
    baseline: Baseline

    @np.errstate(over="ignore", divide="ignore")  # a hazard of 0 or ∞ gives the right limit
    def predict(self, X: np.ndarray, times: ArrayLike, strata: ArrayLike | None) -> np.ndarray:
        """S for each row and time. A row in a stratum that was not fitted gets NaN."""
        if strata is None and self.baseline.is_stratified:
            raise InputError("the fit had strata, so give each new row's stratum too")
        if strata is not None and not self.baseline.is_stratified:
            raise InputError("the fit had no strata")
        codes = np.zeros(len(X)) if strata is None else _numbers("strata", strata)
        if len(codes) != len(X):
            raise InputError(f"strata has {len(codes)} values, but there are {len(X)} rows")
        distinct, positions = np.unique(codes, return_inverse=True)
        baseline = self.baseline.log_hazards(distinct, _numbers("times", times))[positions]
        eta = (X - self.centre) @ self.log_hazard_ratios
        return np.exp(-np.exp(baseline + eta[:, None]))


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    """One number or a list of them, as floats. A date or a duration has no unit to go by."""
    array = np.atleast_1d(values)
    if array.ndim != 1 or array.dtype.kind not in "biuf" or np.isnan(array).any():
        raise InputError(f"{name} must be a number or a list of numbers, with none missing")
    return array.astype(float)
