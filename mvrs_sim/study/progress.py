"""What the store has of a study, and what is still to do.

A cell's estimates and each of its metrics are stored under keys of their own. A replication is
finished once all of them are there.

The *store* is the folder of finished replications. A *cell* is one method at one value of every
setting, and a *scenario* is the table and pilot that some cells share. A *block* is one task for a
worker: some replications of some cells.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.study import metrics
from mvrs_sim.study.config.settings import Study
from mvrs_sim.study.grid import Cell
from mvrs_sim.study.storage.outcomes import Outcomes
from mvrs_sim.study.storage.store import Store
from mvrs_sim.study.workers import Block

BLOCK_REPLICATIONS = 20
FIRST_LOOK = 50  # Fewer replications tell too little about their own error.
GROWTH = 1.25  # of the number of replications, from one look at the precision to the next

# What one replication lacks: each missing key of the store, with a cell that it belongs to.
Lacking = dict[str, Cell]


class Finished(NamedTuple):
    """A study's finished replications, and the names of the columns of metrics and extras."""

    outcomes: dict[Cell, Outcomes]
    metrics: list[str]
    extras: list[str]


def replications_needed(study: Study, cell: Cell, store: Store) -> int:
    """How many replications the cell needs, as far as those stored can tell.

    With `precision`, a cell is looked at after fixed numbers of replications, so that where it
    stops depends neither on the rest of the grid nor on what else is in the store.
    """
    if study.precision is None:
        return study.R
    R = FIRST_LOOK
    while R < study.R:
        if len(store.missing(cell.scenario.key, cell.estimate_key, R)):
            return R
        outcomes = store.outcomes(cell.scenario.key, cell.estimate_key, R)
        if metrics.is_precise(outcomes, study.precision) or (outcomes.failure != "").all():
            return R
        R = math.ceil(GROWTH * R)
    return study.R


def blocks_to_do(
    plans: Sequence[tuple[Study, list[Cell]]], store: Store, workers: int
) -> list[Block]:
    """Cut the work that is still to do into tasks for the workers, a scenario at a time."""
    by_scenario: dict[str, dict[int, Lacking]] = defaultdict(lambda: defaultdict(dict))
    for study, cells in plans:
        for cell in cells:
            R = replications_needed(study, cell, store)
            for key in (cell.estimate_key, *cell.metric_keys):
                for number in store.missing(cell.scenario.key, key, R).tolist():
                    by_scenario[cell.scenario.key][number].setdefault(key, cell)

    @cache
    def stored_estimates(cell: Cell) -> Outcomes:
        return store.outcomes(cell.scenario.key, cell.estimate_key, sys.maxsize)

    return [
        _block(work[numbers[0]], numbers, stored_estimates)
        for work in by_scenario.values()
        for numbers in _batches(work, workers)
    ]


def _batches(work: Mapping[int, Lacking], workers: int) -> Iterator[tuple[int, ...]]:
    """Group the replications that lack the same things, in enough groups to keep workers busy."""
    size = min(BLOCK_REPLICATIONS, math.ceil(len(work) / (4 * workers)))
    for _, alike in groupby(sorted(work), key=lambda number: work[number].keys()):
        numbers = tuple(alike)
        for start in range(0, len(numbers), size):
            yield numbers[start : start + size]


def _block(
    lacking: Lacking, numbers: tuple[int, ...], stored_estimates: Callable[[Cell], Outcomes]
) -> Block:
    """Make the block for replications that lack the same keys. It computes only those keys."""
    cells: dict[str, Cell] = {}
    missing_metrics = defaultdict(list)
    for key, cell in lacking.items():
        cells.setdefault(cell.estimate_key, cell)
        if key in cell.metric_keys:
            missing_metrics[cell.estimate_key].append(cell.metric_keys[key])
    to_do = tuple(replace(cell, metrics=tuple(missing_metrics[key])) for key, cell in cells.items())
    stored = {
        key: stored_estimates(cell).select(numbers)
        for key, cell in cells.items()
        if key not in lacking
    }
    return Block(to_do, numbers, stored)


def finished(needed: Mapping[Cell, int], store: Store) -> Finished:
    """Gather the finished replications among the first `needed` of each cell.

    The numbers that the method and the metrics named are added to the outcomes' `measures`.
    """
    outcomes: dict[Cell, Outcomes] = {}
    metric_columns: dict[str, dict[str, np.ndarray]] = defaultdict(dict)  # by the metric's name
    extra_columns: dict[str, np.ndarray] = {}
    for cell, R in needed.items():
        scenario = cell.scenario.key
        numbers = np.arange(R)
        for key in (cell.estimate_key, *cell.metric_keys):
            numbers = np.setdiff1d(numbers, store.missing(scenario, key, R))
        if not len(numbers):
            continue
        estimates = store.outcomes(scenario, cell.estimate_key, R).select(numbers)
        columns = estimates.named_columns()
        extra_columns |= columns
        warning = estimates.warning
        for key, metric in cell.metric_keys.items():
            values = store.outcomes(scenario, key, R).select(numbers)
            own = values.named_columns()
            metric_columns[metric.name] |= own
            columns |= own
            warning = np.where(warning == "", values.warning, warning)
        outcomes[cell] = replace(estimates, warning=warning, measures=estimates.measures | columns)
    return Finished(outcomes, _metric_names(metric_columns, extra_columns), list(extra_columns))


def _metric_names(by_metric: Mapping[str, Mapping], extras: Mapping) -> list[str]:
    """List the metrics' columns. Refuse a name that two metrics, or an extra, also give."""
    owners = dict.fromkeys(extras, "a sampler's extra")
    for metric, columns in by_metric.items():
        for name in columns or [metric]:  # A metric with no value at all gets an empty column.
            if name in owners:
                raise InputError(
                    f"metric {metric} and {owners[name]} both give a column {name}: "
                    "rename it in the metric"
                )
            owners[name] = f"metric {metric}"
    return [name for name in owners if name not in extras]
