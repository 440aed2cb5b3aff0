"""Computing replications: running each cell's method, and then its metrics.

A worker is given only settings and seeds, and builds the data itself. A method's failure is
recorded with its reason, and does not stop the study.

A *cell* is one method at one value of every setting, and a *scenario* is the table and pilot that
some cells share. `Outcomes` are arrays with a row for each replication.
"""

import pickle
import random
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.errors import FitError, MvrsError
from mvrs_sim.inference.asymptotic import is_paper_sampler
from mvrs_sim.inference.control_variate import draws_independently
from mvrs_sim.methods.interface import Estimate, Outcome, run_method
from mvrs_sim.models.threads import one_blas_thread
from mvrs_sim.sampling.sampler import Sampler
from mvrs_sim.study.case_data import CaseData, fixed_data
from mvrs_sim.study.config.user_code import describe, without_exit
from mvrs_sim.study.grid import Cell
from mvrs_sim.study.interruptions import is_system_failure, signals
from mvrs_sim.study.named_numbers import StoredEstimate, checked_numbers, evaluate
from mvrs_sim.study.seeds import stream
from mvrs_sim.study.storage.outcomes import OWN_INTERVAL, PILOT_FAILED, RAN_AGAIN, Outcomes

LONGEST_REASON = 400
_FOR_DEVELOPERS = DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning
NOT_REPRODUCIBLE = "one seed gave two estimates: draw only from the `rng` given, not from np.random"


@dataclass(frozen=True)
class Trial:
    """One cell in one replication, ready to run."""

    cell: Cell
    number: int
    data: CaseData
    context: Context
    method: Callable[..., Any]

    def rng(self) -> np.random.Generator:
        """The method's generator. Cells with the same n get common random numbers."""
        scenario = self.cell.scenario
        return stream(scenario.seed, scenario.case.name, self.number, f"draw {self.cell.n}")

    def run(self, rng: np.random.Generator | None = None) -> Outcome:
        """Run the method once, by default with the replication's own random numbers."""
        cell = self.cell
        return run_method(self.context, self.method, cell.n, cell.k, cell.refine, rng or self.rng())


def trials(cells: Sequence[Cell], number: int) -> Iterator[Trial]:
    """Set up one replication. Cells with the same outliers share a pilot and a pass."""
    scenario = cells[0].scenario
    shares = list(dict.fromkeys(cell.outliers for cell in cells))
    for share, data in zip(shares, fixed_data.get(scenario, number, shares), strict=True):
        methods = _built([cell for cell in cells if cell.outliers == share])
        context = data._context(
            stream(scenario.seed, scenario.case.name, number, "pilot"),
            list(methods.values()),
            keep_gradient=any(cell.refine for cell in methods),
            full_fit=data.full_fit if scenario.target == "full" else None,
        )
        for cell, method in methods.items():
            yield Trial(cell, number, data, context, method)


def _built(cells: Sequence[Cell]) -> dict[Cell, Callable[..., Any]]:
    """Each cell's method. Cells share a `Sampler`, so that its probabilities are computed once."""
    in_parts = {cell.method for cell in cells if cell.method.function is None}
    samplers = {method: method.build() for method in in_parts}
    return {cell: samplers.get(cell.method) or cell.method.build() for cell in cells}


@one_blas_thread()
@without_exit()
def compute(
    cells: Sequence[Cell], numbers: Sequence[int], stored: Mapping[str, Outcomes] | None = None
) -> dict[str, Outcomes]:
    """Run some replications of some cells of one scenario, and give the outcomes by their keys.

    A cell whose estimates for these replications are in `stored` has only its metrics computed.
    """
    stored = stored or {}
    results = {key: Outcomes.blank(numbers) for cell in cells for key in cell.metric_keys}
    for row, number in enumerate(numbers):
        for trial in trials(cells, number):
            key = trial.cell.estimate_key
            if key in stored:
                _record_metrics(trial, stored[key], None, results, row)
                continue
            if key not in results:
                results[key] = Outcomes.blank(numbers, trial.data.problem.names)
            with _recording_warning(results[key], row):
                result = _record_estimate(trial, results[key], row)
            _record_metrics(trial, results[key], result, results, row)
    signals.check()  # A metric or a case may have caught one.
    return results


@contextmanager
def _recording_warning(outcomes: Outcomes, row: int) -> Iterator[None]:
    """Keep the first warning in this row of the outcomes, unless the row has one already."""
    # The filters and NumPy's settings are restored, so that no method's choice reaches another.
    with warnings.catch_warnings(record=True, action="always") as caught, np.errstate():
        yield
    messages = [x.message for x in caught if not issubclass(x.category, _FOR_DEVELOPERS)]
    if messages and not outcomes.warning[row]:
        outcomes.warning[row] = _reason(messages[0])


