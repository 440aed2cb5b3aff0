"""Running studies: check them, compute what the store lacks, and tabulate what was asked for.

A *cell* is one method at one value of every setting, and a *scenario* is the table and pilot that
some cells share. The *store* keeps finished replications, and a *block* is one task for a worker. A
*job* is one study's run, which gets an entry in manifest.json in the results folder `out`.
"""

import json
import logging
from collections import Counter, defaultdict
from collections.abc import Sequence, Set
from contextlib import closing, suppress
from dataclasses import dataclass, replace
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
from mvrs_sim.study import archive, memory, metrics
from mvrs_sim.study.case_data import fixed_data
from mvrs_sim.study.config.settings import Study
from mvrs_sim.study.config.user_code import without_exit
from mvrs_sim.study.grid import Cell, keep_facts, plan
from mvrs_sim.study.interruptions import signals
from mvrs_sim.study.named_numbers import evaluate
from mvrs_sim.study.progress import Finished, blocks_to_do, finished, replications_needed
from mvrs_sim.study.storage.manifest import cpu, environment
from mvrs_sim.study.storage.outcomes import RAN_AGAIN, Outcomes
from mvrs_sim.study.storage.store import Store
from mvrs_sim.study.storage.versions import digest
from mvrs_sim.study.timing import time_cells
from mvrs_sim.study.workers import Block, Pool, open_pool

if TYPE_CHECKING:
    from mvrs_sim.study.storage.results import Results

log = logging.getLogger("mvrs_sim")


@dataclass(frozen=True)
class _Job:
    """A study, with what is known of it before its replications begin."""

    study: Study
    cells: list[Cell]
    archive: archive.Archive
    seconds: dict[str, np.ndarray]  # the times of the cells that were timed alone, by their keys


def run_studies(studies: Sequence[Study], began: datetime | None = None) -> list["Results"]:
    """Run studies in one pool. If they are interrupted, each writes what has finished."""
    began = began or datetime.now(UTC)
    plans = list(zip(studies, prepare(studies), strict=True))
    to_compute = [(study, cells) for study, cells in plans if study.compute]
    scenarios = [cell.scenario for _, cells in to_compute for cell in cells]
    runs: Counter[str] = Counter()  # how often a method was run, by the key that it was run for
    with signals.watched(), one_blas_thread(), open_pool(studies[0], scenarios) as pool:
        for study in studies:
            check_folders(study)
        store = Store(studies[0].store)
        if store.folder is not None:
            keep_facts(scenarios, store.folder)
        jobs = [_begin(study, cells, store) for study, cells in plans]
        try:
            while blocks := blocks_to_do(to_compute, store, pool.workers):
                _compute(blocks, pool, store, studies[0].progress, runs)
        except InputError:  # A refusal leaves `out` as it was.
            raise
        except (KeyboardInterrupt, MvrsError, MemoryError):
            signals.holding = True
            for job in jobs:
                with suppress(MvrsError):  # Nothing has finished, or it cannot be written.
                    _finish(job, store, runs, began)
            raise
    return [_finish(job, store, runs, began) for job in jobs]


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
    untried: dict[str, list[Cell]] = defaultdict(list)  # by scenario, if none of it is stored
    for study, cells in zip(studies, plans, strict=True):
        if not study.compute:
            continue
        _check_memory(study, cells)
        for cell in cells:
            is_stored = study.store and (study.store / cell.scenario.key).exists()
            if study.scheduler is None and not is_stored:
                untried[cell.scenario.key].append(cell)
    if len(untried) > 1:  # A single scenario shows its faults as soon as it starts.
        for cells in untried.values():
            _try_out(cells)
    return plans


def _check_memory(study: Study, cells: Sequence[Cell]) -> None:
    """Refuse a study whose results, or any table that is used here, would not fit in memory."""
    if study.precision is None:
        memory.check_results(cells, study.R)
    if study.scheduler is None or study.timing:
        for scenario in {cell.scenario for cell in cells}:
            memory.check_workers(scenario, 1, machine.available())


@one_blas_thread()
def _try_out(cells: Sequence[Cell]) -> None:
    """Refuse a case that has no full fit, or that a built-in metric does not suit."""
    scenario = cells[0].scenario
    by_key = {metric.key: metric for cell in cells for metric in cell.metrics}
    built_in = [metric for metric in by_key.values() if metric.function.is_built_in]
    if scenario.target == "population" and not built_in:
        return
    try:
        for data in fixed_data.get(scenario, 0, sorted({cell.outliers for cell in cells})):
            for metric in built_in:
                evaluate(metric, Estimate(data.reference), data)
    finally:
        fixed_data.clear()


