"""Computing replications. A worker gets only settings and seeds, and builds the data itself."""

import pickle
import random
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.errors import FitError, InputError, MvrsError
from mvrs_sim.inference.asymptotic import is_paper_sampler
from mvrs_sim.inference.control_variate import draws_independently
from mvrs_sim.methods.interface import Estimate, Outcome, run_method
from mvrs_sim.models.threads import one_blas_thread
from mvrs_sim.sampling.sampler import Sampler
from mvrs_sim.study.case_data import CaseData, fixed_data
from mvrs_sim.study.config.methods import Metric
from mvrs_sim.study.config.user_code import describe, users_code, without_exit
from mvrs_sim.study.grid import Cell
from mvrs_sim.study.interruptions import is_system_failure, signals
from mvrs_sim.study.seeds import stream
from mvrs_sim.study.storage.store import PILOT_FAILED, Outcomes

LONGEST_REASON = 400
_FOR_DEVELOPERS = DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning
NOT_REPRODUCIBLE = "one seed gave two estimates: draw only from the `rng` given, not from np.random"


@dataclass(frozen=True)
class Trial:
    """One cell in one replication."""

    cell: Cell
    number: int
    data: CaseData
    context: Context
    method: Callable[..., Any]

    def rng(self) -> np.random.Generator:
        """Cells with the same n start from the same random numbers, which sharpens a comparison."""
        scenario = self.cell.scenario
        return stream(scenario.seed, scenario.case.name, self.number, f"draw {self.cell.n}")

    def run(self, rng: np.random.Generator | None = None) -> Outcome:
        cell = self.cell
        return run_method(self.context, self.method, cell.n, cell.k, cell.refine, rng or self.rng())


def trials(cells: Sequence[Cell], number: int) -> Iterator[Trial]:
    """Set up one replication. Cells with the same outliers share a pilot and a pass."""
    scenario = cells[0].scenario
    shares = list(dict.fromkeys(cell.outliers for cell in cells))
    for share, data in zip(shares, fixed_data.get(scenario, number, shares), strict=True):
        methods = {cell: cell.method.build() for cell in cells if cell.outliers == share}
        context = data._context(
            stream(scenario.seed, scenario.case.name, number, "pilot"),
            list(methods.values()),
            keep_gradient=any(cell.refine for cell in methods),
            full_fit=data.full_fit if scenario.target == "full" else None,
        )
        for cell, method in methods.items():
            yield Trial(cell, number, data, context, method)


@one_blas_thread()
@without_exit()
def compute(cells: Sequence[Cell], numbers: Sequence[int]) -> dict[str, Outcomes]:
    """Run some replications of some cells of one scenario. A failure is kept, with its reason."""
    results: dict[str, Outcomes] = {}
    for row, number in enumerate(numbers):
        for trial in trials(cells, number):
            cell = trial.cell
            if row == 0:
                results[cell.key] = Outcomes.blank(numbers, trial.data.problem.names)
            # Both are put back afterwards, so that no method's choice of them reaches another.
            with warnings.catch_warnings(record=True, action="always") as caught, np.errstate():
                _record(trial, results[cell.key], row)
            told = [x.message for x in caught if not issubclass(x.category, _FOR_DEVELOPERS)]
            if told and not results[cell.key].warning[row]:
                results[cell.key].warning[row] = _reason(told[0])
    signals.check()  # A metric or a case may have caught one.
    return results


def _record(trial: Trial, outcomes: Outcomes, row: int) -> None:
    outcomes.reference[row] = trial.data.reference
    measures = {"mse_asymptotic": _asymptotic_mse(trial)}
    is_checked = trial.number == 0 and trial.cell.method.is_users_function
    rng, global_state = trial.rng(), _global_random_state() if is_checked else None
    start = perf_counter()
    outcome = attempt(trial.cell, partial(trial.run, rng))
    outcomes.seconds[row] = perf_counter() - start
    if isinstance(outcome, BaseException):
        outcomes.failure[row] = _reason(outcome)
        if isinstance(outcome, FitError) and outcome.in_pilot:
            trial.cell.scenario.check_pilot()
            measures[PILOT_FAILED] = 1
    else:
        outcomes.theta[row], outcomes.se[row] = outcome.theta, outcome.se
        measures |= {"rows": outcome.rows, "passes": outcome.passes}
        measures |= {"labels": outcome.labels} if trial.context.paid else {}
        measures |= {"control": _control(trial, outcome)}
        estimate = Estimate(outcome.theta, outcome.se, cov=outcome.result.cov)
        measures |= metric_values(trial.cell.metrics, trial.data, estimate)
        if is_checked and not _is_reproducible(trial, outcome, rng, global_state):
            outcomes.warning[row] = NOT_REPRODUCIBLE
    for name, value in measures.items():
        outcomes.measures.setdefault(name, outcomes.measure(name))[row] = value


def attempt(cell: Cell, run: Callable[[], Outcome]) -> Outcome | BaseException:
    """Run a method, and give its failure if it has one. The machine's trouble stops the study."""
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
    return pickle.dumps([np.random.get_state(), random.getstate()])  # noqa: NPY002


def _is_reproducible(
    trial: Trial, outcome: Outcome, used: np.random.Generator, global_state: bytes | None
) -> bool:
    """Run a method again if it left `rng` unused, or drew from a global generator."""
    if used.random() != trial.rng().random() and global_state == _global_random_state():
        return True
    again = attempt(trial.cell, trial.run)
    return not isinstance(again, BaseException) and np.allclose(again.theta, outcome.theta)


def _reason(fault: BaseException | str) -> str:
    return (fault if isinstance(fault, str) else describe(fault))[:LONGEST_REASON]


def _control(trial: Trial, outcome: Outcome) -> float:
    """The control variate, where its mean is known to be 0."""
    sampler, fitted = trial.method, outcome.result.sample
    if trial.cell.refine or not isinstance(sampler, Sampler) or callable(sampler.probabilities):
        return np.nan
    if not (draws_independently(sampler) and fitted):
        return np.nan
    if trial.data.problem.family.is_coupled:  # Its rows' gradients depend on the sample.
        return np.nan
    variate = trial.data.control_variate
    return variate(fitted) if variate.suits(sampler, trial.context.mixing) else np.nan


@np.errstate(invalid="ignore")  # A perfect fit has no optimal probabilities.
def _asymptotic_mse(trial: Trial) -> float:
    """It is the same in every replication, so only the first works it out."""
    cell, sampler = trial.cell, trial.method
    if (
        trial.number
        or cell.refine
        or cell.scenario.target != "full"
        or not is_paper_sampler(sampler)
    ):
        return np.nan
    V = trial.data.asymptotic_variance(sampler, cell.n, cell.k, trial.context.mixing)
    return float(V.trace() / cell.n)


def metric_values(
    metrics: Iterable[Metric], data: CaseData, estimate: Estimate
) -> dict[str, float]:
    """A fault in a metric is no failure of the method, so it stops the study."""
    values = {}
    for metric in metrics:
        with users_code(f"metric {metric.name} failed"):
            try:
                value = np.asarray(metric.function.bound()(deepcopy(estimate), data))
            except FitError as error:  # This replication's table has no full fit.
                warnings.warn(f"{metric.name} has no value: {error}", stacklevel=1)
                continue
        try:
            values[metric.name] = float(value.item())
        except (TypeError, ValueError):
            given = f"an array of shape {value.shape}" if value.ndim else repr(value.item())
            raise InputError(f"metric {metric.name} must return one number, not {given}") from None
    return values
