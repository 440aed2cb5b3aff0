"""Sums over all N rows, a cache-sized block at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mvrs_sim.models.newton import Objective
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.rows import Batch
from mvrs_sim.models.weighted_loss import Sums, WeightedLoss

BLOCK_VALUES = 1 << 17  # 1 MB, so that a block is still in the cache when it is used again


def blocks(
    model: Regression, batch: Batch, read_once: bool = False
) -> Iterator[tuple[slice, WeightedLoss]]:
    """Cut a batch into blocks. They can be larger if neither copied nor read again."""
    size = min(max(BLOCK_VALUES // len(model.names), 256), 8192)
    if read_once and batch.X.flags.c_contiguous and batch.X.dtype == float:
        size *= 4
    for start in range(0, len(batch), size):
        rows = slice(start, start + size)
        offset = None if batch.offset is None else batch.offset[rows]
        yield rows, model.weighted_loss(batch.X[rows], batch.y[rows], offset)


def full_objective(problem: Problem, cold_start: np.ndarray) -> Objective:
    """The objective on all rows. Each evaluation is one O(Nd²) pass."""
    model = problem.model

    def sums(beta: np.ndarray) -> Sums:
        return model.penalised(
            Sums(*add_up(problem, lambda weighted_loss: weighted_loss.sums(beta))), beta
        )

    def gram() -> np.ndarray:
        (total,) = add_up(problem, lambda weighted_loss: (weighted_loss.gram(),))
        return model.for_each_predictor(total) + model.ridge

    return Objective(sums, gram, lambda: cold_start, problem.N, model.names)


def add_up(problem: Problem, function: Callable[[WeightedLoss], tuple]) -> list[Any]:
    """Make one pass, and total each of the values that `function` gives for a block of rows."""
    model = problem.model

    def of_batch(number: int, batch: Batch) -> list[Any]:
        with np.errstate(over="ignore", invalid="ignore"):  # the solver deals with both
            return total(function(weighted_loss) for _, weighted_loss in blocks(model, batch))

    problem.passes += 1
    return total(iter(problem.rows.map(of_batch)))


def total(parts: Iterator[Any]) -> list[Any]:
    """Add up tuples, place by place."""
    totals = list(next(parts))
    for part in parts:
        totals = [so_far + value for so_far, value in zip(totals, part, strict=True)]
    return totals
