"""Measures of performance, each with its Monte Carlo standard error.

The errors are those of Morris, White and Crowther (2019, Statistics in Medicine 38, 2074-2102),
with the delta method for roots and ratios. Failed replications are counted, and left out of means.
"""

import math
from collections import Counter
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtrit

from mvrs_sim.study.storage.store import Outcomes

if TYPE_CHECKING:
    import pandas as pd

ALPHA = 0.05
Z_95 = NormalDist().inv_cdf(0.975)


def mean_and_mcse(values: np.ndarray) -> tuple[Any, Any]:
    """The mean over the first axis and its standard error, or NaN if there are too few values."""
    count, unknown = len(values), np.full(values.shape[1:], np.nan)[()]
    mean = values.mean(axis=0) if count else unknown
    return mean, values.std(axis=0, ddof=1) / np.sqrt(count) if count > 1 else unknown


def per_replication(outcomes: Outcomes) -> dict[str, np.ndarray]:
    """The squared error, its estimate, and the share of 95% intervals that cover."""
    return {
        "squared_error": ((outcomes.theta - outcomes.reference) ** 2).sum(axis=1),
        "mse_estimated": (outcomes.se**2).sum(axis=1),
        "coverage": _covered(outcomes).mean(axis=1),
    }


def summarise(outcomes: Outcomes) -> dict[str, Any]:
    """A cell's row of the summary, without the gain."""
    fitted = outcomes.failure == ""
    row: dict[str, Any] = {"R": len(fitted), "failed": int((~fitted).sum())}
    for name, values in per_replication(outcomes).items():
        column = "mse" if name == "squared_error" else name
        row[column], row[f"{column}_mcse"] = mean_and_mcse(values[fitted])
    reasons = Counter(map(str, outcomes.failure[~fitted]))
    return row | {"failure": max(reasons, key=reasons.__getitem__, default="")}


def per_coefficient(outcomes: Outcomes) -> dict[str, np.ndarray]:
    fitted = outcomes.failure == ""
    errors = (outcomes.theta - outcomes.reference)[fitted]
    columns = {"term": outcomes.terms, "reference": outcomes.reference[0]}
    columns["bias"], columns["bias_mcse"] = mean_and_mcse(errors)
    columns["mse"], columns["mse_mcse"] = mean_and_mcse(errors**2)
    columns["rmse"] = rmse = np.sqrt(columns["mse"])
    columns["rmse_mcse"] = columns["mse_mcse"] / (2 * np.where(rmse > 0, rmse, 1))
    columns["coverage"], columns["coverage_mcse"] = mean_and_mcse(_covered(outcomes)[fitted])
    return columns


def is_precise(outcomes: Outcomes, precision: float) -> bool:
    """Whether the MSE's relative Monte Carlo error is within `precision`."""
    row = summarise(outcomes)
    return bool(row["mse_mcse"] <= precision * row["mse"])


@dataclass(frozen=True)
class Ratio:
    """A ratio of means over R replications. Its interval is symmetric on the log scale."""

    value: float
    relative_error: float
    R: int

    @property
    def mcse(self) -> float:
        return self.value * self.relative_error

    def interval(self, alpha: float = ALPHA) -> tuple[float, float]:
        if not self.value:
            return math.nan, math.nan
        spread = np.exp(-stdtrit(self.R - 1, alpha / 2) * self.relative_error)
        return self.value / spread, self.value * spread


@np.errstate(divide="ignore")
def paired_ratio(top: "pd.DataFrame", bottom: "pd.DataFrame") -> Ratio:
    """Divide the geometric mean of `top`'s column means by that of `bottom`'s.

    Rows are replications and columns are cells, with NaN where a fit failed. Cells of one
    replication share a pilot, so the delta method is applied to whole replications.
    """
    top, bottom = top.align(bottom, axis=0)
    R = len(top)
    if top.empty or bottom.empty or not (top.count().all() and (bottom.mean() > 0).all()):
        return Ratio(math.nan, math.nan, R)

    def influence(side: "pd.DataFrame") -> "pd.Series":
        return ((side / side.mean() - 1) * R / side.count()).fillna(0).mean(axis=1)

    log_ratio = np.log(top.mean()).mean() - np.log(bottom.mean()).mean()
    has_spread = min(top.count().min(), bottom.count().min()) > 1
    error = (influence(top) - influence(bottom)).sem() if has_spread else math.nan
    return Ratio(math.exp(log_ratio), error, R)


def paired_gain(errors: "pd.Series", baseline_errors: "pd.Series") -> tuple[float, float]:
    """1 − MSE / baseline MSE and its standard error, from the replications that both fitted.

    Both hold squared errors, indexed by replication.
    """
    ours, theirs = errors.dropna().align(baseline_errors.dropna(), "inner")
    ratio = paired_ratio(ours.to_frame(), theirs.to_frame())
    return 1 - ratio.value, ratio.mcse


def _covered(outcomes: Outcomes) -> np.ndarray:
    """1 where an interval holds the reference, 0 where it does not, NaN where there is none."""
    inside = np.abs(outcomes.theta - outcomes.reference) <= Z_95 * outcomes.se
    has_intervals = (outcomes.se > 0).any(axis=1, keepdims=True)
    return np.where(has_intervals & np.isfinite(outcomes.se), inside, np.nan)
