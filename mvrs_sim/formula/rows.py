"""A table and a formula, as the batches that samplers read.

An `Encoder` turns rows of the table into X and y. `FormulaRows` pairs it with the table, so that a
fit can make passes over the complete rows, fetch some of them, or load them all.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from mvrs_sim.errors import InputError
from mvrs_sim.formula.design_matrix import DesignMatrix
from mvrs_sim.formula.expressions import Expression, Value, one_column
from mvrs_sim.formula.levels import Labels, as_labels, level_positions, normalised
from mvrs_sim.formula.parse import Formula
from mvrs_sim.formula.row_index import RowIndex, Selection
from mvrs_sim.formula.scan import Scan
from mvrs_sim.io.column_types import as_plain_text, conformed, kind
from mvrs_sim.io.source import Key, Source, T, Use, chunk_rows, table_changed
from mvrs_sim.models.rows import ArrayRows, Batch, Rows, first_rows


@dataclass(frozen=True)
class Encoder:
    """Turns complete rows into a batch. It holds no data, so it can travel to a worker.

    Attributes
    ----------
    classes : the response's labels in the order of their codes, or None if it is numeric.
    prototypes : for each column, an example of the type that it had when it was fitted.
    unfitted : for each factor, the levels that only dropped rows had.
    censored : the value of the event of `Surv` that marks a censored time, 0 or 1.
    """

    formula: Formula
    design: DesignMatrix
    classes: Sequence[Any] | None
    prototypes: Mapping[str, pa.Array]
    unfitted: Sequence[frozenset[Any]] = ()
    censored: int = 0

    @cached_property
    def columns(self) -> list[str]:
        return self.design.columns

    @property
    def y_width(self) -> int:
        """How many columns y has. With strata they are the start, stop, event and stratum."""
        if self.design.strata and self.formula.event:
            return 4
        return max(1, len(self.formula.responses))

    @property
    def uses(self) -> dict[str, Use]:
        """How to read new rows: as text what was text, even if it now looks like numbers."""
        return {
            name: "text" if kind(self.prototypes[name].type) == "text" else "argument"
            for name in self.formula.columns
        }

    def for_prediction(self) -> "Encoder":
        """The encoder for new rows, which have no response.

        A column that was categories is so in new rows too, even if they hold plain numbers.
        """
        pieces = chain(self.design.strata, *self.design.blocks)
        coded = {piece.factor for piece in pieces if piece.levels}
        factors = [replace(e, as_labels=i in coded) for i, e in enumerate(self.formula.factors)]
        for i, levels in enumerate(self.unfitted):
            factors[i] = replace(factors[i], unfitted=levels)
        formula = replace(self.formula.for_prediction(), factors=factors)
        return replace(self, formula=formula, classes=None)

    def as_fitted(self, rows: pa.Table) -> pa.Table:
        """Give new rows the types that were fitted, in the columns where the type matters."""
        computed = self.formula.computed
        for name in self.formula.columns:
            like = self.prototypes[name]
            if name in computed or pa.types.is_timestamp(like.type) or pa.types.is_date(like.type):
                column = conformed(name, rows[name], like, name in self.formula.used_as_text)
                rows = rows.set_column(rows.column_names.index(name), name, column)
        return rows

    def allocate(self, rows: int) -> Batch:
        """A batch of so many rows, for `fill` to write."""
        formula = self.formula
        return Batch(
            X=self.design.allocate(rows),
            y=np.empty(rows if self.y_width == 1 else (rows, self.y_width)),
            offset=np.empty(rows) if formula.offsets else None,
            importance=np.empty(rows) if formula.importance else None,
            weight=np.empty(rows) if formula.is_weighted else None,
            trials=np.empty(rows) if formula.failures and formula.weight else None,
        )

    def encode(self, rows: pa.Table) -> Batch:
        return self.fill(self.evaluate(rows), self.allocate(len(rows)))

    def evaluate(self, rows: pa.Table) -> list[Value]:
        return [expression.evaluate(rows) for expression in self.formula.expressions]

    def fill(self, values: Sequence[Value], batch: Batch) -> Batch:
        """Write the rows on which the formula's expressions have these values."""
        formula = self.formula

        def numbers(expression: Expression) -> np.ndarray:
            return one_column(expression.name, formula.value_of(expression, values))

        self.design.fill(values, batch.X)
        if self.y_width > 1:
            columns = list(map(numbers, formula.responses))
            batch.y[:] = np.column_stack(self._with_event_and_stratum(columns, values))
        elif formula.response:
            response = formula.value_of(formula.response, values)
            batch.y[:] = self._as_y(formula.response.name, response)
        elif self.design.strata:  # of y, new rows have only their stratum
            batch.y[:] = self.design.stratum_codes(values)
        if batch.offset is not None:
            batch.offset[:] = sum(map(numbers, formula.offsets))
        if batch.importance is not None and formula.importance:
            batch.importance[:] = numbers(formula.importance)
        if batch.weight is not None:
            batch.weight[:] = numbers(formula.weight) if formula.weight else 1
            if formula.failures:  # y becomes the share of successes
                trials = batch.y + numbers(formula.failures)
                batch.y[:] /= trials
                batch.weight[:] *= trials
                if batch.trials is not None:
                    batch.trials[:] = trials
        return batch

    def _with_event_and_stratum(
        self, columns: list[np.ndarray], values: Sequence[Value]
    ) -> list[np.ndarray]:
        """Lay out the responses as survival models take them. Others are left as they are."""
        if not self.formula.event:
            return columns
        *times, event = columns
        event = event - self.censored
        if not self.design.strata:
            return [*times, event]
        if not self.formula.has_late_entry:
            times.insert(0, np.full(len(event), -np.inf))
        return [*times, event, self.design.stratum_codes(values)]

    def _as_y(self, name: str, response: Value) -> np.ndarray:
        """The response's numbers, or the codes of its classes."""
        if not isinstance(response, Labels):
            return one_column(name, response)
        # With no classes these are proportions, which in this chunk are all 0 or 1.
        return level_positions(name, response, self.classes or [0, 1]).take(response.codes)


