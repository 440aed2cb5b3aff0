"""The first pass over a table: which rows are complete, their levels, and a sample of them.

`_scan_chunk` looks at one chunk, perhaps on another thread or machine, and `scan_table` merges what
the chunks found. This pass also refuses values that cannot be fitted, and expressions whose value
in one row depends on other rows.
"""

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
from mvrs_sim.formula.response import EVENT_CODINGS
from mvrs_sim.formula.row_index import Chunk
from mvrs_sim.formula.sample import Drawn, Sample, draw
from mvrs_sim.io.column_types import prototype
from mvrs_sim.io.source import MAX_LEVELS, Key, Source, too_many_levels
from mvrs_sim.models.family import Family

# Expressions are tried on so many rows from across the table, together and then one by one.
N_TEST_ROWS = 16
# A frame's evaluated expressions are kept for building its design, up to this many values.
MAX_KEPT_VALUES = 1 << 26
# The causes given for a row that is dropped though nothing is missing in it.
NO_WEIGHT = "(no weight)"
NO_TIME_AT_RISK = "(no time at risk)"

# What an expression gives: levels, or the endings of its numeric columns' names.
ValueType = Levels | tuple[str, ...]


class BooleanType(tuple[str, ...]):
    """The type of one column of True and False."""


@dataclass
class Scan:
    """What the first pass found.

    Attributes
    ----------
    chunks : where the complete rows are.
    value_types : one for each of `Formula.expressions`.
    missing : how many rows each column or expression caused to be dropped.
    prototypes : each column's type, as the first complete rows show it.
    values : for some chunks of a table in memory, the expressions' values on the complete rows.
    sample : a uniform sample of the complete rows, if one was drawn.
    dropped : by factor, the levels in rows that can be predicted but not fitted.
    event_codes : the values that the event of `Surv` has.
    """

    chunks: list[Chunk] = field(default_factory=list)
    value_types: list[ValueType] = field(default_factory=list)
    missing: Counter = field(default_factory=Counter)
    prototypes: dict[str, pa.Array] = field(default_factory=dict)
    values: dict[Key, list[Value]] = field(default_factory=dict)
    sample: list[pa.Table] = field(default_factory=list)
    dropped: dict[int, set[Any]] = field(default_factory=lambda: defaultdict(set))
    event_codes: set[float] = field(default_factory=set)


@dataclass
class _ChunkScan:
    """What one chunk adds to a `Scan`.

    `bad_value` is the place in the chunk of a value that cannot be used, and the reason.
    """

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
    event_codes: Collection[float] = ()


def scan_table(source: Source, formula: Formula, family: Family, seed: int | None = None) -> Scan:
    """Make the first pass. A sample is drawn only if there is a `seed` for it."""
    scan = Scan()
    sample = Sample()
    test_rows = []
    n_read = 0
    draw_from = None if seed is None else partial(draw, seed, source.n_parts, source.remote)
    scan_chunk = partial(_scan_chunk, formula, family, draw_from, source.in_memory)
    for found in source.map(scan_chunk, formula.columns):
        if found.bad_value:
            position, reason = found.bad_value
            raise InputError(f"{source.place(n_read + position)}: {reason}")
        scan.missing.update(found.missing)
        scan.chunks.append(Chunk(found.key, n_read, found.length, found.n_complete, found.bits))
        n_read += found.length
        for factor, levels in found.dropped.items():
            scan.dropped[factor].update(levels)
        if not found.n_complete:
            continue
        earlier: Sequence[ValueType | None] = scan.value_types or [None] * len(found.value_types)
        scan.value_types = list(map(_merge, formula.expressions, earlier, found.value_types))
        scan.prototypes = scan.prototypes or found.prototypes
        scan.event_codes.update(found.event_codes)
        if found.test_rows is not None:
            test_rows.append(found.test_rows)
        if found.drawn:
            sample.add(found.drawn)
        if found.values and n_read * _values_per_row(found.value_types) <= MAX_KEPT_VALUES:
            scan.values[found.key] = found.values
    if not scan.value_types:
        raise _nothing_to_fit(scan.missing, n_read)
    if test_rows:
        _require_row_wise_across_chunks(formula, test_rows)
    scan.sample = sample.tables()
    return scan


