"""Adding up the jobs that share one `out`: those of a sweep, and commands run side by side.

The results of a job that ended before this command began are replaced, not added to.
"""

import json
import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock

from mvrs_sim.errors import InputError
from mvrs_sim.study.storage.results import (
    CELL_COLUMNS,
    TABLES,
    Results,
    load_results,
    with_gains,
    write_results,
)

Job = Mapping[str, Any]
log = logging.getLogger("mvrs_sim")


def lock(out: Path) -> FileLock:
    return FileLock(out / ".lock")


def publish(results: Results, out: Path, began: datetime) -> None:
    """Write results to `out`, together with those of the jobs that ended there since `began`."""
    with lock(out):
        if jobs := _jobs_since(out, began):
            try:
                results = _merge(load_results(out), jobs, results)
            except InputError as error:
                log.warning("%s; the other jobs are left out of the summary", error)
        write_results(results, out)
        for stale in ("mse.png", "mse.pdf"):  # The command line draws them again.
            (out / stale).unlink(missing_ok=True)


def _jobs_since(out: Path, began: datetime) -> list[Job]:
    try:
        jobs = json.loads((out / "manifest.json").read_bytes())["jobs"]
        return [job for job in jobs if datetime.fromisoformat(job["finished"]) >= began]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _merge(earlier: Results, earlier_jobs: list[Job], latest: Results) -> Results:
    jobs = [*earlier_jobs, *latest.manifest["jobs"]]
    names = {group: _distinct_names(jobs, group) for group in ("case", "sampler")}

    def stack(table: str) -> pd.DataFrame:
        parts = (getattr(x, table).assign(part=i) for i, x in enumerate((earlier, latest)))
        frame = pd.concat(parts, ignore_index=True)
        frame = frame[frame["cell"].isin(names["case"])]
        return frame.assign(**{group: frame["cell"].map(x) for group, x in names.items()})

    # A cell that two jobs ran is taken from the one with more replications.
    ranked = stack("summary").sort_values(["R", "part"])
    kept = ranked.drop_duplicates(CELL_COLUMNS, keep="last")[["cell", "part"]]
    tables = {name: stack(name).merge(kept).drop(columns="part") for name in TABLES}
    tables["summary"] = with_gains(tables["summary"], tables["replications"])
    return replace(latest, manifest=latest.manifest | {"jobs": jobs}, **tables)


def _distinct_names(jobs: Sequence[Job], group: str) -> dict[str, str]:
    """Name each cell's case or sampler. Where jobs define one differently, say how.

    If the difference is not in its settings, as with other data behind one name, number them.
    """
    found: dict[str, tuple[str, str]] = {}
    keys: dict[str, list[str]] = defaultdict(list)
    for job in jobs:
        for cell, labels in job["cells"].items():
            name, key = labels[group]
            name = _with_settings(name, job, jobs, group)
            found[cell] = name, key
            keys[name] += [] if key in keys[name] else [key]
    return {
        cell: f"{name}#{keys[name].index(key) + 1}" if len(keys[name]) > 1 else name
        for cell, (name, key) in found.items()
    }


def _with_settings(name: str, job: Job, jobs: Sequence[Job], group: str) -> str:
    own = job["config"][group][name]
    others = [x["config"][group].get(name, own) for x in jobs]
    differing = {key for x in others for key in own | x if x.get(key) != own.get(key)}
    settings = [f"{key}={own[key]}" for key in sorted(differing) if key in own]
    return f"{name}[{','.join(settings)}]" if settings else name
