"""A study's tables: making them from its outcomes, writing them to `out`, and reading them back.

Results of earlier releases are read too. A column that they lack is added, and left empty.

A *cell* is one sampler on one case at one value of every setting, and its *outcomes* are its
replications. A *job* is one run of one study, and `out` is a results folder.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mvrs_sim.errors import InputError
from mvrs_sim.io.spreadsheet import to_csv
from mvrs_sim.study import metrics
from mvrs_sim.study.grid import Cell
from mvrs_sim.study.storage import archive_files
from mvrs_sim.study.storage.gains import with_gains
from mvrs_sim.study.storage.labels import cells_of, plain_names, setting_columns
from mvrs_sim.study.storage.outcomes import Outcomes
from mvrs_sim.study.storage.result_files import write_together
from mvrs_sim.study.storage.store import FORMAT, refuse_newer

CELL_COLUMNS = ["case", "sampler", "n", "k", "refine", "outliers", "N", "n0", "target", "seed"]
TABLES = ("summary", "coefficients", "replications", "timings")
_TEXT_COLUMNS = (
    *("case", "sampler", "target", "term", "cell"),
    *("baseline", "baseline_cell", "failure", "warning"),
)
# The columns that earlier releases did not write, each with the value that stands for "unknown".
_ADDED: dict[str, dict[str, Any]] = {
    "summary": {
        **dict.fromkeys(["mse_cv", "mse_cv_mcse", "rows", "passes", "mse_asymptotic"], np.nan),
        **dict.fromkeys(["median_squared_error", "median_squared_error_mcse"], np.nan),
        **dict.fromkeys(["rows_held", "gradients"], np.nan),
        "warned": 0,
        "warning": "",
        "baseline_cell": "",
    },
    "coefficients": {
        **dict.fromkeys(["sd", "sd_mcse", "mean_se", "mean_se_mcse"], np.nan),
        **dict.fromkeys(["length", "length_mcse", "reject", "reject_mcse"], np.nan),
    },
    "replications": {
        **dict.fromkeys(["squared_error_cv", "rows", "rows_held", "passes", "gradients"], np.nan),
        "warning": "",
    },
}


@dataclass(frozen=True, repr=False)
class Results:
    """A study's tables, and the manifest of the jobs that made them."""

    summary: pd.DataFrame
    coefficients: pd.DataFrame
    replications: pd.DataFrame
    timings: pd.DataFrame
    manifest: dict[str, Any]
    # The user's own code and definitions, by their paths under archive/.
    archived_files: dict[str, bytes] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle. One from version 0.2 or earlier has no archive."""
        vars(self).update({"archived_files": {}} | state)

    def __repr__(self) -> str:
        return f"<Results of {len(self.summary)} cells: {', '.join(TABLES)}, manifest>"

    @property
    def settings(self) -> list[str]:
        """The columns, besides `case` and `sampler`, that tell the cells apart."""
        varying = [name for name in CELL_COLUMNS[2:] if self.summary[name].nunique() > 1]
        return [*varying, *(name for name in self.summary.columns if "." in name)]

    @property
    def metrics(self) -> list[str]:
        """The columns that the metrics gave."""
        names = []
        for job in self.manifest["jobs"]:
            # Before format 3 a job listed none, as each metric gave one column of its own name.
            names += job.get("metrics", job["config"].get("metric") or ())
        return list(dict.fromkeys(names))

    @property
    def extras(self) -> list[str]:
        """The columns that came from the `extra` of methods' estimates."""
        names = [name for job in self.manifest["jobs"] for name in job.get("extras", ())]
        return list(dict.fromkeys(names))

    @property
    def cautions(self) -> list[str]:
        """A warning for each case and sampler whose MSE rests on a few wild replications."""
        cautions = []
        for (case, sampler), rows in self.replications.groupby(["case", "sampler"], sort=False):
            cells = [cell for _, cell in rows.groupby("cell", sort=False)]
            if evidence := _heavy_tail_evidence(cells):
                cautions.append(
                    f"The errors of {sampler} on {case} have a heavy tail: {evidence}. The MSE and "
                    "gains may be far off, so look at median_squared_error too."
                )
        return cautions

    @property
    def has_archive(self) -> bool:
        """Whether `python -m mvrs_sim.cli.rerun` can run the whole study again."""
        records = archive_files.records(self.manifest)
        has_gaps = any(any(record["left_out"].values()) for record in records)
        return len(records) == len(self.manifest["jobs"]) and not has_gaps

    @property
    def commands(self) -> list[str]:
        """The command lines that made the results, without the folders of their machine."""
        records = archive_files.records(self.manifest)
        return list(dict.fromkeys(archive_files.public_command(x) for x in records if x["command"]))

    @property
    def complete(self) -> bool:
        """False if the study was stopped, so that it has fewer replications than were asked for."""
        return all(job.get("complete", True) for job in self.manifest["jobs"])

    def with_plain_names(self) -> "Results":
        """Name a case `mzNormal`, not `mzNormal[rho=0.5]`, where a column has the setting too."""
        cells = cells_of(self.manifest)
        if not all("settings" in cell for cell in cells.values()):  # format 1
            return self
        return self.renamed({group: plain_names(cells, group) for group in ("case", "sampler")})

    def renamed(self, names: Mapping[str, Mapping[str, str]]) -> "Results":
        """Rename cases or samplers. `names[column][cell's key]` is the new name."""
        tables = {name: getattr(self, name) for name in TABLES}
        for column, by_cell in names.items():
            tables = {k: x.assign(**{column: x["cell"].map(by_cell)}) for k, x in tables.items()}
        return replace(self, **tables)