def _nothing_to_fit(missing: Counter, n_rows: int) -> InputError:
    """The error for a table with no complete row."""
    if not n_rows:
        return InputError("the table has no rows")
    if missing[NO_WEIGHT]:
        return InputError("every complete row has a weight of zero, or no trials")
    if missing[NO_TIME_AT_RISK]:
        return InputError("no row has its stop after its start. Write Surv(start, stop, event)")
    causes = ", ".join(f"{name} is missing in {n:,}" for name, n in missing.most_common(3))
    return InputError(f"no row is complete: {causes}")


def _values_per_row(value_types: Sequence[ValueType]) -> int:
    return sum(1 if isinstance(kind, Levels) else len(kind) for kind in value_types)


def complete_rows(
    chunk: pa.Table, formula: Formula, finite: Collection[str] = ()
) -> tuple[np.ndarray, list[Value], Counter]:
    """Mark the complete rows, evaluate the expressions on them, and count the others by cause.

    The columns in `finite` are known to have no missing values.
    """
    complete = np.ones(len(chunk), bool)
    missing = Counter[str]()
    for name in formula.required:
        is_missing = None if name in finite else _missing_mask(chunk[name])
        if is_missing is not None:
            complete &= ~is_missing
            missing[name] = int(np.count_nonzero(is_missing))
    # The values may show more rows to drop. The rest are then evaluated again.
    while complete.any():
        rows = chunk if complete.all() else chunk.filter(complete)
        values = [expression.evaluate(rows) for expression in formula.expressions]
        unusable = _unusable_rows(formula, values)
        if not unusable:
            return complete, values, missing
        for expression, value in zip(formula.expressions, values, strict=True):
            _require_row_wise(expression, rows, value)
        missing.update({cause: int(marked.sum()) for cause, marked in unusable.items()})
        complete[complete] = ~np.any(list(unusable.values()), axis=0)
    return complete, [], missing


def _unusable_rows(formula: Formula, values: Sequence[Value]) -> dict[str, np.ndarray]:
    """Mark, by cause, the rows that must be dropped although their columns have values."""
    unusable = {}
    for expression, value in zip(formula.expressions, values, strict=True):
        # Code can make missing values of its own, as log does of a negative number.
        may_be_missing = expression.code or isinstance(value, Labels)
        if may_be_missing and expression is not formula.weight:
            is_missing = value.missing()
            if is_missing.any():
                unusable[expression.name] = is_missing
    if unusable:
        return unusable
    weightless = _weightless(formula, values)
    if weightless.any():
        return {NO_WEIGHT: weightless}
    y = _numeric_responses(formula, values) if formula.has_late_entry else None
    if y is not None:
        start, stop, _ = y
        if (stop <= start).any():  # which R drops too
            return {NO_TIME_AT_RISK: stop <= start}
    return {}


def _numeric_responses(formula: Formula, values: Sequence[Value]) -> list[np.ndarray] | None:
    """The columns of y, or None if any is a category. Those are checked once all levels are in."""
    columns = []
    for response in formula.responses:
        value = formula.value_of(response, values)
        if isinstance(value, Labels):
            return None
        if len(value.columns) != 1:
            raise InputError(f"the response {response.name} must be one column")
        columns.append(one_column(response.name, value))
    return columns


def _weightless(formula: Formula, values: Sequence[Value]) -> np.ndarray:
    """Mark the rows that have a weight of zero, or neither successes nor failures."""

    def is_zero(expression: Expression) -> np.ndarray:
        return one_column(expression.name, formula.value_of(expression, values)) == 0

    weightless = is_zero(formula.weight) if formula.weight else np.zeros(1, bool)
    if formula.response and formula.failures:
        return weightless | (is_zero(formula.response) & is_zero(formula.failures))
    return weightless


