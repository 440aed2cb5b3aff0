"""What a column means, whichever container held it and however wide its type.

Every reader's columns go through `with_plain_type`, after which they are numbers, booleans, text, times,
durations or categories, or else of a type that only a formula's own Python can make use of.
`conformed` then gives new rows the types that a model was fitted on.
"""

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
    """Bring a column to a plain type. One that has such a type already is not copied."""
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
    """The nearest floats. Arrow's own cast makes 0.35000000000000003 of 0.35."""
    if column.type.scale <= 0:
        with suppress(pa.ArrowInvalid):
            return column.cast(pa.int64())
    # A type with many places, such as Spark's 18, seldom has values that use them.
    places = min(max(column.type.scale, 0), 6)
    with suppress(pa.ArrowInvalid):
        short = column
        if (
            column.type.scale != places
            or column.type.precision > 15
            or column.type.bit_width != 128
        ):
            column[:64].cast(pa.decimal128(15, places))  # a cast is slow to fail
            short = column.cast(pa.decimal128(15, places))
        return pa.chunked_array([_divided(chunk) for chunk in short.chunks], pa.float64())
    return column.cast(pa.string()).cast(pa.float64())


def _divided(decimals: pa.Array) -> pa.Array:
    """15 digits are exact as a float, as is the power of ten, so only the quotient is rounded."""
    low_words = np.frombuffer(decimals.buffers()[1], np.int64)[sys.byteorder == "big" :: 2]
    values = low_words[decimals.offset :][: len(decimals)] / 10**decimals.type.scale
    return pa.array(values, mask=np.asarray(decimals.is_null()) if decimals.null_count else None)


def _with_plain_levels(name: str, chunk: pa.DictionaryArray) -> pa.DictionaryArray:
    levels = with_plain_type(name, pa.chunked_array([chunk.dictionary])).chunks
    if not levels or levels[0].type == chunk.type.value_type:
        return chunk
    return pa.DictionaryArray.from_arrays(chunk.indices, levels[0], ordered=chunk.type.ordered)


def from_storage(column: Column, field: pa.Field, categorical: bool) -> pa.ChunkedArray:
    """Settle a column of an Arrow table or a Parquet file, where a dictionary may be mere storage.

    `categorical` says that pandas wrote it as such. Parquet itself keeps only categories of text.
    """
    column = with_plain_type(
        field.name, pa.chunked_array([column]) if isinstance(column, pa.Array) else column
    )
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
    return {name for name, was in _in_pandas(schema).items() if was["pandas_type"] == "categorical"}


def pandas_type(schema: pa.Schema, name: str) -> pa.DataType | None:
    """The type that pandas wrote a column from, if the column's spelling would not show it."""
    if (was := _in_pandas(schema).get(name)) is None:
        return None
    if was["pandas_type"] == "unicode" or was["numpy_type"] in ("str", "string"):
        return pa.string()
    if time := re.match(r"(datetime|timedelta)64\[(\w+)", was["numpy_type"]):
        zone = (was["metadata"] or {}).get("timezone")
        return pa.timestamp(time[2], zone) if time[1] == "datetime" else pa.duration(time[2])
    return pa.type_for_alias(was["pandas_type"]) if was["pandas_type"].startswith("float") else None


def _in_pandas(schema: pa.Schema) -> dict[str, dict[str, Any]]:
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return {str(column.get("field_name", column["name"])): column for column in columns}


def _is_ordered(field: pa.Field) -> bool:
    return field.type.ordered or any(key.startswith(b"_PL_ENUM") for key in field.metadata or {})


def _written_by_polars(field: pa.Field) -> bool:
    return any(key.startswith(b"_PL_") for key in field.metadata or {})


def _with_signed_codes(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if types.is_signed_integer(column.type.index_type):
        return column
    return column.cast(pa.dictionary(pa.int32(), column.type.value_type, column.type.ordered))


def _as_categories(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if types.is_nested(column.type) or column.type == pa.null():
        return column
    levels = column.unique().drop_null().sort()
    codes = pc.index_in(column, levels).combine_chunks()
    return pa.chunked_array([pa.DictionaryArray.from_arrays(codes, levels)])


def prototype(column: pa.ChunkedArray) -> pa.Array:
    """No rows, but the column's type and any categories."""
    if column.type == CODED_TEXT:
        return pa.nulls(0, pa.string())
    empty = pa.nulls(0, column.type)
    if not types.is_dictionary(column.type):
        return empty
    categories = column.slice(0, 1).combine_chunks().dictionary
    return pa.DictionaryArray.from_arrays(empty.indices, categories, ordered=column.type.ordered)


def kind(type_: pa.DataType) -> str:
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
    """An empty column's type means nothing: pandas makes it float."""
    column = column.cast(pa.float32()) if column.type == pa.float16() else column
    return not pc.all(pc.is_null(column, nan_is_null=True), min_count=0).as_py()


def conformed(name: str, column: pa.ChunkedArray, like: pa.Array, used_as_text: bool) -> Column:
    """Give new rows the type that was fitted. With `used_as_text`, 4 and 4.0 differ.

    `grade >= "mid"` depends on a category's order, and `time.astype("int64")` on a unit of time.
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
    """One missing value makes pandas' integers floats."""
    if not types.is_floating(column.type):
        return column
    try:
        return pc.if_else(pc.is_nan(column), None, column).cast(pa.int64())
    except pa.ArrowInvalid:
        if required:
            raise
        return column


def _with_categories(name: str, values: pa.ChunkedArray, like: pa.DictionaryArray) -> Column:
    codes = pc.index_in(values, like.dictionary).combine_chunks()
    new = values.filter(pc.and_not(pc.is_null(codes), pc.is_null(values, nan_is_null=True)))
    if not len(new):
        return pa.DictionaryArray.from_arrays(codes, like.dictionary, ordered=like.type.ordered)
    if like.type.ordered:
        raise unknown_name(f"level of {name}", new[0].as_py(), map(str, like.dictionary))
    return values  # a new level can still be compared, but has no code
