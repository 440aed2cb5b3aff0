"""Checks that turn a caller's arrays into a table, or say what is wrong with them.

Each `as_…` function takes one argument of `fit` in any array-like form, and returns it as NumPy
floats or codes. An error names the first row at fault, counting from 0.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mvrs_sim.errors import InputError
from mvrs_sim.models import Loss
from mvrs_sim.models.coded import CodedMatrix, Matrix, as_coded, finite_rows
from mvrs_sim.models.problem import default_columns

MAX_CLASSES = 100
CHECKED_CELLS = 1 << 19  # how many values of X are checked at a time


def as_matrix(X: Any) -> tuple[Any, list[str] | None]:
    """X as floats, copied only if it is not float32 or float64 already, and any column names."""
    X = _as_pandas_if_labelled(X)
    is_arrow = type(X).__module__.startswith("pyarrow")
    names = getattr(X, "column_names" if is_arrow else "columns", None)
    if isinstance(X, CodedMatrix):
        return X, None
    if sparse.issparse(X):
        if X.ndim != 2 or X.dtype.kind not in "biuf":
            raise InputError(f"X must be real and (rows, columns), not {X.dtype} and {X.shape}")
        return CodedMatrix.from_sparse(X), None
    matrix = _as_floats(X, "X")
    if matrix.ndim != 2:
        hint = "; for one column, pass X.reshape(-1, 1)" if matrix.ndim == 1 else ""
        raise InputError(f"X must have shape (rows, columns), not {matrix.shape}{hint}")
    if names is None:
        return matrix, None
    return matrix, [str(name) for name in names]


def _as_pandas_if_labelled(values: Any) -> Any:
    """A list of Series, or an xarray with coordinates, as pandas, so that its labels count."""
    if isinstance(values, list | tuple) and values and all(hasattr(row, "iloc") for row in values):
        import pandas as pd

        return pd.DataFrame(list(values))  # which aligns the rows by their labels
    return values.to_pandas() if _is_labelled_xarray(values) else values


def _is_labelled_xarray(values: Any) -> bool:
    # A frame's column named "indexes" would be an attribute too, so the library is checked.
    return type(values).__module__.startswith("xarray") and bool(values.indexes)


def as_column(values: Any, name: str, N: int) -> np.ndarray:
    """The argument with this name, as N finite floats."""
    column = _one_per_row(_as_floats(values, name), name, N).astype(float, copy=False)
    if not np.isfinite(column).all():
        row = np.argmin(np.isfinite(column))
        raise InputError(f"{name} is {column[row]} in row {row}")
    return column


def as_weight(N: int, sample_weight: Any, freq_weight: Any) -> np.ndarray | None:
    """Whichever kind of weight was given, as N floats, or None if neither was."""
    if sample_weight is not None and freq_weight is not None:
        raise InputError("give sample_weight or freq_weight, not both")
    if sample_weight is not None:
        name, given = "sample_weight", sample_weight
    elif freq_weight is not None:
        name, given = "freq_weight", freq_weight
    else:
        return None
    weight = as_column(given, name, N)
    if weight.min() < 0:
        raise InputError(
            f"{name} is {weight.min():g} in row {weight.argmin()}; none may be negative"
        )
    if not weight.any():
        raise InputError(f"{name} is zero in every row")
    return weight


def as_clusters(cluster: Any, N: int, kept: np.ndarray | None) -> np.ndarray | None:
    """Number the clusters 0, 1, ... `kept` has the rows to use, if some were dropped."""
    if cluster is None:
        return None
    check_one_clustering(cluster)
    import pandas as pd

    labels = _one_per_row(_unmasked(cluster, "cluster"), "cluster", N)
    codes = pd.factorize(labels if kept is None else labels[kept])[0]
    row = codes.argmin()
    if codes[row] < 0:
        raise InputError(f"cluster is missing in row {row if kept is None else kept[row]}")
    return codes


def check_one_clustering(cluster: Any, columns: Sequence[str] = ()) -> None:
    """Refuse several columns of clusters, given as arrays or by their names among `columns`."""
    shape: tuple[int, ...] = getattr(cluster, "shape", ())
    is_several = len(shape) == 2 and shape[1] > 1
    if isinstance(cluster, list | tuple | set) and len(cluster) > 1:
        are_names = all(isinstance(part, str) and part in columns for part in cluster)
        is_several = are_names or all(np.ndim(part) > 0 for part in cluster)
    if isinstance(cluster, str) and columns and cluster not in columns:  # as in "firm + year"
        is_several = sum(part.strip(" ~") in columns for part in re.split("[+,:*]", cluster)) > 1
    if is_several:
        raise InputError(
            "only one level of clustering is supported, so cluster must be a single column. If "
            "one grouping lies within the other, give the larger groups"
        )


def as_response(
    y: Any, loss: Loss, N: int, weight: np.ndarray | None = None
) -> tuple[np.ndarray, list[Any] | None]:
    """y as floats, and for a classifier the labels that 0, 1, ... stand for.

    Rows with a `weight` of 0 are to be dropped, so their y is not looked at.
    """
    labels = _one_per_row(_unmasked(y, "y"), "y", N)
    if weight is not None and not weight.all():
        labels = np.where(weight > 0, labels, labels[weight.argmax()])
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
    check_domain(coded, loss, weighted=weight is not None)
    if classes and coded[0] in (0, 1) and _is_constant(coded):
        raise InputError(f"y has only one class, {labels[0]}")
    return coded, classes


def _is_constant(values: np.ndarray) -> bool:
    # The first rows nearly always settle it, which spares a pass over the rest.
    return bool((values[:1000] == values[0]).all() and (values == values[0]).all())


def check_domain(y: np.ndarray, loss: Loss, weighted: bool = False) -> None:
    """Refuse a response that the model cannot have.

    With weights, a model of the probability of a 1 also takes proportions.
    """
    takes_proportions = loss.limits == (0, 1)
    invalid = ~((y >= 0) & (y <= 1)) if weighted and takes_proportions else loss.invalid(y)
    if invalid.any():
        row = invalid.argmax()
        domain = loss.domain
        if takes_proportions:
            domain += ", or a proportion with weights"
        raise InputError(f"y is {y[row]:g} in row {row}, but {loss.name} needs {domain}")


def check_finite(X: Matrix, names: Sequence[str] | None, kept: np.ndarray | None = None) -> None:
    """Refuse an X with a missing or infinite value, and say where it is.

    If some rows were dropped, `kept` has the numbers that the caller knows these rows by.
    """
    coded = as_coded(X)  # a sparse row holds far fewer values than X has columns
    values_per_row = max(coded.numbers.shape[1] + coded.codes.shape[1], 1)
    step = max(1, CHECKED_CELLS // values_per_row)
    for start in range(0, len(X), step):
        finite = finite_rows(X[start : start + step])
        if finite.all():
            continue
        row = start + finite.argmin()
        (values,) = np.asarray(X[row : row + 1])
        column = np.isfinite(values).argmin()
        value = "NaN" if np.isnan(values[column]) else values[column]
        name = (names or default_columns(X))[column]
        raise InputError(
            f"X is {value} in row {row if kept is None else kept[row]}, column {column} "
            f"({name!r}), counting from 0; fit_formula drops incomplete rows"
        ) from None


def check_aligned(**arrays: Any) -> None:
    """Refuse pandas objects whose indexes differ, since their rows are paired by position."""
    arrays = {name: a.to_pandas() if _is_labelled_xarray(a) else a for name, a in arrays.items()}
    indexed = {name: a.index for name, a in arrays.items() if hasattr(a, "iloc")}
    for name, index in indexed.items():
        first = next(iter(indexed))
        if not hasattr(index, "equals"):
            raise InputError(f"{name} is a Dask collection: use fit_formula, with column names")
        if len(index) == len(indexed[first]) and not index.equals(indexed[first]):
            raise InputError(f"{first} and {name} have different indexes; align them first")


def _class_codes(labels: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """Each row's class as 0, 1, ..., and the sorted labels that these numbers stand for."""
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
    """The argument with this name as floats. float32 and float64 arrays are not copied."""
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
    """The values as a plain array. A masked array is refused, as its mask would be lost."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values; drop their rows first")
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None


def _one_per_row(array: np.ndarray, name: str, N: int) -> np.ndarray:
    """The array itself, if it has one value for each of the N rows."""
    if array.shape != (N,):
        raise InputError(f"{name} must have shape ({N},), one value a row of X, not {array.shape}")
    return array