def _is_finite(column: pa.ChunkedArray) -> bool:
    """Whether no value is missing or infinite."""
    if column.null_count:
        return False
    return not pa.types.is_floating(column.type) or bool(np.isfinite(column.to_numpy()).all())


def _missing_mask(column: pa.ChunkedArray) -> np.ndarray | None:
    """Mark the nulls and NaNs, or give None if there are none."""
    if column.null_count:
        return pc.is_null(column, nan_is_null=True).to_numpy()
    if pa.types.is_floating(column.type) and np.isnan(column.to_numpy().min()):
        return np.isnan(column.to_numpy())
    return None


def _scan_chunk(
    formula: Formula,
    family: Family,
    draw_from: Callable[[Key, pa.Table], Drawn] | None,
    keep_values: bool,
    key: Key,
    chunk: pa.Table,
) -> _ChunkScan:
    """Find one chunk's complete rows, and what the first pass needs to know of them."""
    # Most columns pass this one test, and need no other for missing or infinite values.
    finite = {name for name in formula.required if _is_finite(chunk[name])}
    complete, values, missing = complete_rows(chunk, formula, finite)
    bits = None if complete.all() else np.packbits(complete)
    found = _ChunkScan(key, len(chunk), int(np.count_nonzero(complete)), bits, missing)
    if bits is not None and not _all_numbers(formula, values):
        found.dropped = _levels_in(chunk.filter(~complete), formula.for_prediction())
    if not values:
        return found
    found.prototypes = {name: prototype(chunk[name]) for name in formula.columns}
    found.value_types = list(map(_type_of, values))
    y = _numeric_responses(formula, values)
    bad_value = _first_bad_value(formula, values, finite)
    if y and not bad_value:
        bad_value = _first_outside_domain(formula, family, y)
    if y and formula.event:
        found.event_codes = [code for code in (0, 1, 2) if (y[-1] == code).any()]
    if bad_value:
        position, reason = bad_value
        found.bad_value = np.flatnonzero(complete)[position], reason
    if keep_values:
        found.values = values
    may_mix_rows = not all(expression.is_elementwise for expression in formula.expressions)
    if not (may_mix_rows or draw_from):
        return found
    rows = chunk if bits is None else chunk.filter(complete)
    if may_mix_rows:
        for expression, value in zip(formula.expressions, values, strict=True):
            _require_row_wise(expression, rows, value)
        found.test_rows = rows.take(_evenly_spaced(len(rows), N_TEST_ROWS))
    if draw_from:
        found.drawn = draw_from(key, rows)
    return found


def _all_numbers(formula: Formula, values: Sequence[Value]) -> bool:
    """Whether the values show that no factor is a category."""
    return bool(values) and all(isinstance(v, Numbers) for v in values[: len(formula.factors)])


def _levels_in(rows: pa.Table, formula: Formula) -> dict[int, Collection[Any]]:
    """By factor, the levels in those of these dropped rows that can still be predicted."""
    with suppress(InputError):  # a dropped row must not stop the fit
        _, values, _ = complete_rows(rows, formula)
        return {i: count_levels(v).counts for i, v in enumerate(values) if isinstance(v, Labels)}
    return {}


def _first_bad_value(
    formula: Formula, values: Sequence[Value], finite: Collection[str]
) -> tuple[int, str] | None:
    """The place among the complete rows of a number that cannot be fitted, and the reason."""
    for i, (expression, value) in enumerate(zip(formula.expressions, values, strict=True)):
        is_bare_factor = i < len(formula.factors) and expression.code is None
        if isinstance(value, Labels) or (is_bare_factor and expression.columns[0] in finite):
            continue
        for column in value.columns.values():
            invalid, rule = _check_values(formula, expression, column)
            if invalid.any():
                row = int(invalid.argmax())
                found = "missing" if np.isnan(column[row]) else f"{column[row]:g}"
                return row, f"{expression.name} is {found}, but {rule}"
    return None