def _record_estimate(trial: Trial, outcomes: Outcomes, row: int) -> Estimate | None:
    """Run the method and fill in one row of the outcomes. Gives its result, unless it failed."""
    outcomes.reference[row] = trial.data.reference
    outcomes.set_measures(row, {"mse_asymptotic": _asymptotic_mse(trial)})
    checks_seed = trial.number == 0 and trial.cell.method.is_users_function
    global_state = _global_random_state() if checks_seed else None
    rng = trial.rng()

    start = perf_counter()
    outcome = attempt(trial.cell, partial(trial.run, rng))
    outcomes.seconds[row] = perf_counter() - start

    if isinstance(outcome, BaseException):
        outcomes.failure[row] = _reason(outcome)
        if isinstance(outcome, FitError) and outcome.in_pilot:
            trial.cell.scenario.check_pilot()
            outcomes.set_measures(row, {PILOT_FAILED: 1})
        return None

    result = outcome.result
    outcomes.theta[row] = outcome.theta
    outcomes.se[row] = outcome.se
    outcomes.set_measures(row, _measures(trial, outcome))
    if result.interval is not None:
        outcomes.interval[row] = np.array(result.interval, float)
        outcomes.set_measures(row, {OWN_INTERVAL: 1})
    owner = f"the extra of sampler {trial.cell.method.name}"
    outcomes.set_named_numbers(row, checked_numbers(result.extra, owner))
    if checks_seed and not _is_reproducible(trial, outcome, rng, global_state):
        outcomes.warning[row] = NOT_REPRODUCIBLE
    return result


def _measures(trial: Trial, outcome: Outcome) -> dict[str, float]:
    """What the method cost, and the control variate of its squared error."""
    measures = {
        "rows": outcome.rows,
        "rows_held": outcome.rows_held,
        "passes": outcome.passes,
        "gradients": outcome.gradients,
    }
    if trial.context.paid:
        measures["labels"] = outcome.labels
    return measures | {"control": _control_variate(trial, outcome)}


def _record_metrics(
    trial: Trial,
    estimates: Outcomes,
    result: Estimate | None,
    results: Mapping[str, Outcomes],
    row: int,
) -> None:
    """Evaluate the cell's metrics on one row of `estimates`, and put their values in `results`.

    `result` is what the method returned, or None if it ran in an earlier study.
    """
    if estimates.failure[row]:
        return

    def fetch_result(values: Outcomes) -> Estimate:
        nonlocal result
        if result is None:
            values.set_measures(row, {RAN_AGAIN: 1})
            result = _run_again(trial, estimates.theta[row])
        return result

    for key, metric in trial.cell.metric_keys.items():
        values = results[key]
        estimate = StoredEstimate.of(estimates, row, partial(fetch_result, values))
        with _recording_warning(values, row):
            values.set_named_numbers(row, evaluate(metric, estimate, trial.data))


def _run_again(trial: Trial, theta: np.ndarray) -> Estimate:
    """The result of running the method once more, which must give the same θ as before."""
    outcome = attempt(trial.cell, trial.run)
    if isinstance(outcome, BaseException) or not np.allclose(outcome.theta, theta):
        raise FitError(NOT_REPRODUCIBLE)
    return outcome.result


def attempt(cell: Cell, run: Callable[[], Outcome]) -> Outcome | BaseException:
    """Run a method, and return any exception. A full disk or the like stops the study instead."""
    try:
        return run()
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:
        if is_system_failure(error):
            raise MvrsError(
                f"the machine stopped sampler {cell.method.name} ({_reason(error)}). "
                "Once that is mended, the same command goes on from what is stored"
            ) from error
        return error.with_traceback(None)
    finally:
        signals.check()


def _global_random_state() -> bytes:
    """The state of NumPy's and Python's global generators, as bytes to compare."""
    return pickle.dumps([np.random.get_state(), random.getstate()])  # noqa: NPY002


def _is_reproducible(
    trial: Trial, outcome: Outcome, used: np.random.Generator, global_state: bytes | None
) -> bool:
    """Whether the seed decides the method's estimate, which it has just made with `used`.

    Only a suspect method is run again: one that left `used` alone, or drew from a global generator.
    """
    drew_from_rng = used.random() != trial.rng().random()
    if drew_from_rng and global_state == _global_random_state():
        return True
    try:
        _run_again(trial, outcome.theta)
    except FitError:
        return False
    return True


def _reason(fault: BaseException | str) -> str:
    """An error or a warning as one short line."""
    text = fault if isinstance(fault, str) else describe(fault)
    return text[:LONGEST_REASON]


def _control_variate(trial: Trial, outcome: Outcome) -> float:
    """A quantity that varies with the squared error, or NaN unless its mean is known to be 0."""
    sampler = trial.method
    fitted = outcome.result.sample
    if trial.cell.refine or not isinstance(sampler, Sampler) or callable(sampler.probabilities):
        return np.nan
    if not (draws_independently(sampler) and fitted):
        return np.nan
    if getattr(trial.data.loss, "coupled", False):  # Its rows' gradients depend on the sample.
        return np.nan
    variate = trial.data.control_variate
    return variate(fitted) if variate.suits(sampler, trial.context.mixing) else np.nan


@np.errstate(invalid="ignore")  # A perfect fit has no optimal probabilities.
def _asymptotic_mse(trial: Trial) -> float:
    """The MSE by the paper's Theorem 1, or NaN where that does not apply.

    It is the same in every replication, so only the first works it out.
    """
    cell = trial.cell
    sampler = trial.method
    if trial.number > 0 or cell.refine or cell.scenario.target != "full":
        return np.nan
    if not is_paper_sampler(sampler):
        return np.nan
    V = trial.data.asymptotic_variance(sampler, cell.n, cell.k, trial.context.mixing)
    return float(V.trace() / cell.n)
