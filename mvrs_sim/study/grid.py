"""Laying a study out as cells, and refusing what cannot be run before any work is done.

A *scenario* is a case with the settings that decide its table and its pilot. A *cell* is one method
in one scenario at one value of every other setting. Each has a key, a digest of its settings, code
and data, under which the store keeps its replications. `plan` gives a study's cells.
"""

import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from numbers import Real
from pathlib import Path
from typing import Any, cast

import numpy as np
from scipy.special import chdtri

from mvrs_sim.contract.traits import check_suits, traits
from mvrs_sim.data.dataset import Dataset
from mvrs_sim.errors import InputError, MvrsError, sample_size
from mvrs_sim.inference.routes import REFINED, needs_of_model
from mvrs_sim.io.disk import write_atomically
from mvrs_sim.models.rows import Batch
from mvrs_sim.models.threads import one_blas_thread
from mvrs_sim.sampling.sampler import Sampler
from mvrs_sim.study.config.cases import Case, fingerprint
from mvrs_sim.study.config.methods import Method, Metric
from mvrs_sim.study.config.settings import Study
from mvrs_sim.study.config.user_code import users_code
from mvrs_sim.study.seeds import stream
from mvrs_sim.study.storage.versions import code_version, digest

DEFAULT_N = 500_000  # rows of a simulated case
HELD_OUT_ROWS = 50_000
PROBE_ROWS = 1000  # simulated, to learn a case's shape
SCORE_TEST_ROWS = 20_000
log = logging.getLogger("mvrs_sim")

# The last table that planning read, by fingerprint, so that a run in this process can reuse it.
last_read: dict[str, Dataset] = {}


@dataclass(frozen=True)
class DataFacts:
    """What planning needs to know of a case's data."""

    fingerprint: str  # a digest of a fixed table, or "" for a simulated one
    rows: int | None  # None for a simulated table
    row_bytes: int
    coefficients: int
    has_truth: bool  # whether the true coefficients are known
    has_surrogate: bool


@dataclass(frozen=True, eq=False)
class Scenario:
    """All that decides a replication's data and pilot."""

    case: Case
    table: DataFacts
    N: int
    n0: int
    seed: int
    target: str
    code: str = field(default_factory=code_version)

    @cached_property
    def case_key(self) -> str:
        """A digest of the case's data, its model and the code, whatever N, n0 and the seed."""
        case = self.case
        data = case.data.key if self.table.rows is None else self.table.fingerprint
        return digest(self.code, case.name, data, case.model_key)

    @cached_property
    def key(self) -> str:
        """A hash of the whole scenario, which names its folder in the store."""
        return digest(self.case_key, self.N, self.n0, self.seed, self.target)

    def check_pilot(self) -> None:
        """Refuse a pilot that is too small to fit the model, or larger than the table."""
        sample_size("n0", self.n0, self.table.coefficients, self.N, f"case {self.case.name}")


@dataclass(frozen=True, eq=False)
class Cell:
    """One method in one scenario at one n, k, `refine` and share of outliers."""

    scenario: Scenario
    method: Method
    n: int
    k: int
    refine: int
    outliers: float
    metrics: tuple[Metric, ...] = ()

    @cached_property
    def estimate_key(self) -> str:
        """The key of the cell's estimates in the store. Metrics do not enter it."""
        grid = self.n, self.k, self.refine, self.outliers
        return digest(self.scenario.key, self.method.key, grid)

    @cached_property
    def metric_keys(self) -> dict[str, Metric]:
        """The cell's metrics, each under the key of its values in the store."""
        return {digest(self.estimate_key, metric.key): metric for metric in self.metrics}

    @cached_property
    def key(self) -> str:
        """A hash of the cell with its metrics, which is the column `cell` of the results."""
        return digest(*self.metric_keys) if self.metrics else self.estimate_key

    @property
    def labels(self) -> dict[str, Any]:
        """The columns that name this cell in the results."""
        return {
            "case": self.scenario.case.name,
            "sampler": self.method.name,
            "n": 0 if _chooses_own_size(self.method) else self.n,
            "k": self.k,
            "refine": self.refine,
            "outliers": self.outliers,
            "N": self.scenario.N,
            "n0": self.scenario.n0,
            "target": self.scenario.target,
            "seed": self.scenario.seed,
        }

    @property
    def settings(self) -> dict[str, Any]:
        """The values of the settings of the cell's case, sampler and metrics."""
        settings = self.scenario.case.settings | self.method.settings
        for metric in self.metrics:
            own = metric.function.settings.items()
            settings |= {f"metric.{metric.name}.{key}": value for key, value in own}
        return {key: _plain(value) for key, value in settings.items()}


@one_blas_thread()
def plan(studies: Sequence[Study]) -> list[list[Cell]]:
    """The cells of each study. A table that several of them use is read once."""
    tables: dict[str, DataFacts] = {}
    plans: list[list[Cell]] = []
    for study in studies:
        _check_code(study)
        cells: list[Cell] = []
        for case in study.case:
            key = digest(case.data.key, case.model_key, str(case.data_dir))
            if key not in tables:
                tables[key] = _kept_facts(study, case) or _inspect(case)
            cells += _cells_of_case(study, case, tables[key])
        if not cells:
            raise InputError("no sampler suits any case")
        distinct = {cell.key: cell for cell in cells}
        plans.append(list(distinct.values()))
    return plans


