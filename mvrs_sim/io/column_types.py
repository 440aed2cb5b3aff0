"""What a column means, whichever container held it and however wide its type.

Every reader's columns go through `with_plain_type`, after which they are numbers, booleans, text,
times, durations or categories, or else of a type that only a formula's own Python can make use of.
`conformed` then gives new rows the types that a model was fitted on.
"""

import json
import re
import sys
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from mvrs_sim.errors import InputError, unknown_name

Column: TypeAlias = pa.ChunkedArray | pa.Array

# Text that is held as codes only to be small and quick. Any other dictionary is the user's
# categories, in the user's order. pandas never has unsigned codes, so the two cannot be confused.
CODED_TEXT = pa.dictionary(pa.uint32(), pa.string())
_BYTES = (pa.binary(), pa.large_binary(), pa.binary_view())


def as_plain_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Text in the place of our own codes for it, which pandas would take for categories."""
    return column.cast(pa.string()) if column.type == CODED_TEXT else column


def with_plain_type(name: str, column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Convert Arrow's rarer types to numbers, booleans or text. Other columns are not copied."""
    type_ = column.type
    if type_ == pa.float16() and column.null_count:  # older Arrow cannot find NaN among these
        return pa.chunked_array([column.to_numpy()])
    if types.is_primitive(type_) and not types.is_interval(type_):
        return column
    if types.is_union(type_) or types.is_interval(type_):
        raise InputError(f"column {name!r} is of type {type_}, which cannot be used. Convert it")
    if types.is_decimal(type_):
        return _from_decimals(column)
    if types.is_run_end_encoded(type_):
        return with_plain_type(name, pc.run_end_decode(column))
    if types.is_dictionary(type_):
        chunks = [_with_plain_levels(name, chunk) for chunk in column.chunks]
        return pa.chunked_array(chunks) if chunks else column
    if type_ == pa.bool8():
        return column.cast(pa.int8()).cast(pa.bool_())
    if type_ == pa.string_view() or type_ in _BYTES or types.is_fixed_size_binary(type_):
        with suppress(pa.ArrowInvalid):  # bytes that are not text can still be labels
            return column.cast(pa.large_string())
        return column.cast(pa.large_binary())
    return column


