"""Comparing cells of a study's results, replication by replication."""

import numpy as np
import pandas as pd

from mvrs_sim.study.metrics import Ratio, paired_ratio
from mvrs_sim.study.storage.results import Results


def by_replication(results: Results, cells: pd.DataFrame, column: str) -> pd.DataFrame:
    """Give a row for each replication and a column for each cell, with NaN for a failed fit."""
    rows = results.replications[results.replications["cell"].isin(cells["cell"])]
    return rows.pivot(index="replication", columns="cell", values=column)


def coefficient_errors(results: Results, cell: str) -> pd.DataFrame:
    """Give a row for each replication that was fitted, and a column for each term."""
    terms, rows = (x[x["cell"] == cell] for x in (results.coefficients, results.replications))
    rows = rows[rows["failure"] == ""]
    theta = np.reshape(list(rows["theta"]), (len(rows), len(terms)))
    return pd.DataFrame(theta - terms["reference"].to_numpy(), rows["replication"], terms["term"])


def mse_ratio(results: Results, top: pd.DataFrame, bottom: pd.DataFrame) -> Ratio:
    """The ratio of the MSEs that tables show, or of their geometric means over several cells."""
    return paired_ratio(squared_errors(results, top), squared_errors(results, bottom))


def estimated_ratio(results: Results, cells: pd.DataFrame) -> Ratio:
    """The mean estimated MSE over the empirical MSE."""
    estimated = by_replication(results, cells, "mse_estimated")
    return paired_ratio(estimated, squared_errors(results, cells))


def with_timings(results: Results) -> pd.DataFrame:
    times = results.timings[["cell", "repeats", "median", "q1", "q3"]]
    return results.summary.merge(times, on="cell")


def squared_errors(results: Results, cells: pd.DataFrame) -> pd.DataFrame:
    """Squared errors, less the control variate in the cells that have one."""
    plain = by_replication(results, cells, "squared_error")
    return by_replication(results, cells, "squared_error_cv").fillna(plain)
