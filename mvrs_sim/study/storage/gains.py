"""Pairing each cell of a summary with its baseline's cell, and computing the gain over it.

A *cell* is one sampler at one value of every setting, and is one row of the summary. Its *gain* is
1 − its MSE / the MSE of its *baseline*, which is another sampler on the same data.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mvrs_sim.study.metrics import paired_gain

Row = Mapping[Any, Any]  # of the summary
_SAME_DATA = ["case", "outliers", "N", "n0", "target", "seed"]


def with_gains(summary: pd.DataFrame, replications: pd.DataFrame) -> pd.DataFrame:
    """Compare each cell with its baseline sampler's cell on the same data, if there is one.

    The control variate is used if both have it. On one side alone, it would undo the pairing.
    """
    errors = replications.set_index("replication")[["cell", "squared_error", "squared_error_cv"]]
    by_cell = dict(iter(errors.groupby("cell")))
    settings = [name for name in summary.columns if name.startswith(("case.", "metric."))]

    def data_of(row: Row) -> tuple[str, ...]:
        return tuple(str(row[name]) for name in (*_SAME_DATA, *settings))  # As text, NaN == NaN.

    rows = summary.to_dict("records")
    by_sampler_and_data = defaultdict(list)
    for row in rows:
        by_sampler_and_data[row["sampler"], data_of(row)].append(row)

    baseline_cells = [""] * len(rows)
    gains = np.full((len(rows), 2), np.nan)  # each with its error
    for i, row in enumerate(rows):
        baseline = _baseline_row(row, by_sampler_and_data[row["baseline"], data_of(row)])
        if baseline is None:
            continue
        both_have_cv = not np.isnan(row["mse_cv"] + baseline["mse_cv"])
        column = "squared_error_cv" if both_have_cv else "squared_error"
        gains[i] = paired_gain(by_cell[row["cell"]][column], by_cell[baseline["cell"]][column])
        baseline_cells[i] = baseline["cell"]
    return summary.assign(baseline_cell=baseline_cells, gain=gains[:, 0], gain_mcse=gains[:, 1])


def _baseline_row(row: Row, candidates: Sequence[Row]) -> Row | None:
    """Choose the baseline's row for a cell. Gives None unless exactly one row matches.

    It has the same n, unless either method takes no n. It has the same `refine`, or else none. It
    has the same k, or else the baseline's first.
    """
    same_n = [x for x in candidates if x["n"] == row["n"]]
    candidates = same_n or [x for x in candidates if _takes_no_n(x) or _takes_no_n(row)]
    same_refine = [x for x in candidates if x["refine"] == row["refine"]]
    candidates = same_refine or [x for x in candidates if not x["refine"]]
    if not candidates:
        return None
    has_same_k = any(x["k"] == row["k"] for x in candidates)
    k = row["k"] if has_same_k else candidates[0]["k"]
    found = [x for x in candidates if x["k"] in (k, x["n"])]  # OMVRS always has k = n.
    return found[0] if len(found) == 1 else None  # Several sizes or definitions give no one gain.


def _takes_no_n(row: Row) -> bool:
    """Whether the row's method chooses its own size, or fits every row."""
    return row["n"] in (0, row["N"])
