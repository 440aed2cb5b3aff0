"""From a source and a formula to rows that are ready to fit.

`apply_formula` parses the formula, reads the table once to learn about it, and lays out the design
matrix. The rest of this module checks what that pass found, and words the notes for the user.
"""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from mvrs_sim.errors import InputError
from mvrs_sim.formula.design_matrix import plan_design
from mvrs_sim.formula.expressions import Expression
from mvrs_sim.formula.levels import (
    Levels,
    absent_levels,
    listed,
    lookalike_notes,
    ordered_levels,
)
from mvrs_sim.formula.names import UnknownColumn
from mvrs_sim.formula.parse import Formula, check_columns, parse_formula
from mvrs_sim.formula.row_index import RowIndex
from mvrs_sim.formula.rows import Encoder, FormulaRows
from mvrs_sim.formula.scan import NO_WEIGHT, Scan, ValueType, scan_table
from mvrs_sim.formula.stateful import learn_states
from mvrs_sim.io.arrays import MAX_CLASSES
from mvrs_sim.io.csv.reader import DelimitedSource
from mvrs_sim.io.csv.values import NUMBER, few_labels, mostly_numbers, quoted, stray_word
from mvrs_sim.io.source import Key, Source, Use
from mvrs_sim.machine import available
from mvrs_sim.models import Loss
from mvrs_sim.models.rows import ArrayRows


def apply_formula(
    source: Source,
    text: str,
    loss: Loss,
    offset: str | None = None,
    importance: str | None = None,
    context: Mapping[str, Any] | None = None,
    *,
    weight: str | None = None,
    cluster: str | None = None,
    seed: int | None = None,
) -> tuple[FormulaRows, list[str]]:
    """Give the complete rows, and notes on how they were read.

    `context` holds the caller's own functions and constants. With a `seed`, the first pass also
    draws a uniform sample, which `FormulaRows.sample` hands over.
    """
    try:
        formula = parse_formula(
            text,
            source.names,
            loss,
            offset=offset,
            importance=importance,
            weight=weight,
            cluster=cluster,
            context=context,
        )
    except UnknownColumn as error:
        # A column is often unknown because the header was not what it was taken for.
        how_it_was_read = [note.rstrip(".") for note in source.notes]
        raise InputError(". ".join([str(error), *how_it_was_read])) from None
    uses: dict[str, Use] = {} if cluster is None else {cluster: "text"}
    uses |= formula.uses
    check_columns(list(uses), source.names)
    source.prepare(uses)
    for expression in formula.expressions:
        learn_states(source, expression)
    scan = scan_table(source, formula, loss, seed)

    classes = None
    for expression, value_type in zip(formula.expressions, scan.value_types, strict=True):
        is_response = expression is formula.response
        max_labels = 2 if is_response and loss.response != "classes" else math.inf
        _refuse_stray_words(source, expression, value_type, max_labels)
        if is_response and not formula.failures:
            classes = _classes(expression.name, value_type, loss)
    index = RowIndex(scan.chunks)
    n_predictors = len(classes) - 1 if classes else 1
    design = plan_design(formula, scan.value_types, n_predictors, index.n_complete)
    encoder = Encoder(formula, design, classes, scan.prototypes, _unfitted_levels(formula, scan))

    notes = [*source.notes, *_dropped_notes(source, formula, scan, index)]
    for expression, levels in _categories(formula, scan):
        notes += _level_notes(expression, levels)
    if formula.failures and "cbind(" not in text.partition("~")[0]:
        notes.append("The two columns before the ~ are successes and failures. For a sum, use I().")
    return FormulaRows(source, encoder, index, scan), notes


def load_whole(rows: FormulaRows, needed_by: str) -> ArrayRows:
    """Build the whole design in memory, or say that there is too little for what needs it."""
    free = available()
    if rows.nbytes > free:
        raise InputError(
            f"{needed_by} holds the design in memory, and this one needs"
            f" {rows.nbytes / 1e9:,.1f} GB where {free / 1e9:,.1f} GB are free"
        )
    return rows.load()


def _categories(formula: Formula, scan: Scan) -> Iterator[tuple[Expression, Levels]]:
    """The expressions that turned out to be categories, each with its levels."""
    for expression, value_type in zip(formula.expressions, scan.value_types, strict=True):
        if isinstance(value_type, Levels):
            yield expression, value_type


def _unfitted_levels(formula: Formula, scan: Scan) -> list[frozenset[Any]]:
    """For each factor, the levels that occur only in dropped rows."""
    unfitted = []
    for factor, value_type in enumerate(scan.value_types[: len(formula.factors)]):
        if isinstance(value_type, Levels):
            unfitted.append(absent_levels(scan.dropped[factor], value_type))
        else:
            unfitted.append(frozenset())
    return unfitted


