"""From cells of text to numbers, booleans, times and categories.

A `Notation` parses the numbers of one file. A `ColumnReader` decides what one column holds. Here a
*word* is a cell that is neither a number nor missing, and a *code* is a cell such as 007 that looks
like a number but would lose something as one.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mvrs_sim.errors import InputError
from mvrs_sim.io.column_types import CODED_TEXT
from mvrs_sim.io.source import MAX_LEVELS, Use, too_many_levels

MISSING = ("", "NA", "na", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan",
           "-nan", "NAN", "NULL", "null", "Null", "\\N", "?", ".")  # fmt: skip
# These are missing only in a column of numbers. Among words they may well be categories.
MISSING_NUMBER = ("None", "none", "NONE", "missing", "nil", "-", "--", "–", "—", "..")

NUMBER = r"(?i)^-?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
# Also what a spreadsheet makes of a number: 1,234.5 or 12 % or ($3).
_SPACE = " \u00a0\u202f"
LOOKS_NUMERIC = re.compile(
    rf"[-+−(]?[$€£¥]?[-−{_SPACE}]?[.,]?\d[\d.,'’{_SPACE}]*([eE][+-]?\d+)?[%$€£¥]?[-)]?"
)
# So many different words tell what kind of column they are from.
ENOUGH_WORDS = 2000
# So many different numbers may be labels, as school grades are.
FEW_NUMBERS = 20
OTHER_MARK = {".": ",", ",": "."}
# Only this order of year, month and day can be read without a guess.
ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d(?:[ T][\d:.]+(?P<zone>Z|[+-]\d\d(?::?\d\d)?)?)?")
LOOKS_LIKE_TIME = re.compile(
    r"(\d{1,4}[-/](\d\d?|[A-Za-z]{3})[-/]\d{1,4}|\d\d?\.\d\d?\.\d{2,4}|\d\d? [A-Za-z]+ \d{4}"
    r"|\d\d?:\d\d|-?\d+ days?)([ T:,].*)?"
)


def _grouped(separators: str, decimal: str) -> str:
    """A pattern for a number whose thousands are divided by any of these separators."""
    return rf"^[-+−]?[1-9]\d{{0,2}}([{separators}]\d{{3}})+([{decimal}]\d+)?$"


def is_word(cell: str) -> bool:
    """Whether a cell is neither missing nor written like a number."""
    return not (cell in MISSING or cell in MISSING_NUMBER or LOOKS_NUMERIC.fullmatch(cell))


def mostly_numbers(counts: Mapping[str, int]) -> bool:
    """Whether these are a numeric column's values, going by cells or by distinct values."""
    numeric = filter(LOOKS_NUMERIC.fullmatch, counts)
    numbers = [counts[cell] for cell in numeric if not LOOKS_LIKE_TIME.fullmatch(cell)]
    words = [count for cell, count in counts.items() if is_word(cell)]
    return bool(numbers) and (sum(numbers) >= sum(words) or len(numbers) > len(words))


def few_labels(labels: Iterable[str]) -> bool:
    """Whether so few of these values are numbers that they may all be labels, as in K, 1, 2, 3."""
    return sum(1 for _ in filter(LOOKS_NUMERIC.fullmatch, labels)) <= FEW_NUMBERS


def stray_word(name: str, word: str, place: str) -> InputError:
    """The error for a word in a column of numbers."""
    return InputError(
        f"column {name!r} holds numbers, but {place} has {word!r}. Correct it or mark it missing"
        f" (in a text file, by the option na); if these are categories, write C({quoted(name)})"
    )


def quoted(name: str) -> str:
    """Write a column's name as a formula must."""
    return name if name.isidentifier() else f"`{name}`"


