"""The first pass over a table: which rows are complete, their levels, and a sample of them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mvrs_sim.errors import InputError
from mvrs_sim.formula.expressions import (
    Expression,
    Numbers,
    Value,
    depends_on_other_rows,
    one_column,
)
from mvrs_sim.formula.levels import Labels, Levels, count_levels
from mvrs_sim.formula.parse import Formula
from mvrs_sim.formula.row_index import Chunk
from mvrs_sim.formula.sample import Drawn, Sample, draw
from mvrs_sim.io.column_types import prototype
from mvrs_sim.io.source import MAX_LEVELS, Key, Source, too_many_levels
from mvrs_sim.models import Loss

# Rows from across the table, on which expressions are tried together and then one by one.
N_TEST_ROWS = 16
# A frame's evaluated expressions are kept for building its design, up to this many values.
MAX_KEPT_VALUES = 1 << 26
# The cause given for a row that is dropped though nothing is missing in it.
NO_WEIGHT = "(no weight)"

# What an expression gives: levels, or the endings of its numeric columns' names.
ValueType = Levels | tuple[str, ...]


class BooleanType(tuple[str, ...]):
    """The value_type of one column of True and False."""


@dataclass
class Scan:
    """`value_types` follows `Formula.expressions`. `missing` counts missing values by their cause.

    `prototypes` has each column's type, as the first complete rows show it. `values` has the
    expressions' values on some chunks' complete rows, and `sample` a uniform sample of such rows.
    `dropped` has, by factor, the levels in rows that can be predicted but not fitted.
    """

    chunks: list[Chunk] = field(default_factory=list)
    value_types: list[ValueType] = field(default_factory=list)
    missing: Counter = field(default_factory=Counter)
    prototypes: dict[str, pa.Array] = field(default_factory=dict)
    values: dict[Key, list[Value]] = field(default_factory=dict)
    sample: list[pa.Table] = field(default_factory=list)
    dropped: dict[int, set[Any]] = field(default_factory=lambda: defaultdict(set))


@dataclass
class _ChunkScan:
    """One chunk's. `bad_value` is the place in it of a value that cannot be used, and the reason."""

    key: Key
    length: int
    n_complete: int
    bits: np.ndarray | None
    missing: Counter
    value_types: list[ValueType] = field(default_factory=list)
    prototypes: dict[str, pa.Array] = field(default_factory=dict)
    test_rows: pa.Table | None = None
    bad_value: tuple[int, str] | None = None
    values: list[Value] | None = None
    drawn: Drawn | None = None
    dropped: dict[int, Collection[Any]] = field(default_factory=dict)


def scan_table(source: Source, formula: Formula, loss: Loss, seed: int | None = None) -> Scan:
    """A sample is drawn only if there is a `seed` for it."""
    scan, start, test_rows, sample = Scan(), 0, [], Sample()
    draw_from = None if seed is None else partial(draw, seed, source.n_parts, source.remote)
    inspect = partial(_scan_chunk, formula, loss, draw_from, source.in_memory)
    for found in source.map(inspect, formula.columns):
        if found.bad_value:
            raise InputError(f"{source.place(start + found.bad_value[0])}: {found.bad_value[1]}")
        scan.missing.update(found.missing)
        scan.chunks.append(Chunk(found.key, start, found.length, found.n_complete, found.bits))
        start += found.length
        for factor, levels in found.dropped.items():
            scan.dropped[factor].update(levels)
        if found.n_complete:
            earlier: Sequence[ValueType | None] = scan.value_types or [None] * len(
                found.value_types
            )
            scan.value_types = list(map(_merge, formula.expressions, earlier, found.value_types))
            scan.prototypes = scan.prototypes or found.prototypes
            test_rows += [] if found.test_rows is None else [found.test_rows]
            if found.drawn:
                sample.add(found.drawn)
            if found.values and start * _width(found.value_types) <= MAX_KEPT_VALUES:
                scan.values[found.key] = found.values
    if not scan.value_types:
        if scan.missing[NO_WEIGHT]:
            raise InputError("every complete row has a weight of zero, or no trials")
        causes = ", ".join(f"{name} is missing in {n:,}" for name, n in scan.missing.most_common(3))
        raise InputError(f"no row is complete: {causes}" if start else "the table has no rows")
    if test_rows:
        spread = [test_rows[i] for i in _evenly_spaced(len(test_rows), N_TEST_ROWS)]
        rows = pa.concat_tables(spread, promote_options="permissive")
        for expression in formula.expressions:
            if not expression.is_elementwise:
                _require_row_wise(expression, rows, expression.evaluate(rows), N_TEST_ROWS)
    scan.sample = sample.tables()
    return scan