def _dropped_notes(source: Source, formula: Formula, scan: Scan, index: RowIndex) -> Iterator[str]:
    """Say how many rows were dropped, and why."""
    total = index.n_complete + index.n_dropped
    missing = scan.missing.copy()
    weightless = missing.pop(NO_WEIGHT, 0)
    if weightless:
        causes = []
        if formula.weight:
            causes.append("a weight of zero")
        if formula.failures:
            causes.append("no trials")
        yield f"Dropped {weightless:,} of {total:,} rows for {' or '.join(causes)}."
    incomplete = index.n_dropped - weightless
    if incomplete:
        counts = ", ".join(f"{name} ({count:,})" for name, count in missing.most_common(10))
        yield f"Dropped {incomplete:,} of {total:,} rows for missing values: {counts}."
        in_a_category = any(missing.keys() & e.columns for e, _ in _categories(formula, scan))
        if in_a_category and isinstance(source, DelimitedSource):
            yield "A category spelt NA or NULL counts as missing, unless the option na is set."


def _level_notes(expression: Expression, levels: Levels) -> Iterator[str]:
    """Warn of levels that look alike, and of a category that may have been meant as numbers."""
    name = expression.name
    yield from lookalike_notes(name, ordered_levels(name, levels))
    if expression.code is not None or expression.as_labels or levels.order is not None:
        return  # categories were asked for
    if all(isinstance(level, str) and _is_number(level) for level in levels.counts):
        yield (
            f"{name} holds numbers as text, and was taken for categories. Write C({name}) if that"
            f" is meant, and I({name}.astype(float)) if not."
        )
    elif (word := _word_among_numbers(levels)) is not None:
        yield (
            f"{name} has {word!r} among a few numbers, and was taken for categories. Write"
            f" C({quoted(name)}) if that is meant, and correct the value if not."
        )


def _classes(name: str, value_type: ValueType, loss: Loss) -> list[Any] | None:
    """The response's labels in the order of their codes, or None if it is numeric."""
    if not isinstance(value_type, Levels):
        if len(value_type) != 1:
            raise InputError(f"the response {name} must be one column")
        return None
    labels = ordered_levels(name, value_type)
    if loss.response == "numeric":
        raise InputError(
            f"the {loss.name} model needs numbers, but {name} holds labels ({listed(labels)})"
        )
    has_own_order = value_type.order is not None or value_type.options.get("levels")
    if not has_own_order and isinstance(labels[0], str):
        labels.sort(key=str.casefold)  # as R does, so that "Yes" follows "no"
    if all(isinstance(label, float) and label.is_integer() for label in labels):
        labels = [int(label) for label in labels]
    if len(labels) == 1:
        raise InputError(
            f"the response {name} has only one class, {labels[0]!r}, in the complete rows"
        )
    if len(labels) > 2 and loss.response == "binary":
        commonest = [f"{label!r} in {n:,} rows" for label, n in value_type.counts.most_common(4)]
        if len(labels) > 4:
            commonest.append("...")
        raise InputError(
            f"the {loss.name} model needs two classes, but {name} has {len(labels):,}"
            f" ({', '.join(commonest)}). Choose another model, or make two by a comparison"
            " inside I(). Proportions need the numbers of trials, as freq_weight"
        )
    if len(labels) > MAX_CLASSES:
        raise InputError(f"{name} has {len(labels):,} classes, and the limit is {MAX_CLASSES}")
    return labels


def _is_number(text: str) -> bool:
    return re.match(NUMBER, text.strip()) is not None


def _word_among_numbers(levels: Levels) -> str | None:
    """In a text column that holds mostly numbers, the first value that is not one."""
    if not all(isinstance(level, str) for level in levels.counts):
        return None
    if not mostly_numbers(levels.counts):
        return None
    return next((level for level in levels.counts if not _is_number(level)), None)


def _refuse_stray_words(
    source: Source, expression: Expression, value_type: ValueType, max_labels: float
) -> None:
    """Refuse a column of numbers that a typing error has turned into text, and say where that is.

    A column passes as a true category, such as 1, 2 and "3+", if it has few labels, no more than
    `max_labels`, and these recur.
    """
    if expression.code or not isinstance(value_type, Levels) or value_type.order is not None:
        return
    word = _word_among_numbers(value_type)
    if word is None:
        return
    counts = value_type.counts
    if len(counts) <= min(max_labels, counts.total() / 2) and few_labels(counts):
        return
    name = expression.name

    def search(key: Key, chunk: pa.Table) -> tuple[int, int]:
        return len(chunk), pc.index(chunk[name].cast(pa.string()), word).as_py()

    start = 0
    for length, position in source.map(search, [name]):
        if position >= 0:
            raise stray_word(name, word, source.place(start + position))
        start += length
