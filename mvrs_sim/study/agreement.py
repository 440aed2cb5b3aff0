"""Judging whether the fresh results of a rerun agree with the stored ones.

Each job's replications are compared as it ends. If all of them were run and agree, the tables are
compared too, as a table could have been edited without its replications.

A *job* is one study among those that wrote to the folder; a sweep has several. A *cell* is one
sampler on one case at one value of every setting. *Extras* are the named numbers that a method
reports beside its estimate.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mvrs_sim.study.storage import archive_files
from mvrs_sim.study.storage.labels import Job
from mvrs_sim.study.storage.merge import merge
from mvrs_sim.study.storage.results import CELL_COLUMNS, Results

TOLERANCE = 1e-6  # relative. Another processor or BLAS changes only the last bits.
# The columns of replications that hold a number for each coefficient, under what a user calls them.
_ESTIMATES = {
    "estimates": ["theta"],
    "standard errors": ["se"],
    "intervals": ["interval_lower", "interval_upper"],
}
# Each table that is compared, with its file and the columns that identify a row.
_TABLES = {
    "summary": ("summary.csv", ["cell"]),
    "coefficients": ("coefficients.csv", ["cell", "term"]),
    "replications": ("replications.parquet", ["cell", "replication"]),
}
log = logging.getLogger("mvrs_sim")


@dataclass
class Comparison:
    """The findings so far of comparing the fresh results with the stored ones."""

    stored: Results
    fresh: list[Results] = field(default_factory=list)  # one for each job that was run
    compared: int = 0  # replications, over all cells
    is_identical: bool = True  # whether they all have the same bits
    differences: list[str] = field(default_factory=list)  # a line for each cell or table
    not_run: set[str] = field(default_factory=set)  # the keys of cells that are not archived
    metrics_not_run: set[str] = field(default_factory=set)
    tables_checked: bool = False
    _fresh_keys: dict[str, str] = field(default_factory=dict)  # by the stored cell's key

    def add_job(self, job: Job, R: int, fresh: Results | None) -> None:
        """Compare a stored job's first R replications with its fresh results, if it has any."""
        if fresh is None:
            self.not_run.update(job["cells"])
            return
        self.fresh.append(fresh)
        (record,) = archive_files.records(fresh.manifest)
        for case, hashes in record["tables"].items():
            if hashes != job["archive"]["tables"].get(case):
                message = "note: the data of case %s is not the same as the study's: check its file"
                log.warning(message, case)

        own_columns = [*job["metrics"], *job["extras"]]
        if job["archive"]["left_out"]["metric"]:
            self.metrics_not_run.update(job["archive"]["left_out"]["metric"])
            own_columns = [*fresh.metrics, *job["extras"]]

        keys_by_place = {place: key for key, place in record["cells"].items()}
        stored_rows = self.stored.replications
        old_cells = _by_cell(stored_rows[stored_rows["replication"] < R])
        new_cells = _by_cell(fresh.replications)
        for key in [key for key in job["cells"] if key in old_cells]:
            fresh_key = keys_by_place.get(job["archive"]["cells"][key])
            if fresh_key is None:
                self.not_run.add(key)
                continue
            self._fresh_keys[key] = fresh_key
            old = old_cells[key]
            new = new_cells[fresh_key].reindex(old.index)
            if difference := self._compare_cell(old, new, own_columns):
                self.differences.append(f"{self._cell_name(job, key, old)}: {difference}")

    def _compare_cell(self, old: pd.DataFrame, new: pd.DataFrame, own_columns: list[str]) -> str:
        """Count one cell's replications as compared, and say what differs in them, if anything."""
        self.compared += len(old)
        differs = np.zeros(len(old), bool)
        names = []
        for name, columns in (_ESTIMATES | {name: [name] for name in own_columns}).items():
            old_numbers, new_numbers = _numbers(old, columns), _numbers(new, columns)
            agrees = _agree(old_numbers, new_numbers)
            self.is_identical &= bool(_agree(old_numbers, new_numbers, tolerance=0).all())
            if not agrees.all():
                names.append(name)
                differs |= ~agrees
        if not names:
            return ""
        return (
            f"{differs.sum()} of {len(old)} replications differ in their {', '.join(names)}; "
            f"the first is number {old.index[differs.argmax()]}"
        )

    def _cell_name(self, job: Job, key: str, rows: pd.DataFrame) -> str:
        """A cell's case and sampler, and its values of the settings that vary."""
        values = {name: rows[name].iloc[0] for name in CELL_COLUMNS}
        values |= job["cells"][key]["settings"]
        names = ["case", "sampler", *self.stored.settings]
        return " ".join(f"{name}={values[name]}" for name in names if name in values)

    def check_tables(self) -> None:
        """Compare the tables' numbers, provided that the same replications went into both."""
        if self.differences or self.not_run or not self.fresh:
            return
        fresh = merge(self.fresh)
        stored_sizes = self.stored.summary.set_index("cell")["R"].rename(self._fresh_keys)
        if stored_sizes.to_dict() == fresh.summary.set_index("cell")["R"].to_dict():
            self.differences += self._table_differences(fresh)
            self.tables_checked = True

    def _table_differences(self, fresh: Results) -> Iterator[str]:
        """A line for each stored table whose numbers differ from the fresh table's."""
        for table, (file, index) in _TABLES.items():
            old = getattr(self.stored, table)
            old = old.assign(cell=old["cell"].map(self._fresh_keys)).set_index(index)
            new = getattr(fresh, table).set_index(index).reindex(old.index)
            # Other versions of libraries give other warnings, which change no result.
            measures = [x for x in old.select_dtypes("number") if x in new and x != "warned"]
            differing = [
                name
                for name in measures
                if not _agree(_numbers(old, [name]), _numbers(new, [name])).all()
            ]
            if differing:
                yield f"{file} differs in {', '.join(differing)}, though the estimates agree"


def _by_cell(replications: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each cell's rows, indexed by replication."""
    return dict(iter(replications.set_index("replication").groupby("cell")))


def _numbers(rows: pd.DataFrame, columns: list[str]) -> np.ndarray:
    """Columns of numbers or of arrays as one matrix, with NaN for any column or value missing."""
    blocks = []
    for name in columns:
        column = rows[name] if name in rows else pd.Series(np.nan, rows.index)
        if column.dtype != object:
            blocks.append(column.to_numpy(float)[:, None])
            continue
        arrays = [np.array(value, float) for value in column]  # None becomes NaN.
        block = np.full((len(arrays), max(array.size for array in arrays)), np.nan)
        for row, array in zip(block, arrays, strict=True):
            row[:] = array
        blocks.append(block)
    return np.hstack(blocks)


def _agree(old: np.ndarray, new: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
    """Whether each row agrees. A number near 0 is judged by the usual size of its column."""
    if old.shape != new.shape:  # Then only rows that are missing from both agree.
        return np.isnan(old).all(axis=1) & np.isnan(new).all(axis=1)
    usual_size = np.median(np.abs(np.nan_to_num(old, posinf=0, neginf=0)), axis=0)
    return np.isclose(new, old, tolerance, tolerance * usual_size, equal_nan=True).all(axis=1)
