"""The first pass over a table: which rows are complete, and which levels occur in them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mvrs_sim.errors import InputError
from mvrs_sim.formula.expressions import Expression, Labels, Numbers, depends_on_other_rows
from mvrs_sim.formula.parse import Formula
from mvrs_sim.formula.row_index import Chunk
from mvrs_sim.io.column_types import prototype
from mvrs_sim.io.source import MAX_COEFFICIENTS, Key, Source, too_many_levels
from mvrs_sim.models import Loss

# Rows from across the table, on which expressions are tried together and then one by one.
PROBES = 16


@dataclass
class Levels:
    """How often each level occurs, the order the user gave them if any, and C()'s options."""

    counts: Counter
    order: list[Any] | None
    options: dict[str, Any]


# What an expression gives: levels, or the endings of its numeric columns' names.
Shape = Levels | tuple[str, ...]


@dataclass
class Scan:
    """`shapes` follows `Formula.expressions`. `missing` counts missing values by their cause.

    `prototypes` has each column's type, as the first complete rows show it.
    """

    chunks: list[Chunk] = field(default_factory=list)
    shapes: list[Shape] = field(default_factory=list)
    missing: Counter = field(default_factory=Counter)
    prototypes: dict[str, pa.Array] = field(default_factory=dict)


@dataclass
class _Findings:
    """One chunk's. `fault` is the place in it of a value that cannot be used, and the reason."""

    key: Key
    length: int
    n_complete: int
    bits: np.ndarray | None
    missing: Counter
    shapes: list[Shape] = field(default_factory=list)
    prototypes: dict[str, pa.Array] = field(default_factory=dict)
    probes: pa.Table | None = None
    fault: tuple[int, str] | None = None


def scan_table(source: Source, formula: Formula, loss: Loss) -> Scan:
    scan, start, probes = Scan(), 0, []
    for found in source.map(partial(_inspect, formula, loss), formula.columns):
        if found.fault:
            raise InputError(f"{source.place(start + found.fault[0])}: {found.fault[1]}")
        scan.missing.update(found.missing)
        scan.chunks.append(Chunk(found.key, start, found.length, found.n_complete, found.bits))
        start += found.length
        if found.n_complete:
            earlier: Sequence[Shape | None] = scan.shapes or [None] * len(found.shapes)
            scan.shapes = list(map(_merge, formula.expressions, earlier, found.shapes))
            scan.prototypes = scan.prototypes or found.prototypes
            probes += [] if found.probes is None else [found.probes]
    if not scan.shapes:
        causes = ", ".join(f"{name} is missing in {n:,}" for name, n in scan.missing.most_common(3))
        raise InputError(f"no row is complete: {causes}" if start else "the table has no rows")
    if probes:
        spread = [probes[i] for i in _spread(len(probes), PROBES)]
        rows = pa.concat_tables(spread, promote_options="permissive")
        for expression in formula.expressions:
            _require_row_wise(expression, rows, expression.evaluate(rows), PROBES)
    return scan


def complete_rows(chunk: pa.Table, formula: Formula) -> tuple[np.ndarray, list, Counter]:
    """Mark the complete rows, evaluate the formula's expressions on them, and count the gaps."""
    complete, missing = np.ones(len(chunk), bool), Counter[str]()
    for name in formula.required:
        if (absent := _absent(chunk[name])) is not None:
            complete &= ~absent
            missing[name] = int(absent.sum())
    while complete.any():
        rows = chunk if complete.all() else chunk.filter(complete)
        values = [expression.evaluate(rows) for expression in formula.expressions]
        # An expression can make gaps of its own, as log does of a negative number.
        gaps = {
            expression.name: gap
            for expression, value in zip(formula.expressions, values, strict=True)
            if (expression.code or isinstance(value, Labels)) and (gap := value.missing()).any()
        }
        if not gaps:
            return complete, values, missing
        for expression, value in zip(formula.expressions, values, strict=True):
            _require_row_wise(expression, rows, value)
        missing.update({name: int(gap.sum()) for name, gap in gaps.items()})
        complete[complete] = ~np.any(list(gaps.values()), axis=0)
    return complete, [], missing


