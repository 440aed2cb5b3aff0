"""Measures of a method's performance, each with its Monte Carlo standard error (MCSE).

The errors of means are those of Morris, White and Crowther (2019, Statistics in Medicine 38,
2074-2102). Those of ratios are the jackknife's, which one wild replication cannot shrink. Failed
replications are counted, and left out of every measure.

A *cell* is one method at one value of every setting, and its *outcomes* are its replications. The
*reference* is what errors are measured from: the full fit, or the true coefficients.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtrit

from mvrs_sim.inference.control_variate import adjusted
from mvrs_sim.study.storage.outcomes import PILOT_FAILED, Z_95, Outcomes

if TYPE_CHECKING:
    import pandas as pd

ALPHA = 0.05
ENOUGH_TO_JUDGE = 20  # replications, to see that the control variate adds noise
# "A few" replications are at most one in twenty, and at most ten. Normal errors need at least
# about one in eight to make half of an MSE.
FEW_SHARE = 0.05
FEW_COUNT = 10


def mean_and_mcse(values: np.ndarray) -> tuple[Any, Any]:
    """The mean over the first axis and its standard error, leaving out values that are NaN."""
    count = (~np.isnan(values)).sum(axis=0)
    with np.errstate(all="ignore"):  # Too few values give NaN.
        mean = np.nansum(values, axis=0) / count
        variance = np.nansum((values - mean) ** 2, axis=0) / (count - 1)
        return mean, np.sqrt(variance / count)


def median_and_mcse(values: np.ndarray) -> tuple[float, float]:
    """The median and its standard error, leaving out values that are NaN.

    Two quantiles give a 95% interval for the median whatever the distribution, and the standard
    error is that which would give a normal interval the same length.
    """
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return (values[0] if len(values) else np.nan), np.nan
    se_of_share = 0.5 / math.sqrt(len(values))  # of the values that are below the true median
    margin = min(Z_95 * se_of_share, 0.5)
    low, median, high = np.quantile(values, [0.5 - margin, 0.5, 0.5 + margin])
    return median, se_of_share * (high - low) / (2 * margin)


def per_replication(outcomes: Outcomes, own: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """Each measure of each replication, with NaN where there is none.

    `own` names the user's own columns, which are among the outcomes' `measures`.
    """
    errors = ((outcomes.theta - outcomes.reference) ** 2).sum(axis=1)
    return {
        "squared_error": errors,
        "squared_error_cv": _with_control_variate(errors, outcomes),
        "mse_estimated": (outcomes.se**2).sum(axis=1),
        "coverage": _share_covered(outcomes),
        **{name: outcomes.measure(name) for name in (*own, *_cost_names(outcomes))},
    }


def _cost_names(outcomes: Outcomes) -> list[str]:
    """The measures of what a method used. They are averaged, but get no MCSE."""
    names = ["rows", "rows_held", "passes", "gradients"]
    if "labels" in outcomes.measures:
        names.append("labels")
    return names


def _with_control_variate(errors: np.ndarray, outcomes: Outcomes) -> np.ndarray:
    """The squared errors less the control variate, or NaN where that would not be valid or useful.

    The variate has mean 0 given any pilot, so pilots may fail. But if a subsample's fit failed,
    its mean over the other subsamples would not be 0.
    """
    controls = outcomes.measure("control")
    drawn = outcomes.measure(PILOT_FAILED) != 1
    result = np.full(len(errors), np.nan)
    if drawn.sum() > 1 and np.isfinite(controls[drawn]).all():
        values = adjusted(errors[drawn], controls[drawn])
        adds_noise = len(values) >= ENOUGH_TO_JUDGE and values.var() > errors[drawn].var()
        if values.mean() > 0 and not adds_noise:  # Very few replications may give a negative mean.
            result[drawn] = values
    return result


def summarise(outcomes: Outcomes, own: Sequence[str] = ()) -> dict[str, Any]:
    """A cell's row of the summary, without the gain. `own` is as in `per_replication`."""
    failures = Counter(str(reason) for reason in outcomes.failure if reason)
    warnings = Counter(str(reason) for reason in outcomes.warning if reason)
    measures = per_replication(outcomes, own)
    costs = set(_cost_names(outcomes)) - set(own)
    renamed = {"squared_error": "mse", "squared_error_cv": "mse_cv"}

    row: dict[str, Any] = {"R": len(outcomes.failure), "failed": failures.total()}
    for name, values in measures.items():
        column = renamed.get(name, name)
        row[column], mcse = mean_and_mcse(values)
        if name not in costs:
            row[f"{column}_mcse"] = mcse
    median, median_mcse = median_and_mcse(measures["squared_error"])
    row.setdefault("median_squared_error", median)  # unless a metric has that name
    row.setdefault("median_squared_error_mcse", median_mcse)
    return row | {
        "mse_asymptotic": outcomes.measure("mse_asymptotic")[0],
        "warned": warnings.total(),
        "warning": _commonest(warnings),
        "failure": _commonest(failures),
    }


