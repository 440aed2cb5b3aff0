"""Checks that turn a caller's arrays into a table, or say what is wrong with them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.models import Loss
from mvrs_sim.models.problem import default_columns
from mvrs_sim.models.rows import BATCH_ROWS

MAX_CLASSES = 100


def as_matrix(X: Any) -> tuple[np.ndarray, list[str] | None]:
    """X as floats, copied only if it is not float32 or float64 already, and any column names."""
    is_arrow = type(X).__module__.startswith("pyarrow")
    names = getattr(X, "column_names" if is_arrow else "columns", None)
    if hasattr(X, "nnz"):
        raise InputError("X is sparse, which is not supported; pass X.toarray()")
    matrix = _as_floats(X, "X")
    if matrix.ndim != 2:
        hint = "; for one column, pass X.reshape(-1, 1)" if matrix.ndim == 1 else ""
        raise InputError(f"X must have shape (rows, columns), not {matrix.shape}{hint}")
    return matrix, None if names is None else list(map(str, names))


def as_column(values: Any, name: str, N: int) -> np.ndarray:
    column = _one_per_row(_as_floats(values, name), name, N).astype(float, copy=False)
    if not np.isfinite(column).all():
        row = np.argmin(np.isfinite(column))
        raise InputError(f"{name} is {column[row]} in row {row}")
    return column


def as_response(y: Any, loss: Loss, N: int) -> tuple[np.ndarray, list[Any] | None]:
    """y as floats, and for a classifier the labels that 0, 1, ... stand for."""
    labels = _one_per_row(_unmasked(y, "y"), "y", N)
    if loss.response == "classes":
        return _class_codes(labels)
    if loss.response == "binary" and labels.dtype.kind in "SUT":
        raise InputError(f"{loss.name} needs y of 0 and 1; for text labels use fit_formula")
    coded = _as_floats(labels, "y").astype(float, copy=False)
    classes: list[Any] | None = None
    if loss.response == "binary":
        classes = [False, True] if labels.dtype == bool else [0, 1]
        if loss.name == "svm" and coded.min() == -1 and (np.abs(coded) == 1).all():
            coded, classes = (coded + 1) / 2, [-1, 1]
    check_domain(coded, loss)
    if classes and (coded[:1000] == coded[0]).all() and (coded == coded[0]).all():
        raise InputError(f"y has only one class, {labels[0]}")
    return coded, classes


def check_domain(y: np.ndarray, loss: Loss) -> None:
    if (invalid := loss.invalid(y)).any():
        row = invalid.argmax()
        raise InputError(f"y is {y[row]:g} in row {row}, but {loss.name} needs {loss.domain}")


def check_finite(X: np.ndarray, names: Sequence[str] | None) -> None:
    for start in range(0, len(X), BATCH_ROWS // 16):
        block = X[start : start + BATCH_ROWS // 16]
        if not np.isfinite(block).all():
            row, column = np.argwhere(~np.isfinite(block))[0]
            columns = names or default_columns(X)
            value = "NaN" if np.isnan(block[row, column]) else block[row, column]
            raise InputError(
                f"X is {value} in row {start + row}, column {column} ({columns[column]!r}), "
                "counting from 0; fit_formula drops incomplete rows"
            ) from None


def check_aligned(**arrays: Any) -> None:
    """Rows pair by position, which is wrong in silence if pandas indexes are in another order."""
    indexed = {name: a.index for name, a in arrays.items() if hasattr(a, "iloc")}
    for name, index in indexed.items():
        first = next(iter(indexed))
        if not hasattr(index, "equals"):
            raise InputError(f"{name} is a Dask collection: use fit_formula, with column names")
        if len(index) == len(indexed[first]) and not index.equals(indexed[first]):
            raise InputError(f"{first} and {name} have different indexes; align them first")


def _class_codes(labels: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    if labels.dtype.kind == "f":
        as_column(labels, "y", len(labels))
        if (labels % 1 != 0).any():
            row = np.argmax(labels % 1 != 0)
            raise InputError(f"y is {labels[row]:g} in row {row}, which is not a class label")
    try:
        classes, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        raise InputError("y mixes types of label, or has missing ones") from None
    if any(label != label for label in classes):
        raise InputError("y has missing labels")
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise InputError(f"y has {len(classes)} class(es), but softmax takes 2 to {MAX_CLASSES}")
    return codes.astype(float), classes.tolist()


def _as_floats(values: Any, name: str) -> np.ndarray:
    array = _unmasked(values, name)
    if array.dtype in (np.float32, np.float64):
        return array
    if array.dtype.kind not in "biufO":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    try:
        return array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must hold numbers ({error}); fit_formula takes categories and missing values"
        ) from None


def _unmasked(values: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values; drop their rows first")
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None


def _one_per_row(array: np.ndarray, name: str, N: int) -> np.ndarray:
    if array.shape != (N,):
        raise InputError(f"{name} must have shape ({N},), one value a row of X, not {array.shape}")
    return array