@dataclass(frozen=True)
class Notation:
    """How a file writes numbers and missing values.

    `decimal` is None when the file gives no clue. `grouped` says that the other mark is known to
    separate thousands. `na` replaces the usual spellings of a missing value.
    """

    decimal: str | None = "."
    grouped: bool = False
    na: Sequence[str] | None = None

    @classmethod
    def inferred_from(cls, cells: Iterable[str], na: Sequence[str] | None) -> "Notation | None":
        """Find the decimal mark from cells that can be read in only one way: not from 1,234."""
        votes: Counter[str] = Counter()
        grouped = set()
        for cell in cells:
            for mark, other in OTHER_MARK.items():
                if re.match(_grouped(other, mark), cell) and len(re.findall("[.,]", cell)) > 1:
                    votes[mark] += 1
                    grouped.add(mark)
                elif re.fullmatch(rf"[-+−]?[\d'’{_SPACE}]*[{mark}]\d+([eE][+-]?\d+)?", cell):
                    votes[mark] += not re.match(_grouped(mark, other), cell)
        mark = max(OTHER_MARK, key=votes.__getitem__)
        return cls(mark, mark in grouped, na) if votes[mark] else None

    @property
    def missing(self) -> Sequence[str]:
        """The cells that count as missing in any column."""
        return MISSING if self.na is None else ["", *self.na]

    def words(self, cells: pa.Array) -> pa.Array:
        """The cells trimmed, with nulls for those that are missing."""
        return null_where_in(pc.utf8_trim_whitespace(cells), self.missing)

    def numbers(self, cells: pa.Array) -> tuple[pa.Array, int | None]:
        """Parse cells. Also give the position of the first that is neither a number nor missing."""
        # Each attempt copes with more than the one before, and is slower.
        if self.decimal == "." and self.na is None:
            plain = _cast(cells)
            if plain is not None:
                return plain, None
        cells = null_where_in(self.words(cells), MISSING_NUMBER if self.na is None else [])
        if (numbers := _cast(self._with_points(cells))) is not None:
            return numbers, None
        cells = self._with_points(self._without_grouping(cells))
        cells = pc.replace_substring_regex(pc.replace_substring(cells, "−", "-"), r"^\+", "")
        valid = pc.match_substring_regex(cells, NUMBER)
        first = pc.index(valid, False).as_py()
        numbers = pc.if_else(valid, cells, None).cast(pa.float64())
        return numbers, (first if first >= 0 else None)

    def _with_points(self, cells: pa.Array) -> pa.Array:
        """Write the file's decimal mark as a point."""
        if self.decimal == ".":
            return cells
        cells = pc.replace_substring(cells, ".", "?")  # here a point is no part of a number
        return pc.replace_substring(cells, ",", ".") if self.decimal else cells

    def _without_grouping(self, cells: pa.Array) -> pa.Array:
        """Remove the separators of thousands."""
        decimal = self.decimal or "."
        separators = "'’" + _SPACE + (OTHER_MARK[decimal] if self.grouped else "")
        is_grouped = pc.match_substring_regex(cells, _grouped(separators, decimal))
        return pc.if_else(
            is_grouped, pc.replace_substring_regex(cells, f"[{separators}]", ""), cells
        )


def null_where_in(cells: pa.Array, spellings: Sequence[str]) -> pa.Array:
    """The cells, with nulls in the place of any of these spellings."""
    return pc.if_else(pc.is_in(cells, pa.array(spellings, pa.string())), None, cells)


def _cast(cells: pa.Array, type_: pa.DataType = pa.float64()) -> pa.Array | None:  # noqa: B008
    """The cells as this type, or None if any cannot be."""
    with suppress(pa.ArrowInvalid):
        # Arrow goes on to the end of an array after a failure, slowly, so try a few cells first.
        cells[:64].cast(type_)
        return cells.cast(type_)
    return None


def _time_type(words: pa.Array) -> pa.DataType | None:
    """The type that pandas would give these words, if all are ISO 8601 times in one zone."""
    if (first := ISO_TIME.fullmatch(words[0].as_py())) is None:
        return None
    zone = first["zone"]
    if zone and not pc.all(pc.ends_with(words, zone)).as_py():
        return None  # in any one zone, some of the hours would change
    if zone:
        zone = "UTC" if zone == "Z" else f"{zone[:3]}:{zone[3:].lstrip(':') or '00'}"
    candidates = (pa.timestamp(unit, zone) for unit in (pd.to_datetime(["2000-01-01"]).unit, "ns"))
    return next((type_ for type_ in candidates if _cast(words, type_) is not None), None)


class LabelsFoundLate(Exception):
    """A column that was read as numbers may hold labels, so its text must be parsed again."""

    def __init__(self, reader: "ColumnReader") -> None:
        self.reader = reader


