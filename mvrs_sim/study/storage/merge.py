"""Adding up the jobs that share one `out`: those of a sweep, and commands run side by side.

The results of a job that ended before this command began are replaced, not added to.

A *job* is one run of one study, `out` is its results folder, and manifest.json there lists the
jobs. A *cell* is one row of the summary. `began` is the time at which the current command started.
"""

import json
import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import pandas as pd
from filelock import FileLock

from mvrs_sim.errors import InputError
from mvrs_sim.study.storage.labels import Job, names_by_job
from mvrs_sim.study.storage.report_files import discarding_outdated_report
from mvrs_sim.study.storage.results import TABLES, Results, compared, load_results, write_results

log = logging.getLogger("mvrs_sim")


def lock(out: Path) -> FileLock:
    """The lock that a process holds while it changes a results folder."""
    return FileLock(out / ".lock")


def publish(results: Results, out: Path, began: datetime) -> None:
    """Write results to `out`, together with those of the jobs that ended there since `began`."""
    with lock(out):
        try:
            if earlier := results_since(out, began):
                results = merge([earlier, results])
        except InputError as error:
            log.warning("%s; the other jobs are left out of the summary", error)
        with discarding_outdated_report(out, [*results.metrics, *results.extras]):
            write_results(results, out)


def results_since(out: Path, began: datetime) -> Results | None:
    """What `out` holds of the jobs that have ended since `began`, if any has."""
    jobs = jobs_since(out, began)
    if not jobs:
        return None
    results = load_results(out)
    return merge([replace(results, manifest=results.manifest | {"jobs": jobs})])


def jobs_since(out: Path, began: datetime) -> list[Job]:
    """The jobs in the manifest of `out` that ended since `began`. No manifest means none."""
    try:
        jobs = json.loads((out / "manifest.json").read_bytes())["jobs"]
        return [job for job in jobs if datetime.fromisoformat(job["finished"]) >= began]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def merge(parts: Sequence[Results]) -> Results:
    """Join several results into one, keeping the cells of the jobs that their manifests list."""
    jobs = [job for x in parts for job in x.manifest["jobs"]]
    names = {group: names_by_job(jobs, group) for group in ("case", "sampler")}

    def stack(table: str) -> pd.DataFrame:
        """One of the tables, from all parts, with the number of its part in each row."""
        frames = (getattr(x, table).assign(part=i) for i, x in enumerate(parts))
        frame = pd.concat(frames, ignore_index=True)
        return frame[frame["cell"].isin(names["case"])]

    # A cell that two jobs ran is taken from the one with more replications.
    ranked = stack("summary").sort_values(["R", "part"])
    kept = ranked.drop_duplicates("cell", keep="last")[["cell", "part"]]
    tables = {name: stack(name).merge(kept).drop(columns="part") for name in TABLES}
    files = {name: content for x in parts for name, content in x.archived_files.items()}
    manifest = parts[-1].manifest | {"jobs": jobs}
    merged = replace(parts[-1], **tables, manifest=manifest, archived_files=files)
    return compared(merged.with_plain_names()).renamed(names)
