"""Pairing each cell with its baseline's, and the gain over it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mvrs_sim.study.metrics import paired_gain

Row = Mapping[Any, Any]
_SAME_DATA = ["case", "outliers", "N", "n0", "target", "seed"]


def with_gains(summary: pd.DataFrame, replications: pd.DataFrame) -> pd.DataFrame:
    """Compare each cell with its baseline sampler's cell on the same data, if there is one.

    The control variate is used if both have it. On one side alone, it would undo the pairing.
    """
    errors = replications.set_index("replication")[["cell", "squared_error", "squared_error_cv"]]
    by_cell = dict(iter(errors.groupby("cell")))
    shared = [
        *_SAME_DATA,
        *(name for name in summary.columns if name.startswith(("case.", "metric."))),
    ]
    rows, on_same_data = summary.to_dict("records"), defaultdict(list)
    for row in rows:
        on_same_data[row["sampler"], *(str(row[name]) for name in shared)].append(row)
    partners, gains = [""] * len(rows), np.full((len(rows), 2), np.nan)
    for i, row in enumerate(rows):
        candidates = on_same_data[row["baseline"], *(str(row[name]) for name in shared)]
        if partner := _partner(row, candidates):
            is_plain = np.isnan(row["mse_cv"] + partner["mse_cv"])
            column = "squared_error" if is_plain else "squared_error_cv"
            gains[i] = paired_gain(by_cell[row["cell"]][column], by_cell[partner["cell"]][column])
            partners[i] = partner["cell"]
    return summary.assign(baseline_cell=partners, gain=gains[:, 0], gain_mcse=gains[:, 1])


def _partner(row: Row, candidates: Sequence[Row]) -> Row | None:
    """The baseline's cell at the same n and `refine`, and at the same k or else its first.

    A method that takes no n, or that is not refined, is compared with whatever the other has.
    """
    candidates = [x for x in candidates if x["n"] == row["n"]] or [
        x for x in candidates if _takes_no_n(x) or _takes_no_n(row)
    ]
    candidates = [x for x in candidates if x["refine"] == row["refine"]] or [
        x for x in candidates if not x["refine"]
    ]
    if not candidates:
        return None
    k = row["k"] if any(x["k"] == row["k"] for x in candidates) else candidates[0]["k"]
    found = [x for x in candidates if x["k"] == k or x["k"] == x["n"]]
    return found[0] if len(found) == 1 else None  # Several sizes or definitions give no one gain.


def _takes_no_n(row: Row) -> bool:
    return row["n"] in (0, row["N"])
