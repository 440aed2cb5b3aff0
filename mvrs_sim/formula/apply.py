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
from mvrs_sim.formula.response import censored_code, classes_of
from mvrs_sim.formula.row_index import RowIndex
from mvrs_sim.formula.rows import Encoder, FormulaRows
from mvrs_sim.formula.scan import NO_TIME_AT_RISK, NO_WEIGHT, Scan, scan_table
from mvrs_sim.formula.stateful import learn_states
from mvrs_sim.io.csv.reader import DelimitedSource
from mvrs_sim.io.csv.values import NUMBER, few_labels, mostly_numbers, quoted, stray_word
from mvrs_sim.io.source import Key, Source, Use
from mvrs_sim.machine import available
from mvrs_sim.models import Loss
from mvrs_sim.models.families import family_of
from mvrs_sim.models.family import Family
from mvrs_sim.models.general import Model
from mvrs_sim.models.rows import ArrayRows


def apply_formula(
    source: Source,
    text: str,
    model: str | Loss | Model,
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
    family = family_of(model)
    try:
        formula = parse_formula(
            text,
            source.names,
            family,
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
    scan = scan_table(source, formula, family, seed)

    classes = _checked_classes(source, formula, family, scan)
    censored = censored_code(formula.event.name, scan.event_codes) if formula.event else 0
    index = RowIndex(scan.chunks)
    design = plan_design(
        formula,
        scan.value_types,
        index.n_complete,
        n_predictors=len(classes) - 1 if classes else 1,
        dense=not family.has_linear_predictor,
    )
    unfitted = _unfitted_levels(formula, scan)
    encoder = Encoder(formula, design, classes, scan.prototypes, unfitted, censored)

    notes = [*source.notes, *_dropped_notes(source, formula, scan, index)]
    if formula.event and censored:
        notes.append(f"{formula.event.name} is read as 1 for a censored time and 2 for an event.")
    elif formula.event and scan.event_codes == {1}:
        notes.append(f"{formula.event.name} is 1 in every row, which is read as an event.")
    for expression, levels in _categories(formula, scan):
        notes += _level_notes(expression, levels)
    if formula.failures and "cbind(" not in text.partition("~")[0]:
        notes.append("The two columns before the ~ are successes and failures. For a sum, use I().")
    return FormulaRows(source, encoder, index, scan), notes


def load_whole(rows: FormulaRows, needed_by: str, copies: int = 1) -> ArrayRows:
    """Build the whole design in memory, if there is room for so many `copies` of it."""
    needed = copies * rows.nbytes
    free = available()
    if needed > free:
        raise InputError(
            f"{needed_by} holds the design in memory, and this one needs {needed / 1e9:,.1f} GB"
            f" where {free / 1e9:,.1f} GB are free. Use fewer rows or fewer columns"
        )
    return rows.load()


def _checked_classes(
    source: Source, formula: Formula, family: Family, scan: Scan
) -> list[Any] | None:
    """Refuse text where numbers belong. Give the response's classes, if it is a category."""
    classes = None
    for expression, levels in _categories(formula, scan):
        is_response = any(expression is response for response in formula.responses)
        max_labels = 2 if is_response and family.loss.response != "classes" else math.inf
        _refuse_stray_words(source, expression, levels, max_labels)
        if expression is formula.event:
            labels = ordered_levels(expression.name, levels)
            raise InputError(
                f"the event {expression.name} is text or a category ({listed(labels)}). Say which"
                f" is the event, as in Surv(time, {quoted(expression.name)} == {labels[-1]!r})"
            )
        if is_response and formula.event:
            raise InputError(
                f"the time {expression.name} must be a number, but holds"
                f" {listed(list(levels.counts))}. From dates, write (end - begin).dt.days"
            )
        if is_response and not formula.failures:
            classes = classes_of(expression.name, levels, family)
    return classes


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
    never_at_risk = missing.pop(NO_TIME_AT_RISK, 0)
    if never_at_risk:
        yield f"Dropped {never_at_risk:,} of {total:,} rows whose stop is not after their start."
    incomplete = index.n_dropped - weightless - never_at_risk
    if incomplete:
        counts = ", ".join(f"{name} ({count:,})" for name, count in missing.most_common(10))
        yield f"Dropped {incomplete:,} of {total:,} rows for missing values: {counts}."
        in_a_category = any(missing.keys() & e.columns for e, _ in _categories(formula, scan))
        if in_a_category and isinstance(source, DelimitedSource):
            yield "A category written as NA or NULL counts as missing, unless the option na is set."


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
    source: Source, expression: Expression, levels: Levels, max_labels: float
) -> None:
    """Refuse a column of numbers that a typing error has turned into text, and say where that is.

    A column passes as a true category, such as 1, 2 and "3+", if it has few labels, no more than
    `max_labels`, and these recur.
    """
    if expression.code or levels.order is not None:
        return
    word = _word_among_numbers(levels)
    if word is None:
        return
    counts = levels.counts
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
