"""Timing each method alone, from the table in memory to its standard errors.

A *cell* is one method at one value of every setting, and a *scenario* is the table that some cells
share.
"""

from collections.abc import Sequence
from functools import partial
from time import perf_counter

import numpy as np

from mvrs_sim.data.dataset import Dataset
from mvrs_sim.data.outliers import with_outliers
from mvrs_sim.methods.interface import run_method
from mvrs_sim.study.case_data import CaseData, dataset
from mvrs_sim.study.config.user_code import without_exit
from mvrs_sim.study.grid import Cell
from mvrs_sim.study.replication import attempt


@without_exit()
def time_cells(cells: Sequence[Cell], repeats: int) -> np.ndarray:
    """Give (cells, repeats) seconds for cells of one scenario, with NaN for a fit that failed.

    Every round runs each cell once in a new order, so that drift and what the fit before left in
    the processor's cache touch all alike. The first round is a warm-up and is not reported.
    """
    scenario = cells[0].scenario
    (data,) = with_outliers(dataset(scenario), [cells[0].outliers])
    rng = np.random.default_rng(scenario.seed)
    seconds = np.empty((len(cells), 1 + repeats))
    for repeat in range(1 + repeats):
        for i in rng.permutation(len(cells)):
            (own_rng,) = rng.spawn(1)
            seconds[i, repeat] = _seconds(cells[i], data, own_rng)
    return seconds[:, 1:]


def _seconds(cell: Cell, data: Dataset, rng: np.random.Generator) -> float:
    """The time of one fit, with a pilot of its own and nothing kept from any other fit."""
    case = CaseData(cell.scenario, data)
    method = cell.method.build()
    _ = case.problem  # Made before the clock starts.
    start = perf_counter()
    context = case._context(rng, [method], keep_gradient=cell.refine > 0)
    outcome = attempt(cell, partial(run_method, context, method, cell.n, cell.k, cell.refine, rng))
    return np.nan if isinstance(outcome, BaseException) else perf_counter() - start
