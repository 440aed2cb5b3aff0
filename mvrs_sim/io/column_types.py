"""Giving new rows the types that a model was fitted on, so that its terms mean the same.

`grade >= "mid"` depends on a category's order, and `time.astype("int64")` on a unit of time.
"""

from typing import TypeAlias

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from mvrs_sim.errors import InputError, unknown_name

Column: TypeAlias = pa.ChunkedArray | pa.Array


def prototype(column: pa.ChunkedArray) -> pa.Array:
    """No rows, but the column's type and any categories."""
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
    if types.is_string(type_) or types.is_large_string(type_):
        return "text"
    if types.is_timestamp(type_) or types.is_date(type_):
        return "times in a zone" if getattr(type_, "tz", None) else "times"
    return "durations" if types.is_duration(type_) else f"values of type {type_}"


def has_values(column: pa.ChunkedArray) -> bool:
    """An empty column's type means nothing: pandas makes it float."""
    return not pc.all(pc.is_null(column, nan_is_null=True), min_count=0).as_py()


def conformed(name: str, column: pa.ChunkedArray, like: pa.Array, spelt: bool) -> Column:
    """`spelt` says that a term would tell 4 from 4.0."""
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
            return _as_integers(column, spelt)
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
