"""Running studies: compute what the store lacks, then tabulate what was asked for."""

import json
import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from datetime import UTC, datetime
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from mvrs_sim import machine
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.errors import InputError, MvrsError
from mvrs_sim.io.disk import check_writable
from mvrs_sim.models.threads import one_blas_thread
from mvrs_sim.study import memory, metrics
from mvrs_sim.study.case_data import fixed_data
from mvrs_sim.study.config.settings import Study
from mvrs_sim.study.config.user_code import without_exit
from mvrs_sim.study.grid import Cell, keep_facts, plan
from mvrs_sim.study.interruptions import signals
from mvrs_sim.study.replication import metric_values
from mvrs_sim.study.storage.manifest import cpu, environment
from mvrs_sim.study.storage.store import Store
from mvrs_sim.study.storage.versions import digest
from mvrs_sim.study.timing import time_cells
from mvrs_sim.study.workers import Block, Pool, open_pool

if TYPE_CHECKING:
    from mvrs_sim.study.storage.results import Results

BLOCK_REPLICATIONS = 20
FIRST_LOOK = 50  # Fewer replications tell too little about their own error.
log = logging.getLogger("mvrs_sim")


def run_studies(studies: Sequence[Study], began: datetime | None = None) -> list["Results"]:
    """Run studies in one pool. If they are interrupted, each writes what has finished."""
    began = began or datetime.now(UTC)
    plans = prepare(studies)
    work = [(study, cells) for study, cells in zip(studies, plans, strict=True) if study.compute]
    scenarios = [cell.scenario for _, cells in work for cell in cells]
    computed: Counter[str] = Counter()
    with signals.watched(), one_blas_thread(), open_pool(studies[0], scenarios) as pool:
        for study in studies:
            check_folders(study)
        store = Store(studies[0].store)
        if store.folder is not None:
            keep_facts(scenarios, store.folder)
        # Timed first, while there are no workers.
        seconds = [_time(study, cells, store) for study, cells in zip(studies, plans, strict=True)]
        jobs = list(zip(studies, plans, seconds, strict=True))
        try:
            while blocks := _blocks(work, store, pool.workers):
                _compute(blocks, pool, store, studies[0].progress, computed)
        except InputError:  # A refusal leaves `out` as it was.
            raise
        except (KeyboardInterrupt, MvrsError, MemoryError):
            signals.holding = True
            for job in jobs:
                with suppress(MvrsError):  # Nothing has finished, or it cannot be written.
                    _finish(*job, store, computed, began)
            raise
    return [_finish(*job, store, computed, began) for job in jobs]


@without_exit()
def prepare(studies: Sequence[Study], runs_here: bool = True) -> list[list[Cell]]:
    """Check all that can be checked before any work, and give the cells of each study.

    If they will run on another machine, its memory is not judged here, nor a user's table read.
    """
    if any(study.replay is not None for study in studies):
        raise InputError("replay runs one cell alone: use it without -m, or call `replay`")
    if not runs_here:
        return plan([x for x in studies if not any(case.reads_users_table for case in x.case)])
    plans = plan(studies)
    unfitted: dict[str, list[Cell]] = defaultdict(list)
    for study, cells in zip(studies, plans, strict=True):
        if not study.compute:
            continue
        if study.precision is None:
            memory.check_results(cells, study.R)
        if study.scheduler is None or study.timing:
            for scenario in {cell.scenario for cell in cells}:
                memory.check_workers(scenario, 1, machine.available())
        if study.scheduler is None:
            for cell in cells:
                if not (study.store and (study.store / cell.scenario.key).exists()):
                    unfitted[cell.scenario.key].append(cell)
    if len(unfitted) > 1:  # A single scenario shows its faults as soon as it starts.
        for cells in unfitted.values():
            _try_out(cells)
    return plans


@one_blas_thread()
def _try_out(cells: Sequence[Cell]) -> None:
    """Refuse a case that has no full fit, or that a built-in metric does not suit."""
    scenario = cells[0].scenario
    wanted = {x.key: x for cell in cells for x in cell.metrics if x.function.is_built_in}.values()
    if scenario.target == "population" and not wanted:
        return
    try:
        for data in fixed_data.get(scenario, 0, sorted({cell.outliers for cell in cells})):
            metric_values(wanted, data, Estimate(data.reference))
    finally:
        fixed_data.clear()


def check_folders(study: Study) -> None:
    for name, folder in (("out", study.out), ("store", study.store)):
        if folder is not None:
            check_writable(name, folder)