def _width(value_types: Sequence[ValueType]) -> int:
    return sum(
        1 if isinstance(value_type, Levels) else len(value_type) for value_type in value_types
    )


def complete_rows(
    chunk: pa.Table, formula: Formula, finite: Collection[str] = ()
) -> tuple[np.ndarray, list[Value], Counter]:
    """Mark the complete rows, evaluate the formula's expressions on them, and count the gaps.

    The columns in `finite` are known to have none.
    """
    complete, missing = np.ones(len(chunk), bool), Counter[str]()
    for name in formula.required:
        if name not in finite and (absent := _missing_mask(chunk[name])) is not None:
            complete &= ~absent
            missing[name] = int(np.count_nonzero(absent))
    while complete.any():
        rows = chunk if complete.all() else chunk.filter(complete)
        values = [expression.evaluate(rows) for expression in formula.expressions]
        # An expression can make gaps of its own, as log does of a negative number.
        gaps = {
            expression.name: gap
            for expression, value in zip(formula.expressions, values, strict=True)
            if (expression.code or isinstance(value, Labels))
            and expression is not formula.weight
            and (gap := value.missing()).any()
        }
        if not gaps and (weightless := _weightless(formula, values)).any():
            gaps = {NO_WEIGHT: weightless}
        if not gaps:
            return complete, values, missing
        for expression, value in zip(formula.expressions, values, strict=True):
            _require_row_wise(expression, rows, value)
        missing.update({name: int(gap.sum()) for name, gap in gaps.items()})
        complete[complete] = ~np.any(list(gaps.values()), axis=0)
    return complete, [], missing


def _weightless(formula: Formula, values: Sequence[Value]) -> np.ndarray:
    """Mark the rows that have a weight of zero, or neither successes nor failures."""

    def is_zero(expression: Expression) -> np.ndarray:
        return one_column(expression.name, formula.value_of(expression, values)) == 0

    weightless = is_zero(formula.weight) if formula.weight else np.zeros(1, bool)
    if formula.response and formula.failures:
        return weightless | (is_zero(formula.response) & is_zero(formula.failures))
    return weightless


def _is_finite(column: pa.ChunkedArray) -> bool:
    if column.null_count or not pa.types.is_floating(column.type):
        return not column.null_count
    return bool(np.isfinite(column.to_numpy()).all())


def _missing_mask(column: pa.ChunkedArray) -> np.ndarray | None:
    if column.null_count:
        return pc.is_null(column, nan_is_null=True).to_numpy()
    if pa.types.is_floating(column.type) and np.isnan(column.to_numpy().min()):
        return np.isnan(column.to_numpy())
    return None


def _scan_chunk(
    formula: Formula,
    loss: Loss,
    draw_from: Callable[[Key, pa.Table], Drawn] | None,
    keep: bool,
    key: Key,
    chunk: pa.Table,
) -> _ChunkScan:
    # One sweep clears most columns both of gaps and of values that cannot be used.
    finite = {name for name in formula.required if _is_finite(chunk[name])}
    complete, values, missing = complete_rows(chunk, formula, finite)
    bits = None if complete.all() else np.packbits(complete)
    found = _ChunkScan(key, len(chunk), int(np.count_nonzero(complete)), bits, missing)
    if bits is not None and not _all_numbers(formula, values):
        found.dropped = _levels_in(chunk.filter(~complete), formula.for_prediction())
    if not values:
        return found
    found.prototypes = {name: prototype(chunk[name]) for name in formula.columns}
    cleared = {id(e) for e in formula.factors if e.code is None and finite.issuperset(e.columns)}
    for expression, value in zip(formula.expressions, values, strict=True):
        found.value_types.append(_type_of(value))
        if isinstance(value, Numbers) and not (found.bad_value or id(expression) in cleared):
            found.bad_value = _first_bad_value(formula, loss, expression, value, complete)
    found.values = values if keep else None
    in_doubt = not all(expression.is_elementwise for expression in formula.expressions)
    if in_doubt or draw_from:
        rows = chunk if bits is None else chunk.filter(complete)
        for expression, value in zip(formula.expressions, values, strict=True):
            _require_row_wise(expression, rows, value)
        found.test_rows = rows.take(_evenly_spaced(len(rows), N_TEST_ROWS)) if in_doubt else None
        found.drawn = draw_from(key, rows) if draw_from else None
    return found


