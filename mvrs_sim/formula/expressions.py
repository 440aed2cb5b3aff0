"""One factor of a formula, such as `x`, `log(x)` or `C(g)`, and its values on a chunk of rows.

`names.py` rewrites what the user typed into Python that looks each column up in a dictionary. An
`Expression` holds that code and runs it, with the functions that a formula may call. The result is
either `Numbers` or `Labels`, which are categories.
"""

import ast
import importlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns

from mvrs_sim.errors import InputError
from mvrs_sim.formula.levels import Labels, as_labels
from mvrs_sim.io.column_types import as_plain_text, has_values, kind
from mvrs_sim.io.frames import to_arrow
from mvrs_sim.moved import current_fields

# The names by which rewritten code finds what it needs. Pickled fits hold such code, so the
# strings must not change.
COLUMNS = "__columns__"  # in float64, as narrow types would overflow or round in arithmetic
STORED = "__stored__"  # for comparisons and conversions, where 7 is not 7.0
STATES = "__states__"  # what each transform such as scale() has learnt
AS_NUMBER = "__counted__"  # `_as_number`
SUM = "__added__"  # `_signed_sum`
LOGICAL = "__logical__"  # `_require_boolean`


@dataclass(frozen=True)
class Numbers:
    """One or more numeric columns, each under the ending that it adds to the factor's name."""

    columns: dict[str, np.ndarray]
    is_boolean: bool = False

    def missing(self) -> np.ndarray:
        return np.any([np.isnan(column) for column in self.columns.values()], axis=0)


Value = Numbers | Labels


@dataclass(frozen=True)
class Module:
    """A module that a formula names. It is kept by its name, as a module cannot be pickled."""

    name: str


@dataclass(frozen=True)
class _Categorical:
    """What C() returns: values that are to be taken as categories, and its other arguments."""

    data: Any
    options: dict[str, Any]


