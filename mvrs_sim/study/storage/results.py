"""A study's tables, and the files in `out` that hold them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mvrs_sim.errors import InputError
from mvrs_sim.io.disk import write_atomically
from mvrs_sim.io.spreadsheet import to_csv
from mvrs_sim.study import metrics
from mvrs_sim.study.grid import Cell
from mvrs_sim.study.storage.store import FORMAT, Outcomes, refuse_newer

CELL_COLUMNS = ["case", "sampler", "n", "k", "refine", "outliers", "N", "n0", "target", "seed"]
TABLES = ("summary", "coefficients", "replications", "timings")
_TEXT_COLUMNS = ("case", "sampler", "target", "baseline", "failure", "term", "cell")


@dataclass(frozen=True, repr=False)
class Results:
    """A study's tables. Each starts with the columns that name a cell, and ends with `cell`."""

    summary: pd.DataFrame
    coefficients: pd.DataFrame
    replications: pd.DataFrame
    timings: pd.DataFrame
    manifest: dict[str, Any]

    def __repr__(self) -> str:
        return f"<Results of {len(self.summary)} cells: {', '.join(TABLES)}, manifest>"


def tabulate(
    outcomes: Mapping[Cell, Outcomes], seconds: Mapping[str, np.ndarray], manifest: dict[str, Any]
) -> Results:
    """Make the tables. `seconds` holds, by key, the times of the cells that were timed alone."""
    rows: dict[str, list[dict[str, Any]]] = {name: [] for name in TABLES}
    for cell, x in outcomes.items():
        totals = metrics.summarise(x)
        reason = totals.pop("failure")
        comparison = {"baseline": cell.method.baseline, "gain": np.nan, "gain_mcse": np.nan}
        columns: dict[str, dict[str, Any]] = {
            "summary": totals | comparison | {"failure": reason},
            "coefficients": metrics.per_coefficient(x),
            "replications": {"replication": x.replication, "failure": x.failure.astype(str)}
            | metrics.per_replication(x)
            | {"theta": list(x.theta), "se": list(x.se)},
            "timings": {"study_seconds": x.seconds.mean()} | _spread(seconds.get(cell.key)),
        }
        for name in TABLES:
            rows[name].append(cell.labels | columns[name] | {"cell": cell.key})
    coefficients, replications = (
        pd.concat(map(pd.DataFrame, rows[name]), ignore_index=True)
        for name in ("coefficients", "replications")
    )
    summary = with_gains(pd.DataFrame(rows["summary"]), replications)
    timings = pd.DataFrame(rows["timings"])
    return Results(summary, coefficients, replications, timings, {"format": FORMAT} | manifest)


def with_gains(summary: pd.DataFrame, replications: pd.DataFrame) -> pd.DataFrame:
    """Compare each cell with its baseline sampler's cell at the same settings, if there is one."""
    errors = dict(iter(replications.set_index("replication").groupby("cell")["squared_error"]))
    rows = summary.to_dict("records")

    def place(row: Mapping[Any, Any], **changes: object) -> tuple[object, ...]:
        return tuple(changes.get(name, row[name]) for name in CELL_COLUMNS)

    cells = {place(row): row["cell"] for row in rows}
    gains = np.full((len(rows), 2), np.nan)
    for i, row in enumerate(rows):
        places = (place(row, sampler=row["baseline"], k=k) for k in (row["k"], 1, row["n"]))
        if baseline := next((cells[x] for x in places if x in cells), None):
            gains[i] = metrics.paired_gain(errors[row["cell"]], errors[baseline])
    return summary.assign(gain=gains[:, 0], gain_mcse=gains[:, 1])


def write_results(results: Results, out: Path) -> None:
    files = {
        "replications.parquet": results.replications.to_parquet(index=False),
        **{
            f"{x}.csv": to_csv(getattr(results, x)).encode()
            for x in ("summary", "coefficients", "timings")
        },
        "manifest.json": json.dumps(results.manifest, indent=1).encode(),
    }
    for name, content in files.items():
        write_atomically(out / name, content)


def load_results(out: str | Path) -> Results:
    """Read the tables that a study wrote to `out`."""
    out = Path(out)
    try:
        manifest = json.loads((out / "manifest.json").read_bytes())
        refuse_newer(manifest["format"], "it")
        results = Results(
            _read_csv(out / "summary.csv"),
            _read_csv(out / "coefficients.csv"),
            pd.read_parquet(out / "replications.parquet"),
            _read_csv(out / "timings.csv"),
            manifest,
        )
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"cannot read a study's results from {out}: {error}") from error
    cells = {frozenset(getattr(results, name)["cell"]) for name in TABLES}
    if len(cells) > 1 or results.summary["R"].sum() != len(results.replications):
        raise InputError(f"the tables in {out} are from different runs: run the study again")
    return results


def _read_csv(path: Path) -> pd.DataFrame:
    # Read as text, as pandas would take a case named "NA" for a gap and round the last digit.
    columns = pd.read_csv(path, dtype=str, keep_default_na=False).items()
    return pd.DataFrame(
        {k: x.str.removeprefix("'") if k in _TEXT_COLUMNS else _numbers(x) for k, x in columns}
    )


def _numbers(fields: "pd.Series") -> np.ndarray:
    if fields.str.isdecimal().all():
        return np.array([int(x) for x in fields])
    return np.array([float(x or "nan") for x in fields])


def _spread(seconds: Sequence[float] | np.ndarray | None) -> dict[str, float]:
    timed = np.array([] if seconds is None else seconds)
    timed = timed[np.isfinite(timed)]
    median, q1, q3 = np.quantile(timed, [0.5, 0.25, 0.75]) if len(timed) else [np.nan] * 3
    return {"repeats": len(timed), "median": median, "q1": q1, "q3": q3}