class ColumnReader:
    """Settles one column's type as its chunks go by, so that the file is parsed only once.

    `convert` makes what it can of each chunk. When all have been seen, `finish` brings any of
    them to the column's final type.
    """

    def __init__(self, name: str, use: Use, notation: Notation) -> None:
        self.name = name
        self.use = use
        self.notation = notation
        self.may_be_codes = use in ("category", "compared", "spelling")
        self.may_be_times = use in ("category", "compared", "argument")
        # What the chunks so far have shown:
        self.has_numbers = False  # some chunk was converted to numbers, and its text is gone
        self.all_integers = True
        self.has_leading_zeros = False
        self.may_be_labels = False
        self.time_type: pa.DataType | None = None
        self.vocabulary: Counter[str] = Counter()  # of the chunks that were kept as text
        # Set at the first cell that is no number, and raised if most cells prove to be numbers.
        self.not_numeric: InputError | None = None

    def convert(self, cells: pa.Array, lines: pa.Array) -> pa.Array:
        """One chunk's cells as numbers if they may be, or else as text. `lines` is for errors."""
        if self.use == "text":
            return self.notation.words(cells)
        if self.not_numeric is None:
            numbers, stray = self.notation.numbers(cells)
            if self.all_integers and not _all_whole(numbers):
                integers = self._integers(cells)
                self.all_integers = integers is not None
                if integers is not None:
                    numbers = integers
            if stray is not None:
                cell = cells[stray].as_py().strip()
                self.not_numeric = self._not_a_number(cell, lines[stray])
                self.may_be_labels = self.use == "term" and is_word(cell)
                if self.has_numbers:
                    raise LabelsFoundLate(self) if self.may_be_labels else self.not_numeric
            elif not self.may_be_codes and numbers.null_count < len(numbers):
                self.has_numbers = True
                return numbers
        coded = self.notation.words(cells).dictionary_encode()
        self._learn_from(coded)
        return coded

    def _learn_from(self, coded: pa.DictionaryArray) -> None:
        """Note what a chunk that is kept as text says about the column's type."""
        words = coded.dictionary
        if len(words) > MAX_LEVELS and self.use in ("category", "term"):
            raise too_many_levels(self.name)  # now, to spare the rest of the file
        if self.may_be_times and len(words):
            found = _time_type(words)
            self.may_be_times = found is not None and self.time_type in (None, found)
            self.time_type = found if self.may_be_times else None
        if self.may_be_codes and not self.has_leading_zeros:
            self.has_leading_zeros = pc.any(
                pc.match_substring_regex(words, r"^0\d"), min_count=0
            ).as_py()
        # Any two codes may be the same number, so all of those are kept.
        if len(self.vocabulary) <= (ENOUGH_WORDS if self.not_numeric else MAX_LEVELS):
            counts = np.bincount(coded.indices.drop_null(), minlength=len(words))
            self.vocabulary.update(dict(zip(words.to_pylist(), counts.tolist(), strict=True)))
            are_labels = self.may_be_codes or (self.may_be_labels and few_labels(self.vocabulary))
            if self.not_numeric and not are_labels and mostly_numbers(self.vocabulary):
                raise self.not_numeric

    @cached_property
    def holds_codes(self) -> bool:
        """Whether these cells would lose something as numbers, as 007 or 2.1 and 2.10 do."""
        if not self.may_be_codes or self.not_numeric:
            return False
        words = pa.array(list(self.vocabulary), pa.string())
        numbers = self.notation.numbers(words)[0].drop_null()
        return self.has_leading_zeros or len(numbers.unique()) < len(numbers)

    @property
    def notes(self) -> list[str]:
        """What the user might not expect, once all chunks have been seen."""
        if self.holds_codes:
            note = f"Column {self.name!r} is kept as it is written, so 1, 01 and 1.0 would differ."
            if self.use == "category":
                note += f" To read it as numbers, write C(I({quoted(self.name)}))."
            return [note]
        times = self.vocabulary and all(map(LOOKS_LIKE_TIME.fullmatch, self.vocabulary))
        if times and self.use == "term":
            return [
                f"Column {self.name!r} holds dates or times as text, and each became a category."
                f" If that is meant, write C({quoted(self.name)}); if not, derive a number from it."
            ]
        return []

    def finish(self, values: pa.Array) -> pa.Array:
        """Give a chunk from `convert` the type that the whole column proved to have."""
        if not isinstance(values, pa.DictionaryArray):
            return self._typed(values)
        distinct = self._typed(values.dictionary)
        if distinct.type == pa.string() and self.use in ("category", "term"):
            return values.cast(CODED_TEXT)
        return distinct.take(values.indices)

    def _typed(self, values: pa.Array) -> pa.Array:
        """Values from `convert`, as the column's final numbers, times, booleans or text."""
        if self.use == "text" or self.holds_codes:
            return values
        if self.not_numeric is None:
            if values.type == pa.string():
                integers = self._integers(values) if self.all_integers else None
                values = self.notation.numbers(values)[0] if integers is None else integers
            return (
                values.cast(pa.int64())
                if self.all_integers
                else values.cast(pa.float64(), safe=False)
            )
        if self.time_type is not None:
            return values.cast(self.time_type)
        if all(word.lower() in ("true", "false") for word in self.vocabulary):
            return pc.equal(pc.utf8_lower(values), "true")
        return values

    def _integers(self, cells: pa.Array) -> pa.Array | None:
        """The cells as integers, if all are. Past 2⁵³, a float would lose the last digits."""
        return _cast(self.notation.words(cells), pa.int64())

    def _not_a_number(self, cell: str, line: pa.Scalar) -> InputError:
        """The error for this cell, should the column prove to be one of numbers."""
        if re.fullmatch(r"[-+]?[\d.,]*\d[.,]\d+", cell):
            return InputError(
                f"column {self.name!r} has {cell!r} on line {line}, and it is not clear which mark"
                " is the decimal one. Set the option decimal to ',' or '.'; if these are"
                f" categories, write C({quoted(self.name)})"
            )
        return stray_word(self.name, cell, f"line {line}")


def _all_whole(numbers: pa.Array) -> bool:
    """Whether these floats are all integers, and small enough to be exact."""
    exact = pc.and_(pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(numbers), 2.0**53))
    return pc.all(exact, min_count=0).as_py()
