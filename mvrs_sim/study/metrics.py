"""Measures of performance, each with its Monte Carlo standard error.

The errors are those of Morris, White and Crowther (2019, Statistics in Medicine 38, 2074-2102),
with the delta method for roots and ratios. Failed replications are counted, and left out of means.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtrit

from mvrs_sim.inference.control_variate import adjusted
from mvrs_sim.study.storage.store import PILOT_FAILED, Outcomes

if TYPE_CHECKING:
    import pandas as pd

ALPHA = 0.05
ENOUGH_TO_JUDGE = 20  # replications, to see that the control variate adds noise
Z_95 = NormalDist().inv_cdf(0.975)
OF_INTERVALS = ("sd", "mean_se", "length", "reject")


def mean_and_mcse(values: np.ndarray) -> tuple[Any, Any]:
    """The mean over the first axis and its standard error, leaving out values that are NaN."""
    count = (~np.isnan(values)).sum(axis=0)
    with np.errstate(all="ignore"):  # Too few values give NaN.
        mean = np.nansum(values, axis=0) / count
        variance = np.nansum((values - mean) ** 2, axis=0) / (count - 1)
        return mean, np.sqrt(variance / count)


def per_replication(outcomes: Outcomes, metrics: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """Each measure of each replication, with NaN where there is none."""
    errors = ((outcomes.theta - outcomes.reference) ** 2).sum(axis=1)
    return {
        "squared_error": errors,
        "squared_error_cv": _less_control(errors, outcomes),
        "mse_estimated": (outcomes.se**2).sum(axis=1),
        "coverage": _covered(outcomes).mean(axis=1),
        **{name: outcomes.measure(name) for name in (*metrics, *_costs(outcomes))},
    }


def _costs(outcomes: Outcomes) -> list[str]:
    return ["rows", "passes", *outcomes.measures.keys() & {"labels"}]


def _less_control(errors: np.ndarray, outcomes: Outcomes) -> np.ndarray:
    """The squared errors less the control variate, if it has mean 0 over the fits that are kept.

    It has mean 0 given any pilot, so pilots may fail. To leave out subsamples would bias it.
    """
    controls, sharper = outcomes.measure("control"), np.full(len(errors), np.nan)
    drawn = outcomes.measure(PILOT_FAILED) != 1
    if drawn.sum() > 1 and np.isfinite(controls[drawn]).all():
        values = adjusted(errors[drawn], controls[drawn])
        does_harm = len(values) >= ENOUGH_TO_JUDGE and values.var() > errors[drawn].var()
        if values.mean() > 0 and not does_harm:  # Very few replications may give a negative mean.
            sharper[drawn] = values
    return sharper


def summarise(outcomes: Outcomes, metrics: Sequence[str] = ()) -> dict[str, Any]:
    """A cell's row of the summary, without the gain."""
    failures, warnings = (
        Counter(map(str, x[x != ""])) for x in (outcomes.failure, outcomes.warning)
    )
    row: dict[str, Any] = {"R": len(outcomes.failure), "failed": failures.total()}
    for name, values in per_replication(outcomes, metrics).items():
        column = name.replace("squared_error", "mse") if name not in metrics else name
        row[column], row[f"{column}_mcse"] = mean_and_mcse(values)
    for name in set(_costs(outcomes)) - set(metrics):
        del row[f"{name}_mcse"]
    return row | {
        "mse_asymptotic": outcomes.measure("mse_asymptotic")[0],
        "warned": warnings.total(),
        "warning": max(warnings, key=warnings.__getitem__, default=""),
        "failure": max(failures, key=failures.__getitem__, default=""),
    }


def per_coefficient(outcomes: Outcomes) -> dict[str, np.ndarray]:
    fitted = outcomes.failure == ""
    theta, se = outcomes.theta[fitted], _interval_se(outcomes)[fitted]
    errors = theta - outcomes.reference[fitted]
    # The mean, for a case that draws its coefficients anew. About the first, to keep a fixed one.
    first, kept = outcomes.reference[0], outcomes.reference[fitted if fitted.any() else ~fitted]
    columns = {"term": outcomes.terms, "reference": first + (kept - first).mean(axis=0)}
    columns["bias"], columns["bias_mcse"] = mean_and_mcse(errors)
    columns["mse"], columns["mse_mcse"] = mean_and_mcse(errors**2)
    columns["rmse"], columns["rmse_mcse"] = _root(columns["mse"], columns["mse_mcse"])
    columns["coverage"], columns["coverage_mcse"] = mean_and_mcse(_covered(outcomes)[fitted])
    unbiased = len(errors) / (len(errors) - 1) if len(errors) > 1 else np.nan
    variance = mean_and_mcse((errors - columns["bias"]) ** 2 * unbiased)
    columns["sd"], columns["sd_mcse"] = _root(*variance)
    columns["mean_se"], columns["mean_se_mcse"] = mean_and_mcse(se)
    columns["length"], columns["length_mcse"] = mean_and_mcse(2 * Z_95 * se)
    rejected = np.where(np.isnan(se), np.nan, np.abs(theta) > Z_95 * se)
    columns["reject"], columns["reject_mcse"] = mean_and_mcse(rejected)
    return columns


def _root(mean: np.ndarray, mcse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    root = np.sqrt(mean)
    return root, mcse / (2 * np.where(root > 0, root, 1))


def is_precise(outcomes: Outcomes, precision: float) -> bool:
    """Whether the relative Monte Carlo error of the MSE, or of mse_cv, is within `precision`."""
    row = summarise(outcomes)
    mse = "mse" if np.isnan(row["mse_cv"]) else "mse_cv"
    return bool(row[f"{mse}_mcse"] <= precision * row[mse])


@dataclass(frozen=True)
class Ratio:
    """A ratio of means over R replications. Its interval is symmetric on the log scale."""

    value: float
    relative_error: float
    R: int

    @property
    def mcse(self) -> float:
        return self.value * self.relative_error

    @np.errstate(over="ignore")  # a very few replications give an unbounded interval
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
    se = _interval_se(outcomes)
    return np.where(np.isnan(se), np.nan, np.abs(outcomes.theta - outcomes.reference) <= Z_95 * se)


def _interval_se(outcomes: Outcomes) -> np.ndarray:
    """The standard errors, with NaN for those that give no interval."""
    has_intervals = (outcomes.se > 0).any(axis=1, keepdims=True)
    return np.where(has_intervals & np.isfinite(outcomes.se), outcomes.se, np.nan)