def _all_numbers(formula: Formula, values: Sequence[Value]) -> bool:
    return bool(values) and all(isinstance(v, Numbers) for v in values[: len(formula.factors)])


def _levels_in(rows: pa.Table, formula: Formula) -> dict[int, Collection[Any]]:
    with suppress(InputError):  # a dropped row must not stop the fit
        values = enumerate(complete_rows(rows, formula)[1])
        return {i: count_levels(v).counts for i, v in values if isinstance(v, Labels)}
    return {}


def _first_bad_value(
    formula: Formula, loss: Loss, expression: Expression, value: Numbers, complete: np.ndarray
) -> tuple[int, str] | None:
    is_response = expression is formula.response
    for column in value.columns.values():
        invalid, demand = ~np.isfinite(column), "it must be finite"
        if expression is formula.importance:
            invalid, demand = invalid | (column <= 0), "probabilities must be finite and positive"
        elif expression is formula.weight:
            invalid, demand = invalid | (column < 0), "a weight must be finite and not negative"
        elif formula.failures and (is_response or expression is formula.failures):
            invalid, demand = invalid | (column < 0), "a count must be finite and not negative"
        elif expression.may_be_proportions:
            invalid, demand = (column < 0) | (column > 1), "a proportion must lie from 0 to 1"
        elif is_response and not invalid.any():
            invalid = loss.invalid(column.astype(float, copy=False))
            demand = f"the {loss.name} model needs it to be {loss.domain}"
        if invalid.any():
            i = invalid.argmax()
            found = "missing" if np.isnan(column[i]) else f"{column[i]:g}"
            return np.flatnonzero(complete)[i], f"{expression.name} is {found}, but {demand}"
    return None


def _type_of(value: Value) -> ValueType:
    if isinstance(value, Labels):
        return count_levels(value)
    return (BooleanType if value.is_boolean else tuple)(value.columns)


def _merge(expression: Expression, earlier: ValueType | None, later: ValueType) -> ValueType:
    if isinstance(earlier, Levels) and isinstance(later, Levels):
        earlier.counts.update(later.counts)
        # Partitions that list different categories agree on no order.
        earlier.order = earlier.order if earlier.order == later.order else None
        later = earlier
    elif earlier is not None and earlier != later:
        labels = [value_type for value_type in (earlier, later) if isinstance(value_type, Levels)]
        if expression.may_be_proportions and labels and labels[0].counts.keys() <= {0, 1}:
            return ("",)  # proportions, which in some chunks are all 0 or 1
        raise InputError(f"{expression.name} does not have the same type all through the table")
    elif earlier is not None and isinstance(later, BooleanType):
        later = earlier  # x.fillna(0.5) is boolean only where it has nothing to fill
    if isinstance(later, Levels) and len(later.counts) > MAX_LEVELS:
        raise too_many_levels(expression.name)
    return later


def _require_row_wise(
    expression: Expression, rows: pa.Table, together: Value, tries: int = 3
) -> None:
    """Refuse the likes of x - x.mean(), which would mean something else in each chunk."""
    if expression.is_elementwise:
        return
    for i in _evenly_spaced(len(rows), tries):
        try:
            same = _same(
                _value_at(together, i), _value_at(expression.evaluate(rows.slice(i, 1)), 0)
            )
        except InputError:
            same = False
        if not same:
            raise depends_on_other_rows(expression.name)


def _evenly_spaced(length: int, count: int) -> np.ndarray:
    return np.unique(np.linspace(0, length - 1, count, dtype=int))


def _value_at(value: Value, i: int) -> Sequence[Any]:
    if isinstance(value, Numbers):
        return [column[i] for column in value.columns.values()]
    return [np.nan if value.codes[i] < 0 else value.values[value.codes[i]]]


def _same(first: Sequence[Any], second: Sequence[Any]) -> bool:
    numeric = all(isinstance(value, float | np.number) for value in [*first, *second])
    if numeric and len(first) == len(second):
        return np.allclose(first, second, rtol=1e-6, atol=1e-12, equal_nan=True)
    return first == second
