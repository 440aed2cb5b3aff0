"""Computing replications. A worker gets only settings and seeds, and builds the data itself."""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from time import perf_counter

import numpy as np

from mvrs_sim.data.dataset import Dataset
from mvrs_sim.data.outliers import with_outliers
from mvrs_sim.errors import FitError, InputError
from mvrs_sim.inference.estimate import MEstimate
from mvrs_sim.inference.exact import full, full_fit
from mvrs_sim.inference.subsampled import estimate
from mvrs_sim.methods.default import DefaultEstimate, default_fit
from mvrs_sim.models.problem import Problem
from mvrs_sim.sampling.context import Context
from mvrs_sim.sampling.sampler import AnySampler
from mvrs_sim.study.config.cases import fingerprint, subset
from mvrs_sim.study.config.user_code import describe
from mvrs_sim.study.grid import Cell, Scenario, last_read
from mvrs_sim.study.seeds import stream
from mvrs_sim.study.storage.store import Outcomes

LONGEST_REASON = 400

Fitted = MEstimate | DefaultEstimate


@dataclass(frozen=True)
class ReplicationData:
    """A table to sample from, and the coefficients that estimates are compared with."""

    problem: Problem
    reference: np.ndarray
    full_fit: MEstimate | None = None


class _FixedData:
    """The latest scenario's table and full fits, so that a worker makes them once."""

    def __init__(self) -> None:
        self.lock = threading.Lock()  # A Dask worker may run several blocks at a time.
        self.clear()

    def clear(self) -> None:
        self.key = ""
        self.data: Dataset | None = None
        self.settings: dict[float, ReplicationData] = {}

    def get(self, scenario: Scenario, shares: Sequence[float]) -> list[ReplicationData]:
        with self.lock:
            if self.data is None or self.key != scenario.key:
                self.clear()
                self.data, self.key = dataset(scenario), scenario.key
            new = [share for share in shares if share not in self.settings]
            for share, data in zip(new, with_outliers(self.data, new), strict=True):
                self.settings[share] = _with_full_fit(scenario, data)
            return [self.settings[share] for share in shares]


fixed_data = _FixedData()


def dataset(scenario: Scenario, replication: int | None = None) -> Dataset:
    """The table of one replication, or with None the table that all of them share."""
    case = scenario.case
    rng = stream(scenario.seed, case.name, replication, "data")
    if case.simulated:
        return case.simulate(scenario.N, rng)
    if (data := last_read.get(scenario.table.fingerprint)) is None:
        data = case.read()
        if fingerprint(data) != scenario.table.fingerprint:
            raise InputError(f"the data of case {case.name} has changed since the study began")
    return subset(data, scenario.N, rng)


def replication(
    cells: Sequence[Cell], number: int
) -> Iterator[tuple[Cell, ReplicationData, Callable[[], Fitted]]]:
    """Give each cell of one scenario with a function that computes its estimate.

    Cells with the same outliers share a pilot and a pass over the data. Cells with the same n also
    start from the same random numbers, which can only sharpen a paired comparison.
    """
    scenario = cells[0].scenario
    random = partial(stream, scenario.seed, scenario.case.name, number)
    shares = list(dict.fromkeys(cell.outliers for cell in cells))
    for share, setting in zip(shares, _settings(scenario, number, shares), strict=True):
        samplers = {cell: cell.method.build() for cell in cells if cell.outliers == share}
        context = Context(
            setting.problem,
            scenario.n0,
            random("pilot"),
            mixing=scenario.case.mixing,
            plan=list(samplers.values()),
            keep_gradient=any(cell.refine for cell in samplers),
        )
        for cell, sampler in samplers.items():
            rng = random(f"draw {cell.n}")
            yield cell, setting, partial(_estimate, cell, sampler, context, setting, rng)


def _estimate(
    cell: Cell,
    sampler: AnySampler,
    context: Context,
    setting: ReplicationData,
    rng: np.random.Generator,
) -> Fitted:
    if cell.method.is_default:
        return default_fit(context, cell.n, cell.k, rng)
    if sampler is full and setting.full_fit is not None:
        return setting.full_fit
    return estimate(context, sampler, cell.n, cell.k, cell.refine, rng)


def standard_errors(fitted: Fitted, target: str) -> np.ndarray:
    return np.sqrt(np.diag(fitted.cov_full if target == "full" else fitted.cov_population))


def compute(cells: Sequence[Cell], numbers: Sequence[int]) -> dict[str, Outcomes]:
    """Run some replications of some cells of one scenario. A failure is kept, with its reason."""
    results: dict[str, Outcomes] = {}
    for row, number in enumerate(numbers):
        for cell, setting, run in replication(cells, number):
            if row == 0:
                results[cell.key] = Outcomes.blank(numbers, setting.problem.names)
            outcomes, start = results[cell.key], perf_counter()
            outcomes.reference[row] = setting.reference
            try:
                fitted = run()
                if not np.isfinite(fitted.theta).all():
                    raise FitError("the estimate is not finite")
                errors = standard_errors(fitted, cell.scenario.target)
                outcomes.theta[row], outcomes.se[row] = fitted.theta, errors
            except MemoryError:  # Says nothing about the method, so it must not be stored.
                raise
            except Exception as error:
                outcomes.failure[row] = describe(error)[:LONGEST_REASON]
            outcomes.seconds[row] = perf_counter() - start
    return results


def _settings(scenario: Scenario, number: int, shares: Sequence[float]) -> list[ReplicationData]:
    if scenario.target == "full":
        return fixed_data.get(scenario, shares)
    fixed_data.clear()
    data = dataset(scenario, number)
    assert data.theta is not None  # The plan has checked.
    return [
        ReplicationData(scenario.case.problem(x), data.theta) for x in with_outliers(data, shares)
    ]


def _with_full_fit(scenario: Scenario, data: Dataset) -> ReplicationData:
    problem = scenario.case.problem(data)
    try:
        fitted = full_fit(problem)
    except FitError as error:
        raise InputError(f"case {scenario.case.name} has no full-data fit: {error}") from error
    return ReplicationData(problem, fitted.theta, fitted)
