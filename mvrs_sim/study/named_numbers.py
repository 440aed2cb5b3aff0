"""The numbers that users add to a study's results: an estimate's `extra`, and metrics' values.

A metric is given the estimate as the store has it, whether the method has just run or ran long ago.
So a new metric can be computed from the store, and has the value that it would have had at first.

The *store* is the folder of finished replications, and `Outcomes` are the arrays that it keeps.
"""

import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np

from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.errors import FitError, InputError
from mvrs_sim.study.case_data import CaseData
from mvrs_sim.study.config.methods import LATER_COLUMNS, Metric, check_column_name
from mvrs_sim.study.config.user_code import users_code
from mvrs_sim.study.storage.outcomes import Outcomes


class StoredEstimate(Estimate):
    """The estimate that a metric is given. It is a copy, so a metric may change it.

    `cov` and `subsample` are too large to store. They are fetched from the method's own result
    when a metric first reads them, which may mean running the method again.
    """

    _fetch: Callable[[], Estimate]

    @classmethod
    def of(cls, outcomes: Outcomes, row: int, fetch: Callable[[], Estimate]) -> "StoredEstimate":
        """The estimate in one row of the outcomes. `fetch` gives the method's own result."""
        lower, upper = outcomes.take(np.array([row])).interval_ends()
        rows = outcomes.measure("rows")[row]
        estimate = cls(
            outcomes.theta[row].copy(),
            outcomes.se[row].copy(),
            rows=None if np.isnan(rows) else int(rows),
            passes=int(outcomes.measure("passes")[row]),
            interval=(lower[0], upper[0]),
            extra=outcomes.named_numbers(row),
        )
        attributes = vars(estimate)
        attributes["_fetch"] = fetch
        del attributes["cov"], attributes["subsample"]  # This uncovers the properties below.
        return estimate

    @cached_property
    def cov(self) -> Any:
        """A copy of the covariance that the method gave, or None."""
        return deepcopy(self._fetch().cov)

    @cached_property
    def subsample(self) -> Any:
        """A copy of the rows and weights that the method fitted, or None."""
        return deepcopy(self._fetch().subsample)


def evaluate(metric: Metric, estimate: Estimate, case: CaseData) -> dict[str, float]:
    """A metric's values, by the names of their columns.

    An error in a metric is no failure of the method, so it stops the study.
    """
    owner = f"metric {metric.name}"
    with users_code(f"{owner} failed"):
        try:
            value = metric.function.bound()(estimate, case)
        except FitError as error:  # as when this replication's table has no full fit
            warnings.warn(f"{metric.name} has no value: {error}", stacklevel=1)
            return {}
    if isinstance(value, Mapping):
        return checked_numbers(value, owner)
    return {metric.name: _one_number(value, f"{owner} must return one number")}


def checked_numbers(values: object, owner: str) -> dict[str, float]:
    """Refuse anything but a mapping from the names of new columns to single numbers."""
    if not isinstance(values, Mapping):
        raise InputError(f"{owner} must be a dict of numbers, not {type(values).__name__}")
    for name in values:
        check_column_name(name, f"a number in {owner}")
        if name in LATER_COLUMNS.split():
            raise InputError(f"a number in {owner} cannot be named {name}, as the results use it")
    return {
        name: _one_number(value, f"{name!r} in {owner} must be one number")
        for name, value in values.items()
    }


def _one_number(value: Any, requirement: str) -> float:
    """A value as a float. Otherwise raise an error that begins with `requirement`."""
    try:
        return float(np.asarray(value).item())
    except (TypeError, ValueError):
        if not np.iterable(value) or isinstance(value, str):
            raise InputError(f"{requirement}, not {value!r}") from None
        raise InputError(f"{requirement}, not several: name each of them in a dict") from None