def check_folders(study: Study) -> None:
    """Refuse an `out` or a `store` that cannot be written."""
    for name, folder in (("out", study.out), ("store", study.store)):
        if folder is not None:
            check_writable(name, folder)


def _begin(study: Study, cells: list[Cell], store: Store) -> _Job:
    """Archive the study's code before it runs, and time its cells while there are no workers."""
    archived = archive.collect(study, cells, recorded_config(study))
    if study.out is not None:
        archive.announce_gaps(study, archived.record)
    return _Job(study, cells, archived, _time(study, cells, store))


def _compute(
    blocks: list[Block], pool: Pool, store: Store, progress: bool | None, runs: Counter[str]
) -> None:
    """Have the pool compute the blocks, store each as it ends, and add to the count of `runs`."""
    total = sum(len(block.replications) for block in blocks)
    hidden = None if progress is None else not progress  # None hides it unless on a terminal.
    bar = tqdm(total=total, unit=" replications", disable=hidden, leave=False, smoothing=0.05)
    with bar, closing(pool.run(blocks)) as computed:
        for scenario, block in computed:
            store.add(scenario, block)
            runs.update({key: _method_runs(outcomes) for key, outcomes in block.items()})
            any_outcomes = next(iter(block.values()))
            bar.update(len(any_outcomes.replication))


def _method_runs(outcomes: Outcomes) -> int:
    """How often a method was run to give these estimates, or these values of a metric."""
    if len(outcomes.terms):
        return len(outcomes.replication)
    return int(np.nansum(outcomes.measure(RAN_AGAIN)))


def _time(study: Study, cells: Sequence[Cell], store: Store) -> dict[str, np.ndarray]:
    """Time each cell alone. The cells of a case are measured together, or not at all."""
    if not study.timing:
        return {}
    seconds: dict[str, np.ndarray] = {}
    for _, group in groupby(cells, lambda cell: cell.scenario):
        timed = [cell for cell in group if cell.outliers == study.outliers[0]]
        key = digest([cell.estimate_key for cell in timed], study.timing, cpu())
        measured = store.seconds(key)
        if measured is None and study.compute:
            measured = time_cells(timed, study.timing)
            store.add_seconds(key, measured)
        if measured is not None:
            seconds |= {cell.key: times for cell, times in zip(timed, measured, strict=True)}
    return seconds


def _finish(job: _Job, store: Store, runs: Counter[str], began: datetime) -> "Results":
    """Tabulate and write what the store has of the study."""
    from mvrs_sim.study.storage.merge import publish
    from mvrs_sim.study.storage.results import tabulate

    study = job.study
    needed = {cell: replications_needed(study, cell, store) for cell in job.cells}
    done = finished(needed, store)
    if not done.outcomes:
        raise InputError("no replication of this study is stored: run it without compute=false")
    entry = _manifest_entry(job, done, needed, runs)
    if study.precision is not None and entry["complete"]:
        short = sum(not metrics.is_precise(x, study.precision) for x in done.outcomes.values())
        if short:
            message = "%d of %d cells did not reach precision=%g within R=%d"
            log.warning(message, short, len(job.cells), study.precision, study.R)
    manifest = environment() | {"jobs": [entry]}
    results = tabulate(done.outcomes, [*done.metrics, *done.extras], job.seconds, manifest)
    results = replace(results, archived_files=job.archive.files)
    if study.out is not None:
        publish(results, study.out, began)
    return results


def _manifest_entry(
    job: _Job, done: Finished, needed: dict[Cell, int], runs: Counter[str]
) -> dict[str, Any]:
    """What the manifest says of one job: its settings, its cells, and how much it computed."""
    counts = {cell: len(outcomes.replication) for cell, outcomes in done.outcomes.items()}
    computed = 0
    for cell, count in counts.items():
        own_runs = sum(runs[key] for key in (cell.estimate_key, *cell.metric_keys))
        computed += min(count, own_runs)  # Another study may have needed more of the same cell.
    return {
        "config": recorded_config(job.study),
        "finished": datetime.now(UTC).isoformat(),
        "complete": counts == needed,
        "computed": computed,
        "reused": sum(counts.values()) - computed,
        "metrics": done.metrics,
        "extras": done.extras,
        "archive": job.archive.record,
        "cells": {
            cell.key: {
                "case": [cell.scenario.case.name, cell.scenario.case_key],
                "sampler": [cell.method.name, cell.method.key],
                "settings": cell.settings,
            }
            for cell in counts
        },
    }


def recorded_config(study: Study) -> dict[str, Any]:
    """The study's config as a manifest has it."""
    return json.loads(json.dumps(study.config, default=_for_json))


def _for_json(value: Any) -> object:
    """A value that JSON can hold: a list for an array or a range, and a name for a function."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, range | Set):
        return list(value)
    return getattr(value, "__qualname__", str(value))