def _cells_of_case(study: Study, case: Case, table: DataFacts) -> list[Cell]:
    """The checked cells of one case, at each N and n0."""
    methods = _suited(study, case, table)
    table_sizes = study.N or [_default_rows(study, case, table)]
    cells = []
    for N, n0 in product(table_sizes, study.n0):
        if table.rows is not None and table.rows < N:
            raise InputError(f"N = {N} is more than the {table.rows} rows of case {case.name}")
        scenario = Scenario(case, table, N, n0, study.seed, study.target)
        own = list(_cells(study, scenario, methods))
        _check_pilot(study, scenario, own)
        _check_keys_suit_case(study, scenario)
        cells += own
    return cells


def _check_code(study: Study) -> None:
    """Refuse a metric or a sampler whose function cannot be called as the study will call it."""
    for metric in study.metric:
        metric.check()
    for method in study.sampler:
        method.check()
        if any(study.refine) and method.is_users_function and _can_be_refined(method):
            message = (
                "sampler %s is a function, so it is refined as unif is, one correction behind "
                "samplers such as opt. Give its `probabilities` to compare on equal terms"
            )
            log.warning(message, method.name)


def _suited(study: Study, case: Case, table: DataFacts) -> list[Method]:
    """The methods that suit the case. Any other is refused, or with unsuited=skip left out."""
    methods = []
    offered = {"paid": case.paid, "has_surrogate": table.has_surrogate}
    for method in study.sampler:
        try:
            check_suits(method.name, method.build(), case.loss(), case.ridge, **offered)
            methods.append(method)
        except InputError as error:
            if not study.skip_unsuited:
                hint = f"unsuited=skip leaves it out of case {case.name}"
                raise InputError(f"{error}: {hint}") from None
    return methods


