"""Computing replications. A worker gets only settings and seeds, and builds the data itself."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from mvrs_sim.errors import FitError
from mvrs_sim.inference.asymptotic import is_the_papers
from mvrs_sim.inference.control_variate import draws_independently
from mvrs_sim.inference.estimate import SubsampleEstimate
from mvrs_sim.methods.interface import Estimate, MethodContext, Outcome, run_method
from mvrs_sim.sampling.sampler import Sampler
from mvrs_sim.study.case_data import CaseData, fixed_data
from mvrs_sim.study.config.methods import Metric
from mvrs_sim.study.config.user_code import describe, users_code
from mvrs_sim.study.grid import Cell
from mvrs_sim.study.seeds import stream
from mvrs_sim.study.storage.store import Outcomes

LONGEST_REASON = 400
NOT_REPRODUCIBLE = "one seed gave two estimates: draw only from the `rng` given, not from np.random"


@dataclass(frozen=True)
class Trial:
    """One cell in one replication."""

    cell: Cell
    number: int
    data: CaseData
    context: MethodContext
    method: Callable[..., Any]

    def run(self) -> Outcome:
        """Cells with the same n start from the same random numbers, which sharpens a comparison."""
        cell, scenario = self.cell, self.cell.scenario
        rng = stream(scenario.seed, scenario.case.name, self.number, f"draw {cell.n}")
        return run_method(self.context, self.method, cell.n, cell.k, cell.refine, rng)


def trials(cells: Sequence[Cell], number: int) -> Iterator[Trial]:
    """Set up one replication. Cells with the same outliers share a pilot and a pass."""
    scenario = cells[0].scenario
    random = partial(stream, scenario.seed, scenario.case.name, number)
    shares = list(dict.fromkeys(cell.outliers for cell in cells))
    for share, data in zip(shares, fixed_data.get(scenario, number, shares), strict=True):
        methods = {cell: cell.method.build() for cell in cells if cell.outliers == share}
        context = MethodContext(
            data.problem,
            scenario.n0,
            random("pilot"),
            mixing=scenario.case.mixing,
            plan=list(methods.values()),
            keep_gradient=any(cell.refine for cell in methods),
            target=scenario.target,
            full_fit=data.full_fit if scenario.target == "full" else None,
        )
        for cell, method in methods.items():
            yield Trial(cell, number, data, context, method)


def compute(cells: Sequence[Cell], numbers: Sequence[int]) -> dict[str, Outcomes]:
    """Run some replications of some cells of one scenario. A failure is kept, with its reason."""
    results: dict[str, Outcomes] = {}
    for row, number in enumerate(numbers):
        for trial in trials(cells, number):
            cell = trial.cell
            if row == 0:
                results[cell.key] = Outcomes.blank(numbers, trial.data.problem.names)
            with warnings.catch_warnings(record=True, action="always") as caught:
                _record(trial, results[cell.key], row)
            if caught:
                results[cell.key].warning[row] = _reason(caught[0].message)
    return results


def _record(trial: Trial, outcomes: Outcomes, row: int) -> None:
    outcomes.reference[row] = trial.data.reference
    measures = {"mse_asymptotic": _asymptotic_mse(trial)}
    start = perf_counter()
    outcome = _attempt(trial)
    outcomes.seconds[row] = perf_counter() - start
    if isinstance(outcome, Exception):
        outcomes.failure[row] = _reason(outcome)
    else:
        outcomes.theta[row], outcomes.se[row] = outcome.theta, outcome.se
        measures |= {"rows": outcome.rows, "passes": outcome.passes}
        measures |= {"control": _control(trial, outcome)}
        measures |= metric_values(trial.cell.metrics, trial.data, outcome.theta, outcome.se)
        if trial.number == 0 and trial.cell.method.is_users_function:
            again = _attempt(trial)
            if isinstance(again, Exception) or not np.allclose(again.theta, outcome.theta):
                outcomes.warning[row] = NOT_REPRODUCIBLE
    for name, value in measures.items():
        outcomes.measures.setdefault(name, outcomes.measure(name))[row] = value


def _attempt(trial: Trial) -> Outcome | Exception:
    try:
        return trial.run()
    except MemoryError:  # Says nothing about the method, so it must not be stored.
        raise
    except Exception as error:
        return error.with_traceback(None)


def _reason(fault: BaseException | str) -> str:
    return (fault if isinstance(fault, str) else describe(fault))[:LONGEST_REASON]


def _control(trial: Trial, outcome: Outcome) -> float:
    """The control variate, where its mean is known to be 0."""
    sampler, fitted = trial.method, outcome.fitted
    if trial.cell.refine or not isinstance(sampler, Sampler) or callable(sampler.probabilities):
        return np.nan
    if not (draws_independently(sampler) and isinstance(fitted, SubsampleEstimate)):
        return np.nan
    variate = trial.data.control_variate
    return variate(fitted) if variate.suits(sampler, trial.context.mixing) else np.nan


def _asymptotic_mse(trial: Trial) -> float:
    """It is the same in every replication, so only the first works it out."""
    cell, sampler = trial.cell, trial.method
    if trial.number or cell.refine or cell.scenario.target != "full" or not is_the_papers(sampler):
        return np.nan
    V = trial.data.asymptotic_variance(sampler, cell.n, cell.k, trial.context.mixing)
    return float(V.trace() / cell.n)


def metric_values(
    metrics: Iterable[Metric], data: CaseData, theta: np.ndarray, se: np.ndarray
) -> dict[str, float]:
    """A fault in a metric is no failure of the method, so it stops the study."""
    values = {}
    for metric in metrics:
        estimate = Estimate(theta.copy(), se.copy())
        with users_code(f"metric {metric.name} failed"):
            try:
                values[metric.name] = float(metric.function.bound()(estimate, data))
            except FitError as error:  # This replication's table has no full fit.
                warnings.warn(f"{metric.name} has no value: {error}", stacklevel=1)
    return values
