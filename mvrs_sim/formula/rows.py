"""A table and a formula, as the batches that samplers read."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from mvrs_sim.errors import InputError
from mvrs_sim.formula.design_matrix import DesignMatrix, level_codes
from mvrs_sim.formula.expressions import Expression, Labels, Numbers
from mvrs_sim.formula.parse import Formula
from mvrs_sim.formula.row_index import RowIndex, Selection
from mvrs_sim.io.column_types import conformed, kind
from mvrs_sim.io.source import Key, Source, T, Use, chunk_rows
from mvrs_sim.models.rows import ArrayRows, Batch, first_rows


@dataclass(frozen=True)
class Encoder:
    """Turns complete rows into a batch. It holds no data, so it can travel to a worker."""

    formula: Formula
    design: DesignMatrix
    classes: Sequence[Any] | None
    prototypes: Mapping[str, pa.Array]

    @cached_property
    def columns(self) -> list[str]:
        return self.design.columns

    @property
    def uses(self) -> dict[str, Use]:
        """How to read new rows: as text what was text, even if it now looks like numbers."""
        return {
            name: "text" if kind(self.prototypes[name].type) == "text" else "argument"
            for name in self.formula.columns
        }

    def as_fitted(self, rows: pa.Table) -> pa.Table:
        for name in self.formula.computed:
            column = conformed(name, rows[name], self.prototypes[name], name in self.formula.spelt)
            rows = rows.set_column(rows.column_names.index(name), name, column)
        return rows

    def allocate(self, rows: int) -> Batch:
        return Batch(
            np.empty((rows, len(self.columns)), order="F"),
            np.empty(rows),
            np.empty(rows) if self.formula.offsets else None,
            np.empty(rows) if self.formula.importance else None,
        )

    def encode(self, rows: pa.Table, out: Batch | None = None) -> Batch:
        formula, batch = self.formula, self.allocate(len(rows)) if out is None else out
        self.design.fill([factor.evaluate(rows) for factor in formula.factors], batch.X)
        if formula.response is not None:
            batch.y[:] = self._coded(formula.response, rows)
        if batch.offset is not None:
            batch.offset[:] = sum(_single(e.name, e.evaluate(rows)) for e in formula.offsets)
        if batch.importance is not None and formula.importance is not None:
            batch.importance[:] = _single("probabilities", formula.importance.evaluate(rows))
        return batch

    def _coded(self, response: Expression, rows: pa.Table) -> np.ndarray:
        if self.classes is not None and len(self.classes) == 2 and response.code is None:
            column = rows[response.name]
            if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
                return column.to_numpy() == self.classes[1]  # many times faster than hashing
        y = response.evaluate(rows)
        if isinstance(y, Labels) and self.classes is not None:
            return level_codes(response.name, y, self.classes)
        return _single(response.name, y)


def _single(name: str, value: Numbers | Labels) -> np.ndarray:
    if not isinstance(value, Numbers) or len(value.columns) != 1:
        raise InputError(f"{name} must be one column of numbers")
    return next(iter(value.columns.values())).astype(float, copy=False)


class FormulaRows:
    """Implements `Rows`. Every pass reads the source again, and holds one batch at a time."""

    def __init__(self, source: Source, encoder: Encoder, index: RowIndex) -> None:
        self.source, self.encoder, self.index = source, encoder, index
        self.columns = encoder.columns
        # A chunk of a few categories can make a design too wide to hold at once.
        step = chunk_rows(len(self.columns))
        self.batches = [
            (chunk, slice(start, min(start + step, chunk.n_complete)))
            for chunk in index.chunks
            for start in range(0, chunk.n_complete, step)
        ]
        self.sizes = [rows.stop - rows.start for _, rows in self.batches]

    @property
    def nbytes(self) -> int:
        """The memory that `load` would take."""
        return 8 * self.index.n_complete * (len(self.columns) + 1)

    def map(
        self, task: Callable[[int, Batch], T], only: Sequence[int] | None = None
    ) -> Iterable[T]:
        encoder = self.encoder  # a task may be pickled, so it must not hold the source
        return self._visit(lambda n, rows: task(n, encoder.encode(rows)), self._batches(only))

    def take(self, indices: np.ndarray) -> Batch:
        encoder, (selections, order) = self.encoder, self.index.locate(indices)
        parts = list(self._visit(lambda _, rows: encoder.encode(rows), selections))
        return Batch.concatenate(parts or [encoder.allocate(0)])[order]

    def raw(self, indices: np.ndarray) -> pa.Table:
        """The formula's columns at these rows, as the source has them."""
        selections, order = self.index.locate(indices)
        parts = self._visit(lambda _, rows: rows, selections)
        return pa.concat_tables(parts, promote_options="permissive").take(order)

    def load(self) -> ArrayRows:
        """Build the whole design, once and in place."""
        assert not self.source.remote, "tasks must run where the arrays are"
        data, starts = self.encoder.allocate(self.index.n_complete), first_rows(self)

        def fill(number: int, rows: pa.Table) -> None:
            self.encoder.encode(rows, data[starts[number] : starts[number + 1]])

        list(self._visit(fill, self._batches()))
        return ArrayRows(data, self.columns, self.source.threads)

    def _batches(self, only: Sequence[int] | None = None) -> list[Selection]:
        return [(n, *self.batches[n]) for n in (range(len(self.batches)) if only is None else only)]

    def _visit(
        self, task: Callable[[int, pa.Table], T], selections: Sequence[Selection]
    ) -> Iterator[T]:
        """Give `task(number, rows)` for each selection, which must be in the table's order."""
        by_chunk: dict[Key, list[Selection]] = {}
        for selection in selections:
            by_chunk.setdefault(selection[1].key, []).append(selection)
        run = partial(_run_on_selections, task, by_chunk)
        unvisited = len(selections)
        for results in self.source.map(run, self.encoder.formula.columns, set(by_chunk)):
            unvisited -= len(results)
            yield from results
        if unvisited:
            raise _changed()


def _run_on_selections(
    task: Callable[[int, pa.Table], T],
    by_chunk: dict[Key, list[Selection]],
    key: Key,
    table: pa.Table,
) -> list[T]:
    results = []
    for number, chunk, rows in by_chunk[key]:
        if len(table) != chunk.length:
            raise _changed()
        whole = isinstance(rows, slice) and chunk.bits is None
        results.append(task(number, table[rows] if whole else table.take(chunk.positions(rows))))
    return results


def _changed() -> InputError:
    return InputError("the table changed between two passes. If it is a Dask frame, persist() it")
