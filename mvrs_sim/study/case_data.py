"""A case's table, and all that is worked out from it once for the cells that share it.

`CaseData` holds one table, and computes its full fit and the like when they are first needed.
`fixed_data` keeps it from one replication to the next, and also makes the held-out rows.

A *scenario* is a case with the settings that decide its table and pilot, and a *cell* is one method
in a scenario. *Held-out rows* are a test set that no method has seen.
"""

import threading
import warnings
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.covariance import Covariance
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.data.dataset import Dataset
from mvrs_sim.data.outliers import with_outliers
from mvrs_sim.errors import FitError, InputError
from mvrs_sim.inference.asymptotic import AsymptoticVariance
from mvrs_sim.inference.control_variate import ControlVariate
from mvrs_sim.inference.exact import full_fit
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.rows import Batch
from mvrs_sim.study.config.cases import take_rows
from mvrs_sim.study.config.user_code import protected
from mvrs_sim.study.grid import HELD_OUT_ROWS, Scenario, last_read
from mvrs_sim.study.seeds import stream

MOST_STANDARD_ERRORS = 6  # by which a mean of the held-out rows may differ from the table's
UNLIKE = (
    "the held-out rows of case {} are unlike its table: its function should draw only rows "
    "from `rng`, and take the model from settings that do not depend on N"
)


@dataclass(frozen=True, eq=False, repr=False)
class CaseData:
    """The table of one replication. A metric gets this as its `case`, and cannot change it.

    Attributes
    ----------
    data : Dataset
        The table that the methods sampled from.
    loss : Loss
        The case's model.
    reference : ndarray
        What errors are measured from: the full fit, or the true coefficients.
    full_theta : ndarray
        The fit of all rows.
    hessian : ndarray
        That of the mean loss at `full_theta`, with any ridge.
    held_out : Dataset
        Rows that no method has seen. They are the same in every replication, with no outliers.
    """

    scenario: Scenario
    _table: Dataset

    @property
    def data(self) -> Dataset:
        """The table, as a view that cannot be changed."""
        return _read_only_view(self._table)

    @cached_property
    def problem(self) -> Problem:
        """The table together with the model to fit to it."""
        return self.scenario.case.problem(self.data)

    @property
    def loss(self) -> Any:
        """A copy of the case's model, so that a metric cannot change the original."""
        loss = copy(self.problem.loss)
        vars(loss).update(protected(vars(loss)))
        return loss

    def _context(self, rng: np.random.Generator, plan: Sequence[object], **options: Any) -> Context:
        """The context that the methods in `plan` share. Their pilot is drawn with `rng`."""
        case = self.scenario.case
        return Context(
            self.problem,
            self.scenario.n0,
            rng,
            case.mixing,
            plan,
            target=self.scenario.target,
            paid=case.paid,
            surrogate=self.data.surrogate,
            **options,
        )

    @cached_property
    def full_fit(self) -> Estimate:
        """The exact fit of all rows."""
        return full_fit(self.problem.with_own_pass_count())

    @property
    def _full_covariance(self) -> Covariance:
        """The full fit's Hessian and sandwich covariance."""
        assert self.full_fit.covariance is not None
        return self.full_fit.covariance

    @property
    def full_theta(self) -> np.ndarray:
        """A copy of the full fit's coefficients."""
        return self.full_fit.theta.copy()

    @cached_property
    def reference(self) -> np.ndarray:
        """The coefficients that errors are measured from: the full fit's, or the true ones."""
        if self.scenario.target == "population":
            assert self.data.theta is not None  # The plan has checked.
            return self.data.theta
        try:
            return protected(self.full_theta)
        except FitError as error:
            name = self.scenario.case.name
            raise InputError(f"case {name} has no full-data fit: {error}") from error

    @cached_property
    def hessian(self) -> np.ndarray:
        """The Hessian of the mean loss at the full fit, with respect to θ."""
        to_beta = np.linalg.inv(self.problem.model.uncentre)
        summed = to_beta.T @ self._full_covariance.solution.hessian @ to_beta
        return protected(summed / self.problem.N)

    @property
    def held_out(self) -> Dataset:
        """The held-out rows, with a warning if they seem to come from another model."""
        rows, is_alike = fixed_data.held_out(self.scenario)
        if rows.theta is not None and not np.array_equal(rows.theta, np.asarray(self.data.theta)):
            raise InputError(
                f"case {self.scenario.case.name} draws new coefficients with each table, so new "
                "rows cannot test a fit: fix its theta"
            )
        if not is_alike:
            warnings.warn(UNLIKE.format(self.scenario.case.name), stacklevel=1)
        return _read_only_view(rows)

    def held_out_eta(self, theta: np.ndarray) -> np.ndarray:
        """The linear predictor of the held-out rows, in the shape that `loss` takes."""
        model = self.problem.regression
        rows = self.held_out
        beta = np.linalg.solve(model.uncentre, theta)
        return model.weighted_loss(rows.X, rows.y, rows.offset).eta(beta)

    def held_out_loss(self, theta: np.ndarray) -> float:
        """The mean loss on the held-out rows, without any ridge."""
        rows = self.held_out
        if self.problem.family.has_linear_predictor:
            return float(self.loss.value(self.held_out_eta(theta), rows.y).mean())
        model = self.problem.model
        beta = np.linalg.solve(model.uncentre, theta)
        N = len(rows.y)
        return float(model.on(Batch(rows.X, rows.y), np.ones(N)).sums(beta).value / N)

    @cached_property
    def full_fit_loss(self) -> float:
        """The full fit's mean loss on the held-out rows."""
        return self.held_out_loss(self.full_theta)

    @cached_property
    def control_variate(self) -> ControlVariate:
        """The function that gives a fitted subsample's control variate for its squared error."""
        bread = self._full_covariance.bread if self.scenario.target == "full" else None
        return ControlVariate.at(self.problem, self.reference, bread)

    @cached_property
    def asymptotic_variance(self) -> AsymptoticVariance:
        """The function that gives a sampler's variance by the paper's Theorem 1."""
        fitted = self._full_covariance
        return AsymptoticVariance(self.problem, fitted.solution.beta, fitted.bread)


