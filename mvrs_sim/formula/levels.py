"""Categories: their values as codes, which levels occur, and when two labels are one level.

Each chunk codes a category in its own way, as `Labels`. The first pass adds up the chunks' counts
into `Levels`, which fixes the levels and their order for the whole table. After that,
`level_positions` translates any chunk's codes into positions among those levels.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.io.column_types import CODED_TEXT, Column
from mvrs_sim.io.csv.values import NUMBER
from mvrs_sim.io.frames import to_arrow
from mvrs_sim.models.kernels.compiling import read_only
from mvrs_sim.models.kernels.levels import count
from mvrs_sim.models.kernels.strings import number_strings

# Whole numbers that lie this close together are coded by subtraction, with no hashing.
SHORT_RANGE = 256
_OFFSET_TYPES = {pa.string(): np.int32, pa.large_string(): np.int64}


@dataclass(frozen=True)
class Labels:
    """A categorical column: `codes` index `values`, some of which may not occur, and -1 is missing.

    `ordered` says that the order of `values` is the user's. `options` are those given to C().
    """

    codes: np.ndarray
    values: list[Any]
    ordered: bool
    options: dict[str, Any]

    def missing(self) -> np.ndarray:
        return self.codes < 0

    def without(self, levels: Collection[Any]) -> "Labels":
        """Make the rows at these levels missing."""
        gone = np.array([*(value in levels for value in self.values), True])
        return replace(self, codes=np.where(gone[self.codes], -1, self.codes))

    def counts(self) -> np.ndarray:
        """How often each value occurs, where none is missing."""
        return count(read_only(self.codes, np.int32), len(self.values)).sum(axis=0)


@dataclass
class Levels:
    """How often each level occurs, the order the user gave them if any, and C()'s options."""

    counts: Counter
    order: list[Any] | None
    options: dict[str, Any]


def as_labels(values: Column, options: dict[str, Any]) -> Labels:
    """Code a column as categories. `options` are those given to C()."""
    if pa.types.is_nested(values.type):
        raise InputError(f"values of type {values.type} cannot be categories")
    coded = _code_small_integers(values) or _code_short_text(values)
    if coded:
        return Labels(*coded, False, options)
    ordered = pa.types.is_dictionary(values.type) and values.type != CODED_TEXT
    if isinstance(values.type, pa.BaseExtensionType):  # such as pandas' periods
        values = to_arrow(values.to_pandas().astype("string"))
    if values.type == pa.float16():
        values = values.cast(pa.float32())
    if pa.types.is_floating(values.type):  # so that -0.0 is the level 0.0
        values = pc.add(values, pa.scalar(0, values.type))
    encoded = values.dictionary_encode()
    if isinstance(encoded, pa.ChunkedArray):
        encoded = encoded.combine_chunks()
    levels = encoded.dictionary
    if levels.type == pa.float32():  # 0.35, as it is printed, and not 0.3499999940395355
        levels = levels.cast(pa.string()).cast(pa.float64())
    indices = encoded.indices.cast(pa.int32())
    if indices.null_count:
        indices = indices.fill_null(-1)
    codes = indices.to_numpy()
    is_missing = levels.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
    if is_missing.any():
        codes = np.where(is_missing[codes], -1, codes)
    return Labels(codes, levels.to_pylist(), ordered, options)


def _code_small_integers(values: Column) -> tuple[np.ndarray, list[Any]] | None:
    """A quick way to code booleans and whole numbers in a short range. None if it does not apply.

    It gives the codes and the values that they stand for.
    """
    if values.null_count or not len(values):
        return None
    if values.type == pa.bool_():
        return values.to_numpy(zero_copy_only=False).view(np.int8), [False, True]
    if not (pa.types.is_signed_integer(values.type) or values.type == pa.float64()):
        return None
    numbers = values.to_numpy()
    lowest = numbers.min().item()
    highest = numbers.max().item()
    if not -(2**30) < lowest <= highest < min(lowest + SHORT_RANGE, 2**30):
        return None
    whole = numbers.astype(np.int32)
    if isinstance(lowest, float) and not np.array_equal(whole, numbers):
        return None
    whole -= int(lowest)
    return whole, list(map(type(lowest), range(int(lowest), int(highest) + 1)))


def _code_short_text(values: Column) -> tuple[np.ndarray, list[Any]] | None:
    """Code a long column of short strings by a compiled loop, or give None if it cannot."""
    if values.null_count or len(values) < 10_000 or values.type not in _OFFSET_TYPES:
        return None
    if isinstance(values, pa.ChunkedArray):
        values = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    _, offsets, data = values.buffers()
    all_bounds = np.frombuffer(offsets, _OFFSET_TYPES[values.type])
    bounds = all_bounds[values.offset : values.offset + len(values) + 1]
    numbered = number_strings(np.frombuffer(data or b"", np.uint8), bounds)
    if not numbered:
        return None
    codes, example_rows = numbered
    return codes, values.take(example_rows).to_pylist()