def C(data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Any:
    """Stand in for formulaic's C, which would take its levels from whichever rows it saw first."""
    levels = None if levels is None else list(levels)
    return _Categorical(data, {"contrasts": contrasts, "levels": levels, "spans": spans_intercept})


def depends_on_other_rows(name: str) -> InputError:
    return InputError(
        f"{name} depends on other rows than its own, and a table is read in parts."
        " Use center, scale, poly or bs, or compute the column beforehand"
    )


def _as_number(values: Any) -> Any:
    """Turn booleans into 0 and 1 for arithmetic, since NumPy has True + True == True."""
    if pd.api.types.is_bool_dtype(getattr(values, "dtype", None)):
        return values * 1
    return values


def _signed_sum(signs: str, first: Any, *others: Any) -> Any:
    """a + b - c is `_signed_sum("+-", a, b, c)`."""
    total = _as_number(first)
    for sign, other in zip(signs, map(_as_number, others), strict=True):
        total = total + other if sign == "+" else total - other
    return total


def _require_boolean(values: Any, advice: str) -> Any:
    """Refuse an operand of ^, & or | that is not 0 or 1, as Python would work on its bits."""
    series = pd.Series(values)
    if series.dtype != bool and not series.dropna().astype(float).isin((0, 1)).all():
        raise TypeError(advice)
    return values


def _log(x: Any, base: Any = None, **options: Any) -> Any:
    """R's log, whose second argument is the base. NumPy's is where to write the result."""
    return np.log(x, **options) if base is None else np.log(x) / np.log(base)


def _ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    """R's ifelse, which is missing where the test is."""
    test = pd.Series(test).astype(float)
    return pd.Series(np.where(test != 0, yes, no)).mask(test.isna())


def _cbind(*columns: Any) -> np.ndarray:
    return np.column_stack(columns)


# What a formula may call, besides Python's built-in functions and the user's own.
FUNCTIONS = {
    **TRANSFORMS,
    "C": C,
    "factor": C,
    "cbind": _cbind,
    "ifelse": _ifelse,
    "log": _log,
    "sqrt": np.sqrt,
    "pd": pd,
}
_INTERNAL_FUNCTIONS = {AS_NUMBER: _as_number, SUM: _signed_sum, LOGICAL: _require_boolean}
# Code that uses no other names works on each row by itself.
_ELEMENTWISE = {COLUMNS, STORED, "I", "C", "log", "log10", "exp", "sqrt", "abs"}
_ELEMENTWISE.update(_INTERNAL_FUNCTIONS)


@dataclass(frozen=True)
class Expression:
    """A column, or Python code that computes values from columns.

    Attributes
    ----------
    name : as the user wrote it, and as coefficients are named.
    columns : the table's columns that it reads.
    code : rewritten Python, or None for a bare column. It comes from the formula, never from the
        data.
    context : the user's own functions and constants that the code names.
    stateful : the code of each transform that learns from the data, innermost first.
    states : what each of those has learnt.
    used_as_text : the columns in which the code would tell "01" from "1".
    compared_with_text : those of them that are compared with a string, and so cannot be numbers.
    as_labels : whether to take numbers as categories.
    may_be_proportions : whether to keep them as numbers even so, if some lie between 0 and 1.
    unfitted : levels that count as missing in new rows, because no fitted row had them.
    """

    name: str
    columns: tuple[str, ...]
    code: str | None = None
    context: Mapping[str, Any] = field(default_factory=dict)
    stateful: Sequence[str] = ()
    states: Sequence[dict[str, Any]] = ()
    used_as_text: Sequence[str] = ()
    compared_with_text: Sequence[str] = ()
    as_labels: bool = False
    may_be_proportions: bool = False
    unfitted: frozenset[Any] = frozenset()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle, in which an earlier release may have used another name for a field."""
        vars(self).update(current_fields("Expression", state))

    @property
    def is_offset(self) -> bool:
        return self.code is not None and self.name.startswith("offset(")

    @property
    def is_strata(self) -> bool:
        return self.is_marked_categorical and self.name.startswith("strata(")

    @property
    def is_marked_categorical(self) -> bool:
        """Whether this is a call of C()."""
        return self.code is not None and self.code.startswith("C(")

    @property
    def is_plain(self) -> bool:
        """Whether this is a bare column or just C(column)."""
        return self.code in (None, f"C({COLUMNS}[{self.columns[0]!r}])")

    @property
    def is_elementwise(self) -> bool:
        """Whether the code alone shows that a row's value depends on no other row."""
        return self.code is None or (not self.context and _is_elementwise(self.code))

    @property
    def is_computed(self) -> bool:
        """Whether Python works on the values, and does not just mark them as categories."""
        c_with_options = f"C({COLUMNS}[{self.columns[0]!r}],"
        return not (self.is_plain or str(self.code).startswith(c_with_options))

    def evaluate(self, chunk: pa.Table) -> Value:
        value = self._evaluate(chunk)
        if self.unfitted and isinstance(value, Labels):
            return value.without(self.unfitted)
        return value

    def _evaluate(self, chunk: pa.Table) -> Value:
        column = chunk[self.columns[0]]
        if self.code is None:
            return self._typed(column)
        if self.is_plain and kind(column.type) in ("numbers", "text"):
            return as_labels(column, {})  # C(column) needs no trip through pandas
        result = self.run(self.code, chunk)
        if isinstance(result, _Categorical):
            return as_labels(self._one_per_row(result.data, chunk), result.options)
        metadata = getattr(result, "__formulaic_metadata__", None)
        if metadata is not None and metadata.encoder is not None:
            raise InputError(f"{self.name} has an encoding of its own, which is not supported")
        if metadata is None and not isinstance(result, dict) and np.ndim(result) < 2:
            return self._typed(self._one_per_row(result, chunk))
        columns = as_columns(result)
        if not isinstance(columns, dict):
            return self._typed(self._one_per_row(columns, chunk))
        numbers = {
            f"[{key}]": self._numbers(self._one_per_row(column, chunk))
            for key, column in columns.items()
        }
        return Numbers(numbers)

    def run(self, code: str, chunk: pa.Table | None, **variables: Any) -> Any:
        """Run this expression's code, or a part of it, with any further `variables` defined."""
        names = {**FUNCTIONS, **_INTERNAL_FUNCTIONS, STATES: self.states, **variables}
        for name, own in self.context.items():
            names[name] = importlib.import_module(own.name) if isinstance(own, Module) else own
        for form in (COLUMNS, STORED):
            if chunk is not None and form in code:
                names[form] = {name: self._series(name, chunk[name], form) for name in self.columns}
        try:
            # Values that are not finite are dealt with later, where their rows are known.
            with np.errstate(all="ignore"):
                return eval(_compiled(code), names)
        except Exception as error:
            reason = " ".join(str(error).split())
            hint = ""
            if isinstance(error, AttributeError | TypeError) and ".dt." in code:
                hint = ". Parse the text first, as in pd.to_datetime(day, format='%d/%m/%Y')"
            raise InputError(f"cannot evaluate {self.name}: {reason}{hint}") from error

    def _series(self, name: str, column: pa.ChunkedArray, form: str) -> pd.Series:
        """A column as the code sees it under `form`, which is COLUMNS or STORED."""
        is_compared = name in self.compared_with_text
        if is_compared and kind(column.type) == "numbers" and has_values(column):
            raise InputError(f"{self.name} compares {name} with text, but it holds numbers")
        column = as_plain_text(column)
        if column.type == pa.bool_() and column.null_count:  # which pandas would make objects
            filled_with_a_number = re.search(r"fillna\(-?\d", str(self.code))
            return column.to_pandas().astype(float if filled_with_a_number else "boolean")
        is_integer = pa.types.is_integer(column.type)
        is_number = is_integer or pa.types.is_floating(column.type)
        # Inside C() integers stay integers, so that a level is named 7 and not 7.0.
        if is_integer and (form == STORED or self.is_marked_categorical):
            if column.type != pa.uint64():
                column = column.cast(pa.int64())
        elif is_number and form == COLUMNS and self.is_computed:
            column = column.cast(pa.float64(), safe=False)
        return column.to_pandas(date_as_object=False)

    def _one_per_row(self, values: Any, chunk: pa.Table) -> pa.Array | pa.ChunkedArray:
        """What the code returned, as an Arrow column of the chunk's length."""
        if isinstance(values, FactorValues):
            values = values.__wrapped__
        if np.shape(values) != (len(chunk),):
            raise InputError(
                f"{self.name} must give one value for each row, from the table's columns"
            )
        return to_arrow(values)

    def _typed(self, values: pa.Array | pa.ChunkedArray) -> Value:
        """Take one column as numbers or as categories."""
        if self.may_be_proportions and pa.types.is_floating(values.type):
            numbers = self._numbers(values)
            if np.any((numbers > 0) & (numbers < 1)):
                return Numbers({"": numbers})
        if self.as_labels or kind(values.type) == "text" or pa.types.is_dictionary(values.type):
            return as_labels(values, {})
        return Numbers({"": self._numbers(values)}, values.type == pa.bool_())

    def _numbers(self, values: pa.Array | pa.ChunkedArray) -> np.ndarray:
        if values.type in (pa.bool_(), pa.null()):
            values = values.cast(pa.float64())
        if pa.types.is_duration(values.type):
            raise InputError(
                f"{self.name} is a length of time. Give it a unit, as in ({self.name}).dt.days"
            )
        if not (pa.types.is_floating(values.type) or pa.types.is_integer(values.type)):
            raise InputError(
                f"{self.name} is of type {values.type}, neither numbers nor text."
                " Derive a number from it, or wrap it in C()"
            )
        return values.to_numpy(zero_copy_only=False)


def one_column(name: str, value: Value) -> np.ndarray:
    """The value as one array of floats. `name` is for the error if it is anything else."""
    if not isinstance(value, Numbers) or len(value.columns) != 1:
        raise InputError(f"{name} must be one column of numbers")
    return next(iter(value.columns.values())).astype(float, copy=False)


@lru_cache(maxsize=1024)
def _is_elementwise(code: str) -> bool:
    """Whether a piece of code shows that a row's value depends on no other row."""

    def allowed(node: ast.AST) -> bool:
        match node:
            case ast.Name(name) | ast.Subscript(ast.Name(name)):
                return name in _ELEMENTWISE
            case ast.MatMult() | ast.In() | ast.NotIn():
                return False
        operators = ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop
        return isinstance(node, (*operators, ast.Call, ast.Constant, ast.Load))

    return all(map(allowed, ast.walk(ast.parse(code, mode="eval").body)))


@lru_cache(maxsize=1024)
def _compiled(code: str) -> CodeType:
    return compile(code, "<formula>", "eval")