def _default_rows(study: Study, case: Case, table: DataFacts) -> int:
    """The N of a study that gives none. A real table keeps rows back if a metric needs them."""
    if case.N or table.rows is None:
        return case.N or DEFAULT_N
    if not any(metric.held_out for metric in study.metric):
        return table.rows
    kept = min(table.rows // 5, HELD_OUT_ROWS)
    log.info("case %s holds out %d of its %d rows for the metrics", case.name, kept, table.rows)
    return table.rows - kept


def _cells(study: Study, scenario: Scenario, methods: Sequence[Method]) -> Iterator[Cell]:
    """A cell for each combination of settings. A setting that a method ignores repeats a cell."""
    strata = study.k or [scenario.case.k]
    grid = product(study.outliers, methods, study.refine, strata, study.sizes(scenario.n0))
    for outliers, method, refine, k, n in grid:
        if not _size_suits(study, scenario, method, n):
            continue
        n, k = _n_and_k(method, n, k, scenario.N)
        if not _can_be_refined(method):
            refine = 0
        yield Cell(scenario, method, n, k, refine, outliers, study.metric)


def _size_suits(study: Study, scenario: Scenario, method: Method, n: int) -> bool:
    """Refuse an n that the method cannot fit, or with unsuited=skip say False if it is too small.

    A user's function may have a solver of its own, which needs fewer rows than coefficients.
    """
    if "n" not in method.uses:
        return True
    coefficients = 0 if method.is_users_function else scenario.table.coefficients
    if study.skip_unsuited and n <= coefficients:
        return False
    sample_size("n", n, coefficients, scenario.N, f"case {scenario.case.name}")
    return True


def _can_be_refined(method: Method) -> bool:
    """Whether the method gives a subsample, whose fit further passes can correct."""
    return bool(method.uses) and not traits(method.build()).estimates


def _chooses_own_size(method: Method) -> bool:
    """Whether the method takes no n, and does not declare that it fits every row."""
    return "n" not in method.uses and traits(method.build()).reads != "all"


def _n_and_k(method: Method, n: int, k: int, N: int) -> tuple[int, int]:
    """The n and k that a method is called with. An ignored argument gets a fixed value."""
    if "n" not in method.uses:
        declares_estimate = traits(method.build()).estimates
        n = 0 if declares_estimate and _chooses_own_size(method) else N
    if method.parts.get("strata") == "probability":
        return n, n
    return n, k if "k" in method.uses else 1


def _plain(value: object) -> float | str | None:
    """A setting as a number or as text."""
    if value is None:
        return None
    if isinstance(value, Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, int | np.integer) else float(value)
    return " ".join(str(value).split())


def keep_facts(scenarios: Iterable[Scenario], store: Path) -> None:
    """Save what planning found of each case, so that a later study need not make its table."""
    for case, table in {x.case: x.table for x in scenarios}.items():
        key = table.fingerprint if case.file else _simulation_key(case)
        if key and _read_facts(store, key) != table:
            with suppress(MvrsError):  # They only save time.
                write_atomically(_facts_file(store, key), json.dumps(vars(table)).encode())


def _kept_facts(study: Study, case: Case) -> DataFacts | None:
    """What `keep_facts` saved of a case. A file is read anyway if the study is to compute."""
    if study.store is None or (case.file and study.compute):
        return None
    with suppress(OSError):  # `_inspect` will say what is wrong with the file.
        key = case.file_key() if case.file else _simulation_key(case)
        return _read_facts(study.store, key) if key else None
    return None


def _simulation_key(case: Case) -> str | None:
    """The key of a built-in simulated case. A user's code is tried out anew in every study."""
    has_built_in_model = isinstance(case.model, str) or case.model.is_built_in
    if case.data.is_built_in and has_built_in_model and case.simulated:
        return digest(case.name, case.data.key, case.model_key)
    return None


def _read_facts(store: Path, key: str) -> DataFacts | None:
    """The facts that the store has under this key, or None if they are missing or damaged."""
    try:
        return DataFacts(**json.loads(_facts_file(store, key).read_bytes()))
    except (OSError, ValueError, TypeError):
        return None


def _facts_file(store: Path, key: str) -> Path:
    """The file in the store for a case's facts, as found by today's code."""
    return store / "tables" / f"{digest(code_version(), key)}.json"


def _inspect(case: Case) -> DataFacts:
    """Read a case's table, or simulate a few rows of it, and check that its model suits them."""
    case.check()
    last_read.clear()
    if case.simulated:
        data = _probe(case)
        key = ""
    else:
        data, key = case.read()
    if not len(data.y):
        raise InputError(f"case {case.name} has no rows")
    problem = case.problem(data)
    coefficients = problem.n_coefficients
    with users_code(f"the model of case {case.name} failed"):
        problem.check_loss()
    if data.theta is not None and data.theta.shape != (coefficients,):
        raise InputError(
            f"case {case.name} has {coefficients} coefficients, intercept included, "
            f"but its theta has shape {data.theta.shape}"
        )
    if not case.simulated:
        last_read[key] = data
    return DataFacts(
        fingerprint=key,
        rows=None if case.simulated else len(data.y),
        row_bytes=data.X[:1].nbytes,
        coefficients=coefficients,
        has_truth=data.theta is not None,
        has_surrogate=data.surrogate is not None,
    )


def _probe(case: Case) -> Dataset:
    """A few rows of a simulated case, drawn twice to see that the seed decides them."""
    first = case.simulate(PROBE_ROWS, stream(0, case.name, None, "probe"))
    second = case.simulate(PROBE_ROWS, stream(0, case.name, None, "probe"))
    if fingerprint(first) != fingerprint(second):
        raise InputError(f"case {case.name} is not reproducible: draw only from the `rng` given")
    return first


def _check_pilot(study: Study, scenario: Scenario, cells: Sequence[Cell]) -> None:
    """Check n0 if a `Sampler` will draw a pilot. Whether a function does shows only as it runs."""
    samplers = [cast(Sampler, x.method.build()) for x in cells if x.method.function is None]
    k = max(study.k or [scenario.case.k])
    if any(any(study.refine) or sampler.uses_pilot(k) for sampler in samplers):
        scenario.check_pilot()


def _check_keys_suit_case(study: Study, scenario: Scenario) -> None:
    """Refuse a `refine`, `metric`, `target` or `outliers` that the case cannot have."""
    case = scenario.case
    table = scenario.table
    if case.paid and any(study.refine):
        raise InputError(f"refine reads every y, but case {case.name} pays for its labels")
    if case.paid and any(metric.name == "labels" for metric in study.metric):
        raise InputError("a metric cannot be named labels, as the results use that name")
    if study.target == "population":
        if table.rows is not None or not table.has_truth:
            raise InputError(
                f"target=population needs a simulated case with true coefficients, not {case.name}"
            )
        if not _truth_suits_model(case, min(scenario.N, SCORE_TEST_ROWS)):
            message = "the true coefficients of case %s do not suit its %s model: errors are biased"
            log.warning(message, case.name, case.loss().name)
    unmet = set(needs_of_model(case.loss())) - REFINED.supports
    if any(study.refine) and unmet:
        raise InputError(f"{unmet.pop().value}: set refine=0")
    if any(study.outliers) and case.loss().response != "binary":
        raise InputError(f"outliers flips 0/1 labels, which case {case.name} does not have")


@np.errstate(all="ignore")
def _truth_suits_model(case: Case, rows: int) -> bool:
    """Whether the case's true θ passes Rao's score test under its model, on new rows.

    Where events are rare, either usual estimate of the score's variance can be far too small, so
    the two are added.
    """
    data = case.simulate(rows, stream(0, case.name, None, "probe"))
    assert data.theta is not None
    model = case.problem(data).model
    weighted_loss = model.on(Batch(data.X, data.y, data.offset))
    beta = np.linalg.solve(model.uncentre, data.theta)
    _, score, hessian, *_ = weighted_loss.sums(beta)
    variance = hessian + weighted_loss.meat(weighted_loss.residuals(beta))
    if not np.isfinite(variance).all():
        return False
    return bool(score @ np.linalg.lstsq(variance, score)[0] <= chdtri(len(beta), 1e-6))