def count_levels(labels: Labels) -> Levels:
    counts = labels.counts().tolist()
    occurring = Counter({value: n for value, n in zip(labels.values, counts, strict=True) if n})
    return Levels(occurring, labels.values if labels.ordered else None, labels.options)


def ordered_levels(name: str, levels: Levels) -> list[Any]:
    """The levels that occur: in the order given to C() or held by the column, or else sorted.

    Spellings that differ only in Unicode normal form are one level.
    """
    occurring: dict[Any, Any] = {}
    for level in levels.counts:
        form = normalised(level)
        occurring[form] = form if form in occurring else level
    order = levels.options.get("levels") or levels.order
    if order is None:
        try:
            return [occurring[level] for level in sorted(occurring)]
        except TypeError:
            raise InputError(f"{name} has both numbers and text among its levels") from None
    in_order = {normalised(level): level for level in order}
    unlisted = occurring.keys() - in_order.keys()
    if unlisted:
        raise unknown_name(f"level of {name}", min(unlisted), map(str, order))
    return [level for form, level in in_order.items() if form in occurring]


def absent_levels(values: Collection[Any], levels: Levels) -> frozenset[Any]:
    """Those of the values that are not among the levels."""
    if not values:
        return frozenset()
    occurring = set(map(normalised, levels.counts))
    return frozenset(value for value in values if normalised(value) not in occurring)


def level_positions(name: str, labels: Labels, levels: Sequence[Any]) -> np.ndarray:
    """For each code that occurs in `labels`, its position in `levels`."""
    if labels.codes.min(initial=0) < 0:  # the kernels check no bounds
        raise InputError(f"{name} has gaps that it did not have when the table was first read")
    known = dict(zip(levels, range(len(levels)), strict=True))
    positions = np.array([known.get(value, -1) for value in labels.values], np.int32)
    if positions.min() >= 0:
        return positions
    # A category often lists values that do not occur, and those need no position.
    unknown = np.flatnonzero((positions < 0) & (labels.counts() > 0))
    if not len(unknown):
        return positions
    by_form = _positions_by_form(levels)
    for code in unknown:
        value = labels.values[code]
        forms = [value, *_alternative_forms(value, as_number=False)]
        positions[code] = next((by_form[form] for form in forms if form in by_form), -1)
        if positions[code] < 0:
            raise _unknown_level(name, value, levels)
    return positions


def _positions_by_form(levels: Sequence[Any]) -> dict[Any, int]:
    """The position of the level that each alternative form stands for, or −1 if two share it."""
    by_form: dict[Any, int] = {}
    for position, level in enumerate(levels):
        for form in _alternative_forms(level):
            if by_form.setdefault(form, position) != position:
                by_form[form] = -1
    return by_form


def _alternative_forms(level: Any, as_number: bool = True) -> Iterator[Any]:
    """What else a label may arrive as: pandas reads "01" as 1, and a file may hold float32."""
    yield normalised(str(level))
    if isinstance(level, float):
        with np.errstate(over="ignore"):
            yield "float32", float(np.float32(level))
    elif as_number and isinstance(level, str) and re.match(NUMBER, level):
        yield float(level)


def _unknown_level(name: str, value: Any, levels: Sequence[Any]) -> InputError:
    """The error for a label that is not among the fitted levels."""
    plain = _without_case_or_spacing(value)
    twins = [level for level in levels if _without_case_or_spacing(level) == plain]
    if twins:
        return InputError(
            f"unknown level of {name} {value!r}. It differs only in case or spacing from"
            f" {twins[0]!r}, which was fitted"
        )
    return unknown_name(f"level of {name}", value, map(str, levels))


def lookalike_notes(name: str, levels: Sequence[Any]) -> list[str]:
    """Name the levels that a reader would take for one."""
    groups = defaultdict(list)
    for level in levels:
        groups[_without_case_or_spacing(level)].append(level)
    twins = [" and ".join(map(repr, group)) for group in groups.values() if len(group) > 1]
    if not twins:
        return []
    if len(twins) > 3:
        twins = [*twins[:3], "..."]
    return [
        f"Some levels of {name} differ only in case or spacing, and were kept apart:"
        f" {'; '.join(twins)}."
    ]


def listed(labels: Sequence[Any]) -> str:
    """The first few labels, for a message."""
    shown = ", ".join(map(repr, labels[:10]))
    return f"{shown}, ..." if len(labels) > 10 else shown


def normalised(level: Any) -> Any:
    """Text in Unicode's composed form, so that the two ways to write é are equal."""
    return unicodedata.normalize("NFC", level) if isinstance(level, str) else level


def _without_case_or_spacing(level: Any) -> Any:
    if not isinstance(level, str):
        return level
    return " ".join(unicodedata.normalize("NFKC", level).casefold().split())