def _absent(column: pa.ChunkedArray) -> np.ndarray | None:
    if column.null_count:
        return pc.is_null(column, nan_is_null=True).to_numpy()
    if pa.types.is_floating(column.type) and np.isnan(column.to_numpy().min()):
        return np.isnan(column.to_numpy())
    return None


def _inspect(formula: Formula, loss: Loss, key: Key, chunk: pa.Table) -> _Findings:
    complete, values, missing = complete_rows(chunk, formula)
    bits = None if complete.all() else np.packbits(complete)
    found = _Findings(key, len(chunk), int(complete.sum()), bits, missing)
    if not values:
        return found
    found.prototypes = {name: prototype(chunk[name]) for name in formula.columns}
    for expression, value in zip(formula.expressions, values, strict=True):
        found.shapes.append(_shape(expression, value))
        if isinstance(value, Numbers) and not found.fault:
            found.fault = _first_fault(formula, loss, expression, value, complete)
    if any(expression.code for expression in formula.expressions):
        rows = chunk if bits is None else chunk.filter(complete)
        for expression, value in zip(formula.expressions, values, strict=True):
            _require_row_wise(expression, rows, value)
        found.probes = rows.take(_spread(len(rows), PROBES))
    return found


def _first_fault(
    formula: Formula, loss: Loss, expression: Expression, value: Numbers, complete: np.ndarray
) -> tuple[int, str] | None:
    for column in value.columns.values():
        invalid, demand = ~np.isfinite(column), "it must be finite"
        if expression is formula.importance:
            invalid, demand = invalid | (column <= 0), "probabilities must be finite and positive"
        elif expression is formula.response and not invalid.any():
            invalid = loss.invalid(column.astype(float))
            demand = f"the {loss.name} model needs it to be {loss.domain}"
        if invalid.any():
            i = invalid.argmax()
            return np.flatnonzero(complete)[i], f"{expression.name} is {column[i]:g}, but {demand}"
    return None


def _shape(expression: Expression, value: Numbers | Labels) -> Shape:
    if isinstance(value, Numbers):
        return tuple(value.columns)
    counts = np.bincount(value.codes)
    if np.count_nonzero(counts) > MAX_COEFFICIENTS:
        raise too_many_levels(expression.name)
    occurring = Counter({value.values[code]: int(counts[code]) for code in np.flatnonzero(counts)})
    return Levels(occurring, value.values if value.ordered else None, value.options)


def _merge(expression: Expression, earlier: Shape | None, later: Shape) -> Shape:
    if isinstance(earlier, Levels) and isinstance(later, Levels):
        earlier.counts.update(later.counts)
        if len(earlier.counts) > MAX_COEFFICIENTS:
            raise too_many_levels(expression.name)
        # Partitions that list different categories agree on no order.
        earlier.order = earlier.order if earlier.order == later.order else None
        return earlier
    if earlier is not None and earlier != later:
        raise InputError(f"{expression.name} does not have the same type all through the table")
    return later


def _require_row_wise(
    expression: Expression, rows: pa.Table, together: Numbers | Labels, tries: int = 3
) -> None:
    """Refuse the likes of x - x.mean(), which would mean something else in each chunk."""
    if expression.code is None:
        return
    for i in _spread(len(rows), tries):
        try:
            same = _same(
                _value_at(together, i), _value_at(expression.evaluate(rows.slice(i, 1)), 0)
            )
        except InputError:
            same = False
        if not same:
            raise depends_on_other_rows(expression.name)


def _spread(length: int, count: int) -> np.ndarray:
    return np.unique(np.linspace(0, length - 1, count, dtype=int))


def _value_at(value: Numbers | Labels, i: int) -> Sequence[Any]:
    if isinstance(value, Numbers):
        return [column[i] for column in value.columns.values()]
    return [np.nan if value.codes[i] < 0 else value.values[value.codes[i]]]


def _same(first: Sequence[Any], second: Sequence[Any]) -> bool:
    numeric = all(isinstance(value, float | np.number) for value in [*first, *second])
    if numeric and len(first) == len(second):
        return np.allclose(first, second, rtol=1e-6, atol=1e-12, equal_nan=True)
    return first == second
