"""Wald's test of a hypothesis Rθ = value, and the reading of R and the value as a caller gave them.

Anything that carries labels, such as a dict, a Series or a DataFrame, is matched by them.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, fdtrc

from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.io import arrays
from mvrs_sim.models.linalg import cholesky, listed

MAX_RESTRICTIONS = 5000


class WaldTest(NamedTuple):
    """The `statistic` is χ² on `df` degrees of freedom if the hypothesis holds.

    With clusters that needs far more of them than `df`, so `pvalue` is from Hotelling's F.
    """

    statistic: float
    df: int
    pvalue: float


class Restrictions(NamedTuple):
    """The matrix R, and a label for each of its rows by which values can be matched to them."""

    matrix: sparse.csr_array
    labels: Sequence[Hashable]


def as_names(hypothesis: Any) -> list[str] | None:
    """The names in a hypothesis that consists of names, and otherwise None."""
    if isinstance(hypothesis, list | tuple) and not all(isinstance(x, str) for x in hypothesis):
        return None
    given = np.atleast_1d(hypothesis)
    if given.size and all(isinstance(name, str) for name in given.flat):
        return [str(name) for name in given.flat]
    return None


def as_restrictions(contrasts: Any, names: Sequence[str]) -> Restrictions:
    """Read one contrast, or a row for each of several, over the coefficients with these names."""
    matrix = _as_matrix(contrasts, names)
    if matrix.shape[1] != len(names) or not matrix.size or not np.isfinite(matrix).all():
        raise InputError(f"a contrast needs a finite number for each of {len(names)} coefficients")
    R = sparse.csr_array(matrix, dtype=float)
    table = _with_labels(contrasts)
    if getattr(table, "ndim", 0) == 2:
        return Restrictions(R, list(table.index))
    picks_coefficients = (np.diff(R.indptr) == 1).all() and (R.data == 1).all()
    return Restrictions(
        R, [names[j] for j in R.indices] if picks_coefficients else range(len(matrix))
    )


def as_values(value: Any, labels: Sequence[Hashable]) -> np.ndarray:
    """One number for each restriction. Labels may be the restrictions' own, or their positions."""
    if (labelled := _with_labels(value)) is not None:
        given = _by_label(labelled, "value")
        if given.keys() >= set(labels):
            value = [given[label] for label in labels]
        elif given.keys() == set(range(len(labels))):
            value = [given[position] for position in range(len(labels))]
        else:
            missing = [str(label) for label in labels if label not in given]
            raise InputError(f"value is matched by its labels, and has none for {listed(missing)}")
    elif np.ndim(value) == 0:
        value = np.full(len(labels), value)
    return arrays.as_column(value, "value", len(labels))


def check_size(df: int, n_clusters: int | None) -> None:
    """Refuse a test of too many restrictions. G clusters allow at most G − 1."""
    most = MAX_RESTRICTIONS if n_clusters is None else min(MAX_RESTRICTIONS, n_clusters - 1)
    if df > most:
        with_clusters = f" with {n_clusters:,} clusters" if n_clusters else ""
        raise InputError(f"at most {most:,} restrictions can be tested{with_clusters}: {df:,}")


def chi_squared_test(gap: np.ndarray, variance: np.ndarray, negligible: np.ndarray) -> WaldTest:
    """Test that `gap` has the mean 0. Its `variance` must exceed what rounding could explain."""
    df = len(gap)
    if np.isnan(variance).any():
        return WaldTest(np.nan, df, np.nan)
    factor = cholesky(variance)
    if factor is None or cholesky(variance - negligible) is None:
        raise InputError(
            "the restrictions' covariance is singular: one follows from the others, or rests"
            " on a single cluster or on rows that are fitted exactly"
        )
    statistic = float(gap @ factor.solve(gap))
    return WaldTest(statistic, df, float(chdtrc(df, statistic)))


def with_hotelling_pvalue(test: WaldTest, n_clusters: int, cluster_factor: float) -> WaldTest:
    """The same test, with a p-value that allows for the number of clusters."""
    df_denominator = n_clusters - test.df
    F = test.statistic * cluster_factor * df_denominator / (test.df * n_clusters)
    return test._replace(pvalue=float(fdtrc(test.df, df_denominator, F)))


def _as_matrix(contrasts: Any, names: Sequence[str]) -> np.ndarray:
    """Contrasts as rows. A coefficient that labelled contrasts do not name gets 0."""
    if isinstance(contrasts, list | tuple) and any(
        _with_labels(row) is not None for row in contrasts
    ):
        rows = [_as_matrix(row, names) for row in contrasts]
        if any(row.shape[1] != len(names) for row in rows):
            raise InputError(f"a contrast needs a number for each of {len(names)} coefficients")
        return np.vstack(rows)
    labelled = _with_labels(contrasts)
    if labelled is None:
        is_one_row = not isinstance(contrasts, list | tuple) or all(map(np.isscalar, contrasts))
        return arrays.as_matrix(np.atleast_2d(contrasts) if is_one_row else contrasts)[0]
    given = _by_label(labelled, "a contrast")
    position = {name: j for j, name in enumerate(names)}
    for label in given:
        if label not in position:
            raise unknown_name("coefficient", str(label), names)
    columns = arrays.as_matrix([np.atleast_1d(column) for column in given.values()])[0]
    matrix = np.zeros((columns.shape[1], len(names)))
    matrix[:, [position[label] for label in given]] = columns.T
    return matrix


def _by_label(labelled: Any, what: str) -> dict[Any, Any]:
    """The values of a Series or the columns of a DataFrame, under their labels."""
    by_label = dict(labelled.items())
    if len(by_label) < len(labelled.keys()):
        raise InputError(f"{what} has a label twice")
    return by_label


def _with_labels(values: Any) -> Any:
    """Values that carry labels as a dict, a Series or a DataFrame, and otherwise None."""
    if isinstance(values, Mapping) or hasattr(values, "iloc"):
        return values
    if isinstance(values, np.ndarray) and values.dtype.names:
        return {name: values[name] for name in values.dtype.names}
    is_table = hasattr(values, "columns")  # of Polars or Arrow
    has_coordinates = bool(getattr(values, "indexes", None))  # of xarray
    return values.to_pandas() if is_table or has_coordinates else None