class _FixedData:
    """A cache of what all replications of a scenario share, so that a worker makes it once.

    That is the held-out rows, and with target=full the table too. It holds one scenario at a time.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()  # A Dask worker may run several blocks at a time.
        self.clear()

    def clear(self) -> None:
        """Forget the cached scenario, and so free its memory."""
        self._key = ""
        self._table: Dataset | None = None
        self._held_out: tuple[Dataset, bool] | None = None
        self._by_share: dict[float, CaseData] = {}

    def get(self, scenario: Scenario, number: int, shares: Sequence[float]) -> list[CaseData]:
        """The data of one replication, at each share of outliers."""
        if scenario.target == "population":  # Each replication has a new table.
            self._move_to(scenario)
            tables = with_outliers(dataset(scenario, number), shares)
            return [CaseData(scenario, table) for table in tables]
        with self._lock:
            self._move_to(scenario)
            self._table = self._table or dataset(scenario)
            new = [share for share in shares if share not in self._by_share]
            for share, table in zip(new, with_outliers(self._table, new), strict=True):
                data = CaseData(scenario, table)
                _ = data.reference  # Fitted under the lock, and refused here if there is no fit.
                self._by_share[share] = data
            return [self._by_share[share] for share in shares]

    def held_out(self, scenario: Scenario) -> tuple[Dataset, bool]:
        """The held-out rows, and whether they resemble the rows of the table."""
        with self._lock:
            self._move_to(scenario)
            self._held_out = self._held_out or _held_out(scenario)
            return self._held_out

    def _move_to(self, scenario: Scenario) -> None:
        """Empty the cache if it holds another scenario."""
        with self._lock:
            if self._key != scenario.key:
                self.clear()
                self._key = scenario.key


fixed_data = _FixedData()


def _read_only_view(table: Dataset) -> Dataset:
    """The same table, with a copy of its list of column names."""
    return replace(table, columns=protected(table.columns))  # Its arrays are read-only already.


def dataset(scenario: Scenario, replication: int | None = None) -> Dataset:
    """Simulate or read a replication's table. None gives the table that all replications share."""
    case = scenario.case
    if case.simulated:
        return case.simulate(scenario.N, stream(scenario.seed, case.name, replication, "data"))
    table = _read(scenario)
    return table if len(table.y) == scenario.N else take_rows(table, _studied_rows(scenario))


def _held_out(scenario: Scenario) -> tuple[Dataset, bool]:
    """The held-out rows, and whether they are like those of the table."""
    case = scenario.case
    rows = scenario.table.rows
    rng = stream(scenario.seed, case.name, None, "held out")
    if rows is None:
        new = case.simulate(HELD_OUT_ROWS, rng)
        return new, _are_alike(new, dataset(scenario))
    if rows == scenario.N:
        raise InputError(
            f"a metric needs held-out rows, but all {rows} rows of case {case.name} are in the "
            "study: give a smaller N"
        )
    others = rng.permutation(np.setdiff1d(np.arange(rows), _studied_rows(scenario)))
    return take_rows(_read(scenario), np.sort(others[:HELD_OUT_ROWS])), True


@np.errstate(all="ignore")
def _are_alike(first: Dataset, second: Dataset) -> bool:
    """Whether two tables agree, within chance, in the means of x, y, y² and each x·y."""
    x_centre = np.mean(first.X[:1000], axis=0)
    y_centre = first.y.mean(axis=0)
    a, b = (_moment_terms(table, x_centre, y_centre) for table in (first, second))
    # The larger variance, as a table with few events understates its own.
    variance = np.maximum(a.var(axis=0), b.var(axis=0))
    error = np.sqrt(variance * (1 / len(a) + 1 / len(b)))
    difference = np.abs(a.mean(axis=0) - b.mean(axis=0))
    return not (difference > MOST_STANDARD_ERRORS * error).any()


def _moment_terms(table: Dataset, x_centre: np.ndarray, y_centre: np.ndarray) -> np.ndarray:
    """The centred x, y, y² and x·y as columns, for evenly spaced rows of a table."""
    rows = slice(None, None, max(1, len(table.y) // HELD_OUT_ROWS))
    X = np.asarray(table.X[rows]) - x_centre
    y = (table.y[rows] - y_centre).reshape(len(X), -1)
    return np.column_stack([X, y, y**2, *(X * column[:, None] for column in y.T)])


def _studied_rows(scenario: Scenario) -> np.ndarray:
    """N of a real table's rows, chosen at random and kept in order."""
    assert scenario.table.rows is not None
    rng = stream(scenario.seed, scenario.case.name, None, "data")
    return np.sort(rng.choice(scenario.table.rows, scenario.N, replace=False))


def _read(scenario: Scenario) -> Dataset:
    """A case's whole fixed table, which must be the same as when the study was planned."""
    data = last_read.get(scenario.table.fingerprint)
    if data is None:
        data, fingerprint = scenario.case.read()
        if fingerprint != scenario.table.fingerprint:
            name = scenario.case.name
            raise InputError(f"the data of case {name} has changed since the study began")
    return data