def _commonest(reasons: Counter[str]) -> str:
    """The most frequent reason, or "" if there is none."""
    return reasons.most_common(1)[0][0] if reasons else ""


def per_coefficient(outcomes: Outcomes) -> dict[str, np.ndarray]:
    """A cell's columns of coefficients.csv, which has a row for each term."""
    fitted = outcomes.take(np.flatnonzero(outcomes.failure == ""))
    R = len(fitted.replication)
    errors = fitted.theta - fitted.reference
    lower, upper = fitted.interval_ends()
    se = fitted.usable_se()
    with np.errstate(invalid="ignore"):  # Both ends may be infinite.
        lengths = np.where(fitted.has_own_interval(), upper - lower, 2 * Z_95 * se)
    bessel = R / (R - 1) if R > 1 else np.nan

    columns = {"term": outcomes.terms, "reference": _mean_reference(fitted if R else outcomes)}
    columns["bias"], columns["bias_mcse"] = mean_and_mcse(errors)
    columns["mse"], columns["mse_mcse"] = mean_and_mcse(errors**2)
    columns["rmse"], columns["rmse_mcse"] = _root(columns["mse"], columns["mse_mcse"])
    columns["coverage"], columns["coverage_mcse"] = mean_and_mcse(_covers(fitted, fitted.reference))
    variance, variance_mcse = mean_and_mcse((errors - columns["bias"]) ** 2 * bessel)
    columns["sd"], columns["sd_mcse"] = _root(variance, variance_mcse)
    columns["mean_se"], columns["mean_se_mcse"] = mean_and_mcse(se)
    columns["length"], columns["length_mcse"] = mean_and_mcse(lengths)
    columns["reject"], columns["reject_mcse"] = mean_and_mcse(1 - _covers(fitted, 0))
    return columns


def _mean_reference(outcomes: Outcomes) -> np.ndarray:
    """The mean reference, for a case that draws new coefficients with each table."""
    first = outcomes.reference[0]  # Centring on it keeps a fixed reference free of rounding.
    return first + (outcomes.reference - first).mean(axis=0)


def _covers(outcomes: Outcomes, value: np.ndarray | float) -> np.ndarray:
    """1 where an interval holds the value, 0 where it does not, and NaN where there is none."""
    lower, upper = outcomes.interval_ends()
    is_missing = np.isnan(lower) | np.isnan(upper)
    return np.where(is_missing, np.nan, (lower <= value) & (value <= upper))


def _share_covered(outcomes: Outcomes) -> np.ndarray:
    """The share of each replication's intervals that hold the reference.

    A method may give its own intervals for only some coefficients. Standard errors must be
    complete, as a gap in them is a sign of a degenerate fit.
    """
    covered = _covers(outcomes, outcomes.reference)
    share_of_given, _ = mean_and_mcse(covered.T)
    return np.where(outcomes.has_own_interval()[:, 0], share_of_given, covered.mean(axis=1))


