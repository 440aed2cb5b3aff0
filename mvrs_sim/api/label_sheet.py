"""Checking the chosen rows when they come back from labelling, perhaps through a spreadsheet.

A spreadsheet rounds numbers, drops leading zeros and respells True, so cells are compared by what
they mean. Every error names the row by its `mvrs_row`, which stays with it in any order.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mvrs_sim.api.condensed_record import WEIGHT
from mvrs_sim.errors import InputError
from mvrs_sim.formula.expressions import one_column
from mvrs_sim.formula.names import ColumnNames
from mvrs_sim.formula.rows import FormulaRows
from mvrs_sim.io.files import open_source
from mvrs_sim.io.read_options import ReadOptions
from mvrs_sim.io.whole_rows import whole_rows
from mvrs_sim.models import Loss

ROW = "mvrs_row"
# A number still matches if rounding has moved it by these shares of its size and its column's SD.
ROUNDING_OF_SIZE = 1e-5
ROUNDING_OF_SD = 0.02

Cell = float | str | None


@dataclass(frozen=True)
class LabelSheet:
    """Chosen rows that match the table, in its order. `indices` counts only its complete rows."""

    frame: pd.DataFrame  # indexed by mvrs_row
    indices: np.ndarray
    weights: np.ndarray
    notes: list[str]

    @classmethod
    def read(cls, labelled: Any, rows: FormulaRows) -> "LabelSheet":
        """Read the labelled rows, and check them against the table's `rows`."""
        frame = _as_frame(labelled)
        for name in (ROW, WEIGHT):
            if name not in frame.columns:
                raise InputError(f"the labelled rows lack {name}, a column that they came with")
        frame = frame.set_axis(_positions(frame[ROW])).sort_index()
        weights = _weights(frame[WEIGHT])
        indices = _among_complete_rows(frame.index.to_numpy(), rows)

        in_table = rows.raw(indices).to_pandas()
        shared = [name for name in in_table.columns if name in frame.columns]
        for name in shared:
            _check_unchanged(frame[name], in_table[name])
        notes = []
        if not shared:
            notes.append(
                "The labelled rows have none of the table's columns, so it was not checked that "
                "they still match it."
            )
        return cls(frame, indices, weights, notes)

    def labels(
        self, response: str, loss: Loss, context: Mapping[str, Any] | None
    ) -> tuple[np.ndarray, list[Any] | None]:
        """Each row's response as a number, or NaN if it has none; and any two classes."""
        cells = self._response(response, context)
        if cells.isna().all():
            raise InputError(f"{response} is empty in all the labelled rows")
        if loss.response == "binary":
            return _coded(cells, loss, self._categories(str(cells.name)))
        return _numbers(cells, "the linear model needs a finite number"), None

    def _categories(self, name: str) -> list[Cell]:
        """The levels of a categorical column, in the order that the user gave them."""
        if name in self.frame.columns and isinstance(self.frame[name].dtype, pd.CategoricalDtype):
            return [_meaning(level) for level in self.frame[name].cat.categories]
        return []

    def _response(self, response: str, context: Mapping[str, Any] | None) -> pd.Series:
        """The cells of the response's column, or the values of its expression."""
        names = ColumnNames(list(self.frame.columns), context or {})
        try:
            expression = names.of_option(response.strip("`") if "(" not in response else response)
        except InputError as error:
            raise InputError(f"the labelled rows lack the response: {error}") from None
        cells = self.frame[list(expression.columns)].astype(object).map(_meaning)
        if expression.code is None:
            return cells.iloc[:, 0]

        present = cells.dropna().infer_objects()
        if present.empty:
            return pd.Series(None, cells.index, object, name=response)
        for _, column in present.items():
            if _is_mostly_numbers(column):
                _numbers(column, "the other labels are numbers")
        values = one_column(response, expression.evaluate(pa.table(present.to_dict("list"))))
        if np.isnan(values).any():
            row = present.index[np.isnan(values).argmax()]
            raise InputError(f"{_row(row)}: {response} is not defined for this label")
        return pd.Series(values.astype(float), present.index, name=response).reindex(cells.index)


def _as_frame(labelled: Any) -> pd.DataFrame:
    """The labelled rows, from any table or file, as a pandas frame with no empty rows."""
    if not isinstance(labelled, pd.DataFrame):
        with open_source(labelled, ReadOptions(), f"{ROW} + {WEIGHT}") as source:
            labelled = whole_rows(source, {}, None)
    frame = labelled.rename(columns=str).dropna(how="all")  # a spreadsheet may add empty rows
    if frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"the labelled rows have two columns named {name!r}")
    if frame.empty:
        raise InputError("there are no labelled rows")
    return frame


def _row(position: Any) -> str:
    """How an error message names a labelled row."""
    return f"the labelled row with {ROW} = {position}"


def _positions(column: pd.Series) -> np.ndarray:
    """The column `mvrs_row`, once it is known to hold distinct whole numbers."""
    positions = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    is_valid = (positions >= 0) & (positions < 2**53) & (positions == np.floor(positions))
    if not is_valid.all():
        place = int(is_valid.argmin())
        raise InputError(
            f"{ROW} is {column.iloc[place]} in labelled row {place}, counted from 0, but it must "
            "be a position in the table"
        )
    index = pd.Index(positions.astype(np.int64))
    if index.has_duplicates:
        raise InputError(f"{_row(index[index.duplicated()][0])} is repeated. Keep one of them")
    return index.to_numpy()