def _heavy_tail_evidence(cells: Sequence[pd.DataFrame]) -> str:
    """Describe the first cell in which a few replications make most of the MSE, if there is one."""
    found = []
    for cell in cells:
        if few := metrics.few_that_dominate(cell["squared_error"].to_numpy()):
            found.append((cell, *few))
    if not found:
        return ""
    cell, count, share = found[0]
    verb = "makes" if count == 1 else "make"
    fitted = cell["squared_error"].count()
    evidence = f"{count} of {fitted:,} replications {verb} {share:.0%} of the MSE"
    if len(cells) == 1:
        return evidence
    n = cell["n"].iloc[0]
    place = f"in one with n = {n}" if n else "in one of them"
    return f"it shows in {len(found)} of {len(cells)} cells, and {place}, {evidence}"


def tabulate(
    outcomes: Mapping[Cell, Outcomes],
    own_columns: Sequence[str],
    seconds: Mapping[str, np.ndarray],
    manifest: dict[str, Any],
) -> Results:
    """Make the tables of a study.

    `own_columns` names the metrics' and the methods' own numbers among the outcomes' measures.
    `seconds` holds, by key, the times of the cells that were timed alone.
    """
    summary, coefficients, replications, timings = [], [], [], []
    for cell, x in outcomes.items():
        names = cell.labels | {"cell": cell.key}
        summary.append(names | _summary_row(cell, x, own_columns))
        coefficients.append(pd.DataFrame(names | metrics.per_coefficient(x)))
        replications.append(pd.DataFrame(names | _replication_columns(x, own_columns)))
        quartiles = _quartiles(seconds.get(cell.key, np.array([])))
        timings.append(names | {"study_seconds": x.seconds.mean()} | quartiles)
    results = Results(
        summary=pd.DataFrame(summary),
        coefficients=pd.concat(coefficients, ignore_index=True),
        replications=pd.concat(replications, ignore_index=True),
        timings=pd.DataFrame(timings),
        manifest={"format": FORMAT} | manifest,
    )
    return compared(results)


def _summary_row(cell: Cell, outcomes: Outcomes, own_columns: Sequence[str]) -> dict[str, Any]:
    """A cell's measures, with room for the gain, and with the long texts last."""
    measures = metrics.summarise(outcomes, own_columns)
    reasons = {name: measures.pop(name) for name in ("warning", "failure")}
    gain = {
        "baseline": cell.method.baseline,
        "baseline_cell": "",
        "gain": np.nan,
        "gain_mcse": np.nan,
    }
    return measures | gain | reasons


def _replication_columns(outcomes: Outcomes, own_columns: Sequence[str]) -> dict[str, Any]:
    """A cell's columns of replications.parquet, which has a row for each replication."""
    columns = {
        "replication": outcomes.replication,
        "failure": outcomes.failure.astype(str),
        **metrics.per_replication(outcomes, own_columns),
        "warning": outcomes.warning.astype(str),
        "theta": list(outcomes.theta),
        "se": list(outcomes.se),
    }
    if outcomes.has_own_interval().any():
        lower, upper = outcomes.interval_ends()
        columns.setdefault("interval_lower", list(lower))  # unless a metric has that name
        columns.setdefault("interval_upper", list(upper))
    return columns


