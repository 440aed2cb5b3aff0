"""From a source and a formula to rows that are ready to fit."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from mvrs_sim.errors import InputError
from mvrs_sim.formula.design_matrix import plan_design
from mvrs_sim.formula.expressions import Expression
from mvrs_sim.formula.levels import Levels, absent_levels, lookalike_notes, ordered_levels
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
    """Give the complete rows, and notes on how they were read. `seed` is for their `sample`."""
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
        raise InputError(". ".join([str(error), *(n.rstrip(".") for n in source.notes)])) from None
    uses: dict[str, Use] = {} if cluster is None else {cluster: "text"}
    uses |= formula.uses
    check_columns(list(uses), source.names)
    source.prepare(uses)
    for expression in formula.expressions:
        learn_states(source, expression)
    scan = scan_table(source, formula, loss, seed)

    classes = None
    for expression, value_type in zip(formula.expressions, scan.value_types, strict=True):
        takes_two = expression is formula.response and loss.response != "classes"
        _refuse_stray_words(source, expression, value_type, 2 if takes_two else math.inf)
        if expression is formula.response and not formula.failures:
            classes = _classes(expression.name, value_type, loss)
    index = RowIndex(scan.chunks)
    predictors = len(classes) - 1 if classes else 1
    design = plan_design(formula, scan.value_types, predictors, index.n_complete)

    unfitted = [
        absent_levels(scan.dropped[i], value_type)
        if isinstance(value_type, Levels)
        else frozenset()
        for i, value_type in enumerate(scan.value_types[: len(formula.factors)])
    ]
    encoder = Encoder(formula, design, classes, scan.prototypes, unfitted)
    notes = [*source.notes, *_dropped_notes(source, formula, scan, index)]
    for expression, value_type in zip(formula.expressions, scan.value_types, strict=True):
        notes += _level_notes(expression, value_type) if isinstance(value_type, Levels) else []
    if formula.failures and "cbind(" not in text.partition("~")[0]:
        notes.append("The two columns before the ~ are successes and failures. For a sum, use I().")
    return FormulaRows(source, encoder, index, scan), notes


def _dropped_notes(source: Source, formula: Formula, scan: Scan, index: RowIndex) -> Iterator[str]:
    total, missing = index.n_complete + index.n_dropped, scan.missing.copy()
    if weightless := missing.pop(NO_WEIGHT, 0):
        causes = ["a weight of zero"] * bool(formula.weight) + ["no trials"] * bool(
            formula.failures
        )
        yield f"Dropped {weightless:,} of {total:,} rows for {' or '.join(causes)}."
    if incomplete := index.n_dropped - weightless:
        counts = ", ".join(f"{name} ({count:,})" for name, count in missing.most_common(10))
        yield f"Dropped {incomplete:,} of {total:,} rows for missing values: {counts}."
        if isinstance(source, DelimitedSource) and any(
            isinstance(value_type, Levels) and missing.keys() & expression.columns
            for expression, value_type in zip(formula.expressions, scan.value_types, strict=True)
        ):
            yield "A category spelt NA or NULL counts as missing, unless the option na is set."


def _level_notes(expression: Expression, value_type: Levels) -> Iterator[str]:
    name = expression.name
    yield from lookalike_notes(name, ordered_levels(name, value_type))
    unasked = expression.code is None and not expression.as_labels and value_type.order is None
    if unasked and all(
        isinstance(v, str) and re.match(NUMBER, v.strip()) for v in value_type.counts
    ):
        yield (
            f"{name} holds numbers as text, and was taken for categories. Write C({name}) if that"
            f" is meant, and I({name}.astype(float)) if not."
        )
    elif unasked and (word := _word_among_numbers(value_type)) is not None:
        yield (
            f"{name} has {word!r} among a few numbers, and was taken for categories. Write"
            f" C({quoted(name)}) if that is meant, and correct the value if not."
        )


def load_whole(rows: FormulaRows, user: str) -> ArrayRows:
    """Build the design in memory for a `user` that cannot do without."""
    if rows.nbytes > (free := available()):
        raise InputError(
            f"{user} holds the design in memory, and this one needs {rows.nbytes / 1e9:,.1f} GB"
            f" where {free / 1e9:,.1f} GB are free"
        )
    return rows.load()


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
    if (
        value_type.order is None
        and not value_type.options.get("levels")
        and isinstance(labels[0], str)
    ):
        labels.sort(key=str.casefold)  # as R does, so that "Yes" follows "no"
    if all(isinstance(label, float) and label.is_integer() for label in labels):
        labels = [int(label) for label in labels]
    if len(labels) == 1:
        raise InputError(
            f"the response {name} has only one class, {labels[0]!r}, in the complete rows"
        )
    if len(labels) > 2 and loss.response == "binary":
        counted = ", ".join(
            f"{label!r} in {n:,} rows" for label, n in value_type.counts.most_common(4)
        )
        raise InputError(
            f"the {loss.name} model needs two classes, but {name} has {len(labels):,} ({counted}"
            f"{', ...' * (len(labels) > 4)}). Choose another model, or make two by a comparison"
            " inside I(). Proportions need the numbers of trials, as freq_weight"
        )
    if len(labels) > MAX_CLASSES:
        raise InputError(f"{name} has {len(labels):,} classes, and the limit is {MAX_CLASSES}")
    return labels


def _word_among_numbers(value_type: Levels) -> str | None:
    if not all(isinstance(level, str) for level in value_type.counts):
        return None
    words = (level for level in value_type.counts if not re.match(NUMBER, level.strip()))
    return next(words, None) if mostly_numbers(value_type.counts) else None


def _refuse_stray_words(
    source: Source, expression: Expression, value_type: ValueType, most: float
) -> None:
    """A word among numbers is a slip, unless the labels are few, recur, and number at `most`."""
    if expression.code or not isinstance(value_type, Levels) or value_type.order is not None:
        return
    name, stray = expression.name, _word_among_numbers(value_type)
    counts = value_type.counts
    if stray is None or (len(counts) <= min(most, counts.total() / 2) and few_labels(counts)):
        return

    def search(key: Key, chunk: pa.Table) -> tuple[int, int]:
        return len(chunk), pc.index(chunk[name].cast(pa.string()), stray).as_py()

    start = 0
    for length, position in source.map(search, [name]):
        if position >= 0:
            raise stray_word(name, stray, source.place(start + position))
        start += length


def listed(labels: Sequence[Any]) -> str:
    return ", ".join(map(repr, labels[:10])) + ", ..." * (len(labels) > 10)