def _root(mean: np.ndarray, mcse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The square root of a mean, with its standard error by the delta method."""
    root = np.sqrt(mean)
    return root, mcse / (2 * np.where(root > 0, root, 1))


def is_precise(outcomes: Outcomes, precision: float) -> bool:
    """Whether the relative Monte Carlo error of the MSE, or of mse_cv, is within `precision`."""
    row = summarise(outcomes)
    mse = "mse" if np.isnan(row["mse_cv"]) else "mse_cv"
    return bool(row[f"{mse}_mcse"] <= precision * row[mse])


def few_that_dominate(squared_errors: np.ndarray) -> tuple[int, float] | None:
    """If a few replications make over half of the MSE, give their number and their share of it."""
    largest_first = np.sort(squared_errors[~np.isnan(squared_errors)])[::-1]
    total = largest_first.sum()
    few = min(int(FEW_SHARE * len(largest_first)), FEW_COUNT)
    for count, part in enumerate(np.cumsum(largest_first[:few]), 1):
        if part > total / 2:
            return count, part / total
    return None


@dataclass(frozen=True)
class Ratio:
    """A ratio of means over R replications. Its interval is symmetric on the log scale."""

    value: float
    relative_error: float
    R: int

    @property
    def mcse(self) -> float:
        """The ratio's Monte Carlo standard error."""
        return self.value * self.relative_error

    @np.errstate(over="ignore")  # a very few replications give an unbounded interval
    def interval(self, alpha: float = ALPHA) -> tuple[float, float]:
        """A t interval for the ratio, at level 1 − alpha."""
        if not self.value:
            return math.nan, math.nan
        spread = np.exp(-stdtrit(self.R - 1, alpha / 2) * self.relative_error)
        return self.value / spread, self.value * spread


@np.errstate(divide="ignore", invalid="ignore")
def paired_ratio(top: "pd.DataFrame", bottom: "pd.DataFrame") -> Ratio:
    """Divide the geometric mean of `top`'s column means by that of `bottom`'s.

    Rows are replications and columns are cells, with NaN where a fit failed. Cells of one
    replication share a pilot, so the jackknife leaves out whole replications.
    """
    top, bottom = top.align(bottom, axis=0)
    R = len(top)
    if top.empty or bottom.empty or not (top.count().all() and (bottom.mean() > 0).all()):
        return Ratio(math.nan, math.nan, R)

    def log_geometric_means(side: "pd.DataFrame") -> np.ndarray:
        return np.log(_leave_one_out_means(side.to_numpy(float))).mean(axis=1)

    log_ratio = np.log(top.mean()).mean() - np.log(bottom.mean()).mean()
    error = _jackknife_se(log_geometric_means(top) - log_geometric_means(bottom))
    if log_ratio == -math.inf and top.count().min() > 1:  # An exact fit has no error to vary.
        error = 0.0
    return Ratio(math.exp(log_ratio), error, R)


@np.errstate(divide="ignore", invalid="ignore")
def paired_gain(errors: "pd.Series", baseline_errors: "pd.Series") -> tuple[float, float]:
    """1 − MSE / baseline MSE and its standard error, from the replications that both fitted.

    Both hold squared errors, indexed by replication. The jackknife is applied to the gain itself,
    not to its logarithm, as the gain is shown with a symmetric error.
    """
    ours, theirs = errors.dropna().align(baseline_errors.dropna(), "inner")
    ratio = paired_ratio(ours.to_frame(), theirs.to_frame()).value
    if math.isnan(ratio):
        return math.nan, math.nan
    ratios = _leave_one_out_means(ours.to_numpy()) / _leave_one_out_means(theirs.to_numpy())
    return 1 - ratio, _jackknife_se(ratios)


def _leave_one_out_means(values: np.ndarray) -> np.ndarray:
    """For each row, the means of all the other rows. NaN counts as no value."""
    is_present = ~np.isnan(values)
    return _sums_of_others(np.where(is_present, values, 0)) / _sums_of_others(is_present)


def _sums_of_others(values: np.ndarray) -> np.ndarray:
    """For each row, the sum of the rows before it and after it.

    Taking the row from the total would lose all digits where that one row is huge.
    """
    sums = np.zeros(values.shape)
    sums[1:] += np.cumsum(values[:-1], axis=0)
    sums[:-1] += np.cumsum(values[:0:-1], axis=0)[::-1]
    return sums


def _jackknife_se(leave_one_out: np.ndarray) -> float:
    """The standard error of a statistic, from its values with each replication left out."""
    return float(np.sqrt((len(leave_one_out) - 1) * leave_one_out.var()))
