"""Picking cells out of a study's results, and comparing them replication by replication."""

import pandas as pd

from mvrs_sim.study.metrics import Ratio, paired_ratio
from mvrs_sim.study.storage.results import Results


def select(cells: pd.DataFrame, **values: object) -> pd.DataFrame:
    """The rows in which each named column has the value given, or one of a list."""
    for column, value in values.items():
        cells = cells[cells[column].isin(value if isinstance(value, list) else [value])]
    return cells


def by_replication(
    results: Results, cells: pd.DataFrame, column: str = "squared_error"
) -> pd.DataFrame:
    """Give a row for each replication and a column for each cell, with NaN for a failed fit."""
    rows = results.replications[results.replications["cell"].isin(cells["cell"])]
    return rows.pivot(index="replication", columns="cell", values=column)


def mse_ratio(results: Results, top: pd.DataFrame, bottom: pd.DataFrame) -> Ratio:
    return paired_ratio(by_replication(results, top), by_replication(results, bottom))


def estimated_ratio(results: Results, cells: pd.DataFrame) -> Ratio:
    """The mean estimated MSE over the empirical MSE."""
    estimated = by_replication(results, cells, "mse_estimated")
    return paired_ratio(estimated, by_replication(results, cells))


def with_timings(results: Results) -> pd.DataFrame:
    times = results.timings[["cell", "repeats", "median", "q1", "q3"]]
    return results.summary.merge(times, on="cell")