def _weights(column: pd.Series) -> np.ndarray:
    """The column `mvrs_weight`, once it is known to hold inverse probabilities."""
    weights = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    is_valid = (weights >= 1) & np.isfinite(weights)
    if not is_valid.all():
        row = column.index[is_valid.argmin()]
        raise InputError(f"{_row(row)} has {WEIGHT} = {column[row]}, but a weight is at least 1")
    return weights


def _among_complete_rows(positions: np.ndarray, rows: FormulaRows) -> np.ndarray:
    """Turn positions in the table into positions among its complete rows."""
    index = rows.index
    complete = index.original(np.arange(index.n_complete))
    indices = np.searchsorted(complete, positions).clip(max=index.n_complete - 1)
    is_found = complete[indices] == positions
    if is_found.all():
        return indices
    row = positions[is_found.argmin()]
    length = index.n_complete + index.n_dropped
    if row >= length:
        raise InputError(f"{_row(row)} does not match the table, which has only {length:,} rows")
    raise InputError(
        f"{_row(row)} lacks a covariate or a prediction in the table. If the table is unchanged "
        "and the formula is new, remove such rows from the labelled ones"
    )


def _check_unchanged(returned: pd.Series, in_table: pd.Series) -> None:
    """Refuse a cell that contradicts the table. An empty cell does not, and dates are skipped."""
    if pd.api.types.is_numeric_dtype(in_table):
        expected = in_table.to_numpy(float, na_value=np.nan)
        finite = expected[np.isfinite(expected)]
        sd = finite.std(ddof=1) if len(finite) > 1 else 0.0
        found = returned if returned.dtype.kind == "f" else returned.astype(object).map(_meaning)
        numbers = pd.to_numeric(found, errors="coerce").to_numpy(float, na_value=np.nan)
        is_same = np.isclose(numbers, expected, rtol=ROUNDING_OF_SIZE, atol=ROUNDING_OF_SD * sd)
        differs = found.notna().to_numpy() & ~is_same
    else:
        pairs = zip(returned.tolist(), in_table.tolist(), strict=True)
        differs = np.array([_contradicts(cell, original) for cell, original in pairs])
    if differs.any():
        place = int(differs.argmax())
        raise InputError(
            f"{_row(returned.index[place])} does not match the table: its {returned.name} is "
            f"{returned.tolist()[place]!r}, where the table has {in_table.tolist()[place]!r}. "
            f"That column differs in {differs.sum():,} row(s). The table must keep its rows and "
            "their order. If a spreadsheet only reformatted the column, delete it from the labels"
        )


def _contradicts(cell: Any, original: Any) -> bool:
    """Whether a returned cell means something other than the table's category or text."""
    if not isinstance(original, str | int | float) or cell is original:
        return False
    meaning = _meaning(cell)
    expected = _meaning(original)
    if isinstance(meaning, float) and isinstance(expected, float):
        return not np.isclose(meaning, expected, rtol=1e-12, atol=0)
    return meaning is not None and meaning != expected


def _meaning(cell: Any) -> Cell:
    """A number if the cell spells one, with True as 1; None if it is empty; and otherwise text."""
    if pd.isna(cell):
        return None
    if isinstance(cell, bool | np.bool_):
        return float(cell)
    text = str(cell).strip().lstrip("'")  # an apostrophe keeps a spreadsheet from running text
    if text.lower() in ("true", "false"):
        return float(text.lower() == "true")
    try:
        number = float(text)
    except ValueError:
        return text or None
    return None if np.isnan(number) else number


def _is_mostly_numbers(cells: pd.Series) -> bool:
    return bool(pd.to_numeric(cells.dropna(), errors="coerce").notna().mean() > 0.5)


def _numbers(cells: pd.Series, demand: str) -> np.ndarray:
    """The labels as floats, with NaN for an empty cell. `demand` ends the error for any other."""
    numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    _refuse_first(cells, ~np.isfinite(numbers), demand)
    return numbers


def _coded(cells: pd.Series, loss: Loss, order: list[Cell]) -> tuple[np.ndarray, list[Any]]:
    """Code the two classes as 0 and 1. They are the commonest labels, unless 0 and 1 both occur."""
    if _is_mostly_numbers(cells):
        _numbers(cells, "the other labels are numbers")
    counts = Counter(cells.dropna())
    classes = [label for label, _ in counts.most_common(2)]
    if len(classes) == 1:
        raise InputError(
            f"every label of {cells.name} is {_shown(classes[0])!r}, so the {loss.name} model has "
            "no finite fit. Choose more rows"
        )
    if 0.0 in counts and 1.0 in counts and _is_mostly_numbers(cells):
        classes = [0.0, 1.0]
    classes.sort(key=_sort_key)
    if order:
        classes.sort(key=order.index)
    shown = [_shown(label) for label in classes]
    demand = (
        f"the {loss.name} model takes two classes, which here are {shown[0]!r} and {shown[1]!r}"
    )
    _refuse_first(cells, ~cells.isin(classes).to_numpy(), demand)
    return np.where(cells.isna(), np.nan, cells == classes[1]), shown


def _refuse_first(cells: pd.Series, is_wrong: np.ndarray, demand: str) -> None:
    """Name the first label that is wrong. An empty cell is a label that never arrived."""
    wrong = cells[is_wrong & cells.notna().to_numpy()]
    if len(wrong):
        label = _shown(wrong.tolist()[0])
        raise InputError(f"{_row(wrong.index[0])} has {cells.name} = {label!r}, but {demand}")


def _shown(label: Any) -> Any:
    """A label as the user wrote it: 1 and not 1.0."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _sort_key(label: Any) -> tuple[bool, Any]:
    """Numbers by size, and then words without regard to case, so that "Yes" follows "no"."""
    is_word = isinstance(label, str)
    return is_word, label.casefold() if is_word else label