def _goal(study: Study, cell: Cell, store: Store) -> int:
    """How many replications the cell needs, as far as those stored can tell.

    With `precision`, a cell is looked at after fixed numbers of replications, so that where it
    stops depends neither on the rest of the grid nor on what else is in the store.
    """
    if study.precision is None:
        return study.R
    place, R = (cell.scenario.key, cell.key), FIRST_LOOK
    while R < study.R:
        if len(store.missing(*place, R)):
            return R
        outcomes = store.outcomes(*place, R)
        if metrics.is_precise(outcomes, study.precision) or (outcomes.failure != "").all():
            return R
        R = math.ceil(1.25 * R)
    return study.R


def _blocks(plans: Sequence[tuple[Study, list[Cell]]], store: Store, workers: int) -> list[Block]:
    """Cut the work still to do into blocks, a scenario at a time."""
    wanted: dict[str, dict[int, dict[str, Cell]]] = defaultdict(lambda: defaultdict(dict))
    for study, cells in plans:
        for cell in cells:
            scenario = cell.scenario.key
            for number in store.missing(scenario, cell.key, _goal(study, cell, store)).tolist():
                wanted[scenario][number].setdefault(cell.key, cell)
    return [block for work in wanted.values() for block in _split(work, workers)]


def _split(work: Mapping[int, Mapping[str, Cell]], workers: int) -> Iterator[Block]:
    """Group the replications that lack the same cells. Few replications make small blocks."""
    size = min(BLOCK_REPLICATIONS, math.ceil(len(work) / (4 * workers)))
    for _, run in groupby(sorted(work), key=lambda number: work[number].keys()):
        numbers = tuple(run)
        for start in range(0, len(numbers), size):
            yield Block(tuple(work[numbers[0]].values()), numbers[start : start + size])


def _compute(
    blocks: list[Block], pool: Pool, store: Store, progress: bool | None, computed: Counter[str]
) -> None:
    total = sum(len(block.replications) for block in blocks)
    hidden = None if progress is None else not progress
    bar = tqdm(total=total, unit=" replications", disable=hidden, leave=False, smoothing=0.05)
    with bar, closing(pool.run(blocks)) as finished:
        for scenario, outcomes in finished:
            store.add(scenario, outcomes)
            count = len(next(iter(outcomes.values())).replication)
            computed.update(dict.fromkeys(outcomes, count))
            bar.update(count)


def _time(study: Study, cells: Sequence[Cell], store: Store) -> dict[str, np.ndarray]:
    """Time each cell alone. The cells of a case are measured together, or not at all."""
    seconds: dict[str, np.ndarray] = {}
    for _, group in groupby(cells if study.timing else [], lambda cell: cell.scenario):
        timed = [cell for cell in group if cell.outliers == study.outliers[0]]
        keys = [cell.key for cell in timed]
        key = digest(keys, study.timing, cpu())
        if (measured := store.seconds(key)) is None and study.compute:
            store.add_seconds(key, measured := time_cells(timed, study.timing))
        if measured is not None:
            seconds |= zip(keys, measured, strict=True)
    return seconds


def _finish(
    study: Study,
    cells: Sequence[Cell],
    seconds: Mapping[str, np.ndarray],
    store: Store,
    computed: Counter[str],
    began: datetime,
) -> "Results":
    """Tabulate and write what the store has of the study."""
    from mvrs_sim.study.storage.merge import publish
    from mvrs_sim.study.storage.results import tabulate

    goals = {cell: _goal(study, cell, store) for cell in cells}
    counts = {x: R - len(store.missing(x.scenario.key, x.key, R)) for x, R in goals.items()}
    outcomes = {x: store.outcomes(x.scenario.key, x.key, R) for x, R in goals.items() if counts[x]}
    if not outcomes:
        raise InputError("no replication of this study is stored: run it without compute=false")
    if study.precision is not None and counts == goals:
        short = sum(not metrics.is_precise(x, study.precision) for x in outcomes.values())
        if short:
            message = "%d of %d cells did not reach precision=%g within R=%d"
            log.warning(message, short, len(cells), study.precision, study.R)
    new = sum(min(count, computed[cell.key]) for cell, count in counts.items())
    job = {
        "config": recorded_config(study),
        "finished": datetime.now(UTC).isoformat(),
        "complete": counts == goals,
        "computed": new,
        "reused": sum(counts.values()) - new,
        "cells": {
            x.key: {
                "case": [x.scenario.case.name, x.scenario.case_key],
                "sampler": [x.method.name, x.method.key],
                "settings": x.settings,
            }
            for x in outcomes
        },
    }
    results = tabulate(outcomes, seconds, environment() | {"jobs": [job]})
    if study.out is not None:
        publish(results, study.out, began)
    return results


def recorded_config(study: Study) -> dict[str, Any]:
    """The study's config as a manifest has it."""
    return json.loads(json.dumps(study.config, default=_for_json))


def _for_json(value: Any) -> object:
    if isinstance(value, np.ndarray | np.generic | range):
        return np.asarray(value).tolist()
    return getattr(value, "__qualname__", str(value))