def _from_decimals(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Decimals as integers or the nearest floats. Arrow casts 0.35 to 0.35000000000000003."""
    if column.type.scale <= 0:
        with suppress(pa.ArrowInvalid):
            return column.cast(pa.int64())
    # A type with many places, such as Spark's 18, seldom has values that use them.
    places = min(max(column.type.scale, 0), 6)
    is_short = (
        column.type.scale == places and column.type.precision <= 15 and column.type.bit_width == 128
    )
    with suppress(pa.ArrowInvalid):
        short = column
        if not is_short:
            column[:64].cast(pa.decimal128(15, places))  # a cast is slow to fail
            short = column.cast(pa.decimal128(15, places))
        return pa.chunked_array([_short_decimals(chunk) for chunk in short.chunks], pa.float64())
    return column.cast(pa.string()).cast(pa.float64())


def _short_decimals(decimals: pa.Array) -> pa.Array:
    """Convert decimals of at most 15 digits, by dividing their stored integers by a power of ten.

    Both are exact as floats, so only the quotient is rounded.
    """
    words = np.frombuffer(decimals.buffers()[1], np.int64)  # two for each decimal
    low_words = words[1::2] if sys.byteorder == "big" else words[::2]
    values = low_words[decimals.offset :][: len(decimals)] / 10**decimals.type.scale
    missing = np.asarray(decimals.is_null()) if decimals.null_count else None
    return pa.array(values, mask=missing)


def _with_plain_levels(name: str, chunk: pa.DictionaryArray) -> pa.DictionaryArray:
    """A chunk of categories, with `with_plain_type` applied to its levels."""
    levels = with_plain_type(name, pa.chunked_array([chunk.dictionary])).chunks
    if not levels or levels[0].type == chunk.type.value_type:
        return chunk
    return pa.DictionaryArray.from_arrays(chunk.indices, levels[0], ordered=chunk.type.ordered)


def from_storage(column: Column, field: pa.Field, categorical: bool) -> pa.ChunkedArray:
    """Decide whether a column of an Arrow table or a Parquet file holds categories or plain values.

    An Arrow dictionary may be the user's categories, or only a compact way to store values.
    `categorical` says that pandas wrote the column as categories, which Parquet keeps only if they
    are text.
    """
    if isinstance(column, pa.Array):
        column = pa.chunked_array([column])
    column = with_plain_type(field.name, column)
    if not types.is_dictionary(column.type):
        return _as_categories(column) if categorical else column
    if categorical or _is_ordered(field):
        return _with_signed_codes(column)
    if kind(column.type) != "text":
        return column.cast(column.type.value_type)
    return column.cast(CODED_TEXT) if _written_by_polars(field) else _with_signed_codes(column)


def level_order_notes(field: pa.Field, categorical: bool) -> list[str]:
    """Notes on what `from_storage` takes for granted in a column that is used as categories."""
    if not types.is_dictionary(field.type):
        note = (
            f"Column {field.name!r} was saved as a pandas categorical, but without the order of its"
            " levels. They are sorted."
        )
        return [note] if categorical else []
    if categorical or _is_ordered(field) or _written_by_polars(field) or kind(field.type) != "text":
        return []
    return [
        f"The levels of {field.name!r} are in the order of its Arrow dictionary, which may be only"
        " that in which they first occur. To choose the order, give it to C() as levels."
    ]


def pandas_categoricals(schema: pa.Schema) -> set[str]:
    """The columns that pandas wrote from categoricals, according to its metadata."""
    columns = _pandas_columns(schema)
    return {name for name in columns if columns[name]["pandas_type"] == "categorical"}


def pandas_attrs(schema: pa.Schema) -> dict[Any, Any]:
    """The `attrs` of the frame that pandas wrote. Newer versions keep them with its types."""
    with suppress(ValueError, TypeError):
        if stored := (schema.metadata or {}).get(b"PANDAS_ATTRS"):
            return dict(json.loads(stored))
        return dict((schema.pandas_metadata or {}).get("attributes", {}))
    return {}


def pandas_type(schema: pa.Schema, name: str) -> pa.DataType | None:
    """The type that pandas wrote a column from, if its values as text would not show it."""
    original = _pandas_columns(schema).get(name)
    if original is None:
        return None
    if original["pandas_type"] == "unicode" or original["numpy_type"] in ("str", "string"):
        return pa.string()
    if time := re.match(r"(datetime|timedelta)64\[(\w+)", original["numpy_type"]):
        if time[1] == "timedelta":
            return pa.duration(time[2])
        return pa.timestamp(time[2], (original["metadata"] or {}).get("timezone"))
    if original["pandas_type"].startswith("float"):
        return pa.type_for_alias(original["pandas_type"])
    return None


def _pandas_columns(schema: pa.Schema) -> dict[str, dict[str, Any]]:
    """What pandas recorded about each column when it wrote the table."""
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return {str(column.get("field_name", column["name"])): column for column in columns}


def _is_ordered(field: pa.Field) -> bool:
    """Whether the levels have an order that the user chose, as those of a Polars Enum do."""
    return field.type.ordered or any(key.startswith(b"_PL_ENUM") for key in field.metadata or {})


def _written_by_polars(field: pa.Field) -> bool:
    """Whether Polars wrote the column, in which case its dictionary's order means nothing."""
    return any(key.startswith(b"_PL_") for key in field.metadata or {})


def _with_signed_codes(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Mark a dictionary as the user's categories. Unsigned codes would mean `CODED_TEXT`."""
    if types.is_signed_integer(column.type.index_type):
        return column
    return column.cast(pa.dictionary(pa.int32(), column.type.value_type, column.type.ordered))


def _as_categories(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Make categories of a plain column, with its values in sorted order as the levels."""
    if types.is_nested(column.type) or column.type == pa.null():
        return column
    levels = column.unique().drop_null().sort()
    codes = pc.index_in(column, levels).combine_chunks()
    return pa.chunked_array([pa.DictionaryArray.from_arrays(codes, levels)])


def prototype(column: pa.ChunkedArray) -> pa.Array:
    """An empty array that records a column's type and any categories."""
    if column.type == CODED_TEXT:
        return pa.nulls(0, pa.string())
    empty = pa.nulls(0, column.type)
    if not types.is_dictionary(column.type):
        return empty
    categories = column.slice(0, 1).combine_chunks().dictionary
    return pa.DictionaryArray.from_arrays(empty.indices, categories, ordered=column.type.ordered)


def kind(type_: pa.DataType) -> str:
    """What a type holds, in words for a message. Types of one kind can be cast to each other."""
    if types.is_dictionary(type_):
        return kind(type_.value_type)
    if types.is_integer(type_) or types.is_floating(type_) or types.is_boolean(type_):
        return "numbers"
    if type_ in (pa.string(), pa.large_string(), pa.string_view()):
        return "text"
    if types.is_timestamp(type_) or types.is_date(type_):
        return "times in a zone" if getattr(type_, "tz", None) else "times"
    return "durations" if types.is_duration(type_) else f"values of type {type_}"


def has_values(column: pa.ChunkedArray) -> bool:
    """Whether any cell is filled. If none is, the type means nothing: pandas makes it float."""
    column = column.cast(pa.float32()) if column.type == pa.float16() else column
    return not pc.all(pc.is_null(column, nan_is_null=True), min_count=0).as_py()


def conformed(name: str, column: pa.ChunkedArray, like: pa.Array, used_as_text: bool) -> Column:
    """Give a column of new rows the type that it had in the fit, of which `like` is the prototype.

    The type can change what a term computes. `grade >= "mid"` depends on a category's order, and
    `time.astype("int64")` on a unit of time. `used_as_text` says that a term works on the values as
    text, and so would tell 4 from 4.0.
    """
    if not has_values(column):
        return pa.nulls(len(column), like.type)
    if types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    was, now = kind(like.type), kind(column.type)
    if was != now and not (was.startswith("times") and now == "text"):
        raise InputError(f"{name} held {was} when the model was fitted, and now holds {now}")
    try:
        if types.is_dictionary(like.type):
            return _with_categories(name, column.cast(like.type.value_type), like)
        if types.is_integer(like.type):
            return _as_integers(column, used_as_text)
        if types.is_date(like.type):  # in pandas a date is a time, so the hours need not be lost
            return column.cast(pa.timestamp("ms"), safe=now == "text")
        return column if like.type == pa.bool_() else column.cast(like.type, safe=now == "text")
    except pa.ArrowException as error:
        raise InputError(f"{name} is not as it was when the model was fitted: {error}") from None


def _as_integers(column: pa.ChunkedArray, required: bool) -> Column:
    """Undo pandas' change of integers to floats, which one missing value brings about.

    Unless integers are `required`, a column with fractions is left as it is.
    """
    if not types.is_floating(column.type):
        return column
    try:
        return pc.if_else(pc.is_nan(column), None, column).cast(pa.int64())
    except pa.ArrowInvalid:
        if required:
            raise
        return column


def _with_categories(name: str, values: pa.ChunkedArray, like: pa.DictionaryArray) -> Column:
    """Code new values by the fitted categories, which are those of `like`."""
    codes = pc.index_in(values, like.dictionary).combine_chunks()
    new = values.filter(pc.and_not(pc.is_null(codes), pc.is_null(values, nan_is_null=True)))
    if not len(new):
        return pa.DictionaryArray.from_arrays(codes, like.dictionary, ordered=like.type.ordered)
    if like.type.ordered:
        raise unknown_name(f"level of {name}", new[0].as_py(), map(str, like.dictionary))
    return values  # a new level can still be compared, but has no code
