"""Sums over all N rows of a table.

A pass reads the table in batches. Each batch is cut into blocks that fit the processor's cache, and
the results for blocks and then for batches are added in order, so threads do not change them.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mvrs_sim.models.coded import CodedMatrix
from mvrs_sim.models.family import BoundModel, WeightedRows
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.rows import BLOCK_VALUES, Batch

CODED_BLOCK_ROWS = 1 << 15


def blocks(model: BoundModel, batch: Batch, large: bool = False) -> Iterator[tuple[slice, Any]]:
    """Cut a batch into blocks, and give the rows of each with the model on those rows.

    `large` blocks rely on the cache that cores share, and need fewer calls.
    """
    X = batch.X
    size = min(max(BLOCK_VALUES // len(model.names), 256), 8192)
    if isinstance(X, CodedMatrix):
        # Each block has tables for pairs of levels, which must cost less than its rows do.
        if model.has_one_predictor:
            size = CODED_BLOCK_ROWS + 2 * len(X.layout.columns) * X.layout.n_short
    elif large:
        size *= 4
    for start in range(0, len(batch), size):
        rows = slice(start, start + size)
        yield rows, model.on(batch[rows])


def add_up(
    problem: Problem,
    function: Callable[[Any], tuple],
    model: BoundModel | None = None,
    large: bool = True,
) -> list[Any]:
    """Make one pass, and total each of the values that `function` gives for a block of rows.

    It is given the `WeightedRows` of `model`, which by default is the problem's own.
    """
    model = model or problem.model

    def of_batch(number: int, batch: Batch) -> list[Any]:
        with np.errstate(over="ignore", invalid="ignore"):  # the solver deals with both
            return total(function(block) for _, block in blocks(model, batch, large))

    return total(iter(problem.rows.map(of_batch)))


def total_gradient(
    problem: Problem, beta: np.ndarray, model: BoundModel | None = None
) -> np.ndarray:
    """The gradient of the unpenalised loss on all rows, from one pass that sums no Hessian."""

    def of_block(rows: WeightedRows) -> tuple[np.ndarray]:
        return (rows.gradient(rows.residuals(beta)),)

    (gradient,) = add_up(problem, of_block, model, large=False)
    return gradient


def total(parts: Iterator[Any]) -> list[Any]:
    """Add up tuples, place by place. None stays None."""
    totals = list(next(parts))
    for part in parts:
        totals = [x if x is None else x + more for x, more in zip(totals, part, strict=True)]
    return totals