def compared(results: Results) -> Results:
    """Add what depends on several cells: a column for each setting that varies, and the gains."""
    settings = setting_columns(cells_of(results.manifest))
    tables = {}
    for name in TABLES:
        table = getattr(results, name)
        # The columns of settings, which alone have a dot in their names, are made anew.
        others = [x for x in table if x not in (*CELL_COLUMNS, "cell") and "." not in x]
        table = table[[*CELL_COLUMNS, *others, "cell"]].join(settings, on="cell")
        tables[name] = table[[*CELL_COLUMNS, *settings, *others, "cell"]]
    tables["summary"] = with_gains(tables["summary"], tables["replications"])
    return replace(results, **tables)


def write_results(results: Results, out: Path) -> None:
    """Write the tables, the archive and the manifest in the place of those that `out` holds."""
    files = {"replications.parquet": results.replications.to_parquet(index=False)}
    for name in ("summary", "coefficients", "timings"):
        files[f"{name}.csv"] = to_csv(getattr(results, name)).encode()
    files |= archive_files.files_to_write(results.manifest, results.archived_files)
    files["manifest.json"] = json.dumps(results.manifest, indent=1).encode()
    outdated = archive_files.outdated_files(out, results.manifest)
    write_together(out, files)
    archive_files.remove(outdated)


def load_results(out: str | Path) -> Results:
    """Read the tables that a study wrote, in this format or an earlier one."""
    out = Path(out)
    try:
        manifest = json.loads((out / "manifest.json").read_bytes())
        refuse_newer(manifest["format"], "it")
        settings = setting_columns(cells_of(manifest))
        text = [*_TEXT_COLUMNS, *settings.select_dtypes(exclude="number")]
        tables = {x: _read_csv(out / f"{x}.csv", text) for x in TABLES if x != "replications"}
        tables["replications"] = pd.read_parquet(out / "replications.parquet")
        tables |= {name: _with_columns(tables[name], added) for name, added in _ADDED.items()}
        results = Results(
            **tables, manifest=manifest, archived_files=archive_files.read_files(out, manifest)
        )
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"cannot read a study's results from {out}: {error}") from error
    cells = {frozenset(getattr(results, name)["cell"]) for name in TABLES}
    if len(cells) > 1 or results.summary["R"].sum() != len(results.replications):
        raise InputError(f"the tables in {out} are from different runs: run the study again")
    return results


def _with_columns(table: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """Add those of the columns that the table lacks, and keep `cell` last."""
    missing = {name: value for name, value in columns.items() if name not in table}
    return table.drop(columns="cell").assign(**missing, cell=table["cell"])


def _read_csv(path: Path, text: Sequence[str]) -> pd.DataFrame:
    """Read a table back exactly. The columns in `text` are text, and all others numbers."""
    # All is read as text, as pandas would take a case named "NA" for a gap, and round a last digit.
    fields = pd.read_csv(path, dtype=str, keep_default_na=False)
    columns = {}
    for name, column in fields.items():
        # `to_csv` puts a ' before text that a spreadsheet would run as a formula.
        columns[name] = column.str.removeprefix("'") if name in text else _numbers(column)
    return pd.DataFrame(columns)


def _numbers(fields: "pd.Series") -> np.ndarray:
    """Integers if all fields are, or else floats, with NaN for an empty field."""
    if fields.str.isdecimal().all():
        return np.array([int(x) for x in fields])
    return np.array([float(x or "nan") for x in fields])


def _quartiles(seconds: np.ndarray) -> dict[str, float]:
    """The number and the quartiles of a cell's times. A failed fit has NaN, and is left out."""
    timed = seconds[np.isfinite(seconds)]
    if not len(timed):
        return {"repeats": 0, "median": np.nan, "q1": np.nan, "q3": np.nan}
    median, q1, q3 = np.quantile(timed, [0.5, 0.25, 0.75])
    return {"repeats": len(timed), "median": median, "q1": q1, "q3": q3}