def _check_values(
    formula: Formula, expression: Expression, column: np.ndarray
) -> tuple[np.ndarray, str]:
    """Mark the values that the expression's role does not allow, and state the rule."""
    not_finite = ~np.isfinite(column)
    if expression is formula.importance:
        return not_finite | (column <= 0), "probabilities must be finite and positive"
    if expression is formula.weight:
        return not_finite | (column < 0), "a weight must be finite and not negative"
    if formula.failures and (expression is formula.response or expression is formula.failures):
        return not_finite | (column < 0), "a count must be finite and not negative"
    if expression.may_be_proportions:
        return (column < 0) | (column > 1), "a proportion must lie from 0 to 1"
    if expression is formula.event:
        rule = f"an event must be coded as {EVENT_CODINGS}, or be a comparison such as status == 3"
        return ~np.isin(column, (0, 1, 2)), rule
    return not_finite, "it must be finite"


def _first_outside_domain(
    formula: Formula, family: Family, y: Sequence[np.ndarray]
) -> tuple[int, str] | None:
    """As `_first_bad_value`, for a y that the model does not allow, such as a count of −1."""
    responses = formula.responses
    if formula.failures or responses[0].may_be_proportions:
        return None  # these have rules of their own
    columns = list(y)
    if formula.event:  # whose coding is not known yet
        columns[-1] = np.minimum(columns[-1], 1)
    invalid = family.loss.invalid(columns[0] if len(y) == 1 else np.column_stack(columns))
    if not invalid.any():
        return None
    row = int(invalid.argmax())
    found = " and ".join(f"{e.name} is {c[row]:g}" for e, c in zip(responses, y, strict=True))
    needs = "needs it to be" if len(y) == 1 else "needs"
    return row, f"{found}, but the {family.name} model {needs} {family.loss.domain}"


def _type_of(value: Value) -> ValueType:
    if isinstance(value, Labels):
        return count_levels(value)
    if value.is_boolean:
        return BooleanType(value.columns)
    return tuple(value.columns)


def _merge(expression: Expression, earlier: ValueType | None, later: ValueType) -> ValueType:
    """Combine an expression's type in the chunks so far with its type in the next one."""
    if isinstance(earlier, Levels) and isinstance(later, Levels):
        earlier.counts.update(later.counts)
        if earlier.order != later.order:  # partitions that list different categories
            earlier.order = None
        later = earlier
    elif earlier is not None and earlier != later:
        labels = [value_type for value_type in (earlier, later) if isinstance(value_type, Levels)]
        if expression.may_be_proportions and labels and labels[0].counts.keys() <= {0, 1}:
            return ("",)  # proportions, which in some chunks are all 0 or 1
        raise InputError(f"{expression.name} does not have the same type all through the table")
    elif earlier is not None and isinstance(later, BooleanType):
        later = earlier  # x.fillna(0.5) is boolean only where it has nothing to fill
    if isinstance(later, Levels) and len(later.counts) > MAX_LEVELS and not expression.is_strata:
        raise too_many_levels(expression.name)
    return later


def _require_row_wise_across_chunks(formula: Formula, test_rows: Sequence[pa.Table]) -> None:
    """Test rows from many chunks together, since a column may be constant within each."""
    chosen = [test_rows[i] for i in _evenly_spaced(len(test_rows), N_TEST_ROWS)]
    rows = pa.concat_tables(chosen, promote_options="permissive")
    for expression in formula.expressions:
        if not expression.is_elementwise:
            _require_row_wise(expression, rows, expression.evaluate(rows), N_TEST_ROWS)


def _require_row_wise(
    expression: Expression, rows: pa.Table, together: Value, tries: int = 3
) -> None:
    """Refuse the likes of x - x.mean(), which would mean something else in each chunk.

    `together` is its value on all of `rows`. A few of them must give the same on their own.
    """
    if expression.is_elementwise:
        return
    for i in _evenly_spaced(len(rows), tries):
        try:
            alone = expression.evaluate(rows.slice(i, 1))
        except InputError:
            raise depends_on_other_rows(expression.name) from None
        if not _same(_value_at(together, i), _value_at(alone, 0)):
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
