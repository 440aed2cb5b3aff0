"""Comparing cells of a study's results, replication by replication.

The cells of one replication share its data and pilot, so their errors are correlated. A ratio of
their MSEs must therefore take its standard error from the replications, and not from the summary.

A *cell* is one method at one value of every setting.
"""

import numpy as np
import pandas as pd

from mvrs_sim.report.cells import select
from mvrs_sim.study.metrics import Ratio, paired_ratio
from mvrs_sim.study.storage.results import Results


def by_replication(results: Results, cells: pd.DataFrame, column: str) -> pd.DataFrame:
    """Give a row for each replication and a column for each cell, with NaN for a failed fit."""
    rows = results.replications[results.replications["cell"].isin(cells["cell"])]
    return rows.pivot(index="replication", columns="cell", values=column)


def coefficient_errors(results: Results, cell: str) -> pd.DataFrame:
    """One cell's estimates less the reference, with a column for each term.

    Each replication that did not fail has a row.
    """
    terms = select(results.coefficients, cell=cell)
    fits = select(results.replications, cell=cell, failure="")
    theta = np.reshape(list(fits["theta"]), (len(fits), len(terms)))
    errors = theta - terms["reference"].to_numpy()
    return pd.DataFrame(errors, index=fits["replication"], columns=terms["term"])


def mse_ratio(results: Results, top: pd.DataFrame, bottom: pd.DataFrame) -> Ratio:
    """The ratio of the MSEs that tables show, or of their geometric means over several cells."""
    return paired_ratio(squared_errors(results, top), squared_errors(results, bottom))


def estimated_ratio(results: Results, cells: pd.DataFrame) -> Ratio:
    """The mean estimated MSE over the empirical MSE."""
    estimated = by_replication(results, cells, "mse_estimated")
    return paired_ratio(estimated, squared_errors(results, cells))


def with_timings(results: Results) -> pd.DataFrame:
    """The summary with the number of timed fits, and their median and quartiles in seconds."""
    times = results.timings[["cell", "repeats", "median", "q1", "q3"]]
    return results.summary.merge(times, on="cell")


def squared_errors(results: Results, cells: pd.DataFrame) -> pd.DataFrame:
    """Squared errors, less the control variate in the cells that have one."""
    plain = by_replication(results, cells, "squared_error")
    return by_replication(results, cells, "squared_error_cv").fillna(plain)
