"""Sums over all N rows, a cache-sized block at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mvrs_sim.models.coded import CodedMatrix
from mvrs_sim.models.family import BoundModel
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.rows import BLOCK_VALUES, Batch

CODED_BLOCK_ROWS = 1 << 15


def blocks(model: BoundModel, batch: Batch, large: bool = False) -> Iterator[tuple[slice, Any]]:
    """Cut a batch into blocks. `large` ones rely on the shared cache, and need fewer calls."""
    X, size = batch.X, min(max(BLOCK_VALUES // len(model.names), 256), 8192)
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
    """Make one pass, and total each of the values that `function` gives for a block of rows."""
    model = model or problem.model

    def of_batch(number: int, batch: Batch) -> list[Any]:
        with np.errstate(over="ignore", invalid="ignore"):  # the solver deals with both
            return total(function(block) for _, block in blocks(model, batch, large))

    return total(iter(problem.rows.map(of_batch)))


def total_gradient(
    problem: Problem, beta: np.ndarray, model: BoundModel | None = None
) -> np.ndarray:
    """That of the unpenalised loss, in O(Nd)."""
    return add_up(problem, lambda rows: (rows.gradient(rows.residuals(beta)),), model, large=False)[
        0
    ]


def total(parts: Iterator[Any]) -> list[Any]:
    """Add up tuples, place by place. None stays None."""
    totals = list(next(parts))
    for part in parts:
        totals = [x if x is None else x + more for x, more in zip(totals, part, strict=True)]
    return totals