class FormulaRows(Rows):
    """A table's complete rows. Every pass reads the source again, one batch at a time."""

    def __init__(self, source: Source, encoder: Encoder, index: RowIndex, scan: Scan) -> None:
        self.source = source
        self.encoder = encoder
        self.index = index
        self._scan = scan
        self.columns = encoder.columns
        # A chunk of a few splines can make a design too wide to hold at once.
        step = chunk_rows(encoder.design.row_width)
        self.batches = [
            (chunk, slice(start, min(start + step, chunk.n_complete)))
            for chunk in index.chunks
            for start in range(0, chunk.n_complete, step)
        ]
        self.sizes = [rows.stop - rows.start for _, rows in self.batches]

    @property
    def nbytes(self) -> int:
        """The memory that `load` would take."""
        return 8 * self.index.n_complete * (self.encoder.design.row_width + self.encoder.y_width)

    def _map(self, task: Callable[[int, Batch], T], numbers: Sequence[int]) -> Iterable[T]:
        encoder = self.encoder  # a task may be pickled, so it must not hold the source
        return self._visit(lambda n, rows: task(n, encoder.encode(rows)), self._batches(numbers))

    def by_cluster(
        self, column: str, task: Callable[[Batch, np.ndarray], T]
    ) -> Iterator[tuple[list[Any], T]]:
        """For each batch, give the labels that occur in a column, and `task(batch, codes)`.

        The codes are each row's position among those labels.
        """
        encoder = self.encoder

        def run(number: int, rows: pa.Table) -> tuple[list[Any], T]:
            labels = as_labels(rows[column], {})
            if labels.missing().any():
                raise InputError(f"the cluster {column} is missing in rows that are fitted")
            occurs = labels.counts() > 0
            present = [normalised(labels.values[code]) for code in np.flatnonzero(occurs)]
            position_among_present = np.cumsum(occurs) - 1
            return present, task(encoder.encode(rows), position_among_present[labels.codes])

        return self._visit(run, self._batches(), column)

    def take(self, indices: np.ndarray) -> Batch:
        encoder = self.encoder
        selections, order = self.index.locate(indices)
        parts = list(self._visit(lambda _, rows: encoder.encode(rows), selections))
        return Batch.concatenate(parts or [encoder.allocate(0)])[order]

    def sample(self) -> Batch | None:
        """Hand over the uniform sample that the first pass drew, if it drew one."""
        tables = self._scan.sample
        self._scan.sample = []
        if not tables:
            return None
        starts = np.cumsum([0, *map(len, tables)])
        batch = self.encoder.allocate(starts[-1])
        for table, start in zip(tables, starts, strict=False):
            self.encoder.fill(self.encoder.evaluate(table), batch[start : start + len(table)])
        return batch

    def raw(self, indices: np.ndarray) -> pa.Table:
        """The formula's columns at these rows, as the source has them."""
        selections, order = self.index.locate(indices)
        parts = self._visit(lambda _, rows: rows, selections)
        table = pa.concat_tables(parts, promote_options="permissive").take(order)
        return pa.table(list(map(as_plain_text, table.columns)), table.column_names)

    def load(self) -> ArrayRows:
        """Build the whole design, once and in place."""
        if self.source.remote:  # its tasks cannot write to this process's arrays
            return ArrayRows(self.take(np.arange(self.index.n_complete)), self.columns)
        data = self.encoder.allocate(self.index.n_complete)
        starts = first_rows(self)

        def fill(number: int, values: Sequence[Value]) -> None:
            self.encoder.fill(values, data[starts[number] : starts[number + 1]])

        # The first pass may have kept a chunk's values, which saves evaluating it again.
        unread = []
        for number, chunk, rows in self._batches():
            if chunk.key in self._scan.values and self.sizes[number] == chunk.n_complete:
                fill(number, self._scan.values.pop(chunk.key))
            else:
                unread.append((number, chunk, rows))
        if unread:
            list(self._visit(lambda n, rows: fill(n, self.encoder.evaluate(rows)), unread))
        return ArrayRows(data, self.columns, self.source.threads)

    def _batches(self, only: Sequence[int] | None = None) -> list[Selection]:
        numbers = range(len(self.batches)) if only is None else only
        return [(number, *self.batches[number]) for number in numbers]

    def _visit(
        self, task: Callable[[int, pa.Table], T], selections: Sequence[Selection], *more: str
    ) -> Iterator[T]:
        """Give `task(number, rows)` for each selection, which must be in the table's order.

        The rows have the formula's columns, and any `more`.
        """
        by_chunk: dict[Key, list[Selection]] = {}
        for number, chunk, rows in selections:
            by_chunk.setdefault(chunk.key, []).append((number, chunk, rows))
        run = partial(_run_on_selections, task, by_chunk)
        unvisited = len(selections)
        wanted = list(dict.fromkeys([*self.encoder.formula.columns, *more]))
        for results in self.source.map(run, wanted, set(by_chunk)):
            unvisited -= len(results)
            yield from results
        if unvisited:
            raise table_changed()


def _run_on_selections(
    task: Callable[[int, pa.Table], T],
    by_chunk: dict[Key, list[Selection]],
    key: Key,
    table: pa.Table,
) -> list[T]:
    """Run the task on each selection from the one chunk that has been read."""
    results = []
    for number, chunk, rows in by_chunk[key]:
        if len(table) != chunk.length:
            raise table_changed()
        is_contiguous = isinstance(rows, slice) and chunk.bits is None
        selected = table[rows] if is_contiguous else table.take(chunk.positions(rows))
        results.append(task(number, selected))
    return results
