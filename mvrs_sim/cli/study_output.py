"""What the command `python -m mvrs_sim` prints and draws once the replications are done.

A cell is one method at one setting, and so one row of the summary. The table is printed even if a
file cannot be written, as when it is open in a viewer on Windows, and the error comes after it.

`out` is the folder of a study's tables and figures. The store is the folder of its finished
replications. A job is one run of a study, and a sweep has several.
"""

import sys
import traceback
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import pandas as pd

from mvrs_sim.errors import InputError, MvrsError
from mvrs_sim.models.threads import one_blas_thread
from mvrs_sim.report.console import results_text
from mvrs_sim.shell import command_line
from mvrs_sim.study.config.settings import Study
from mvrs_sim.study.debug import prepare_replay
from mvrs_sim.study.runner import run_studies
from mvrs_sim.study.storage.merge import lock, merge, publish, results_since
from mvrs_sim.study.storage.results import Results, load_results

REASONS_SHOWN = 3


def conclude(results: Results, out: Path | None) -> None:
    """Draw what is in `out`, print the table, and raise if a cell has no estimate at all."""
    try:
        if out is not None:
            draw(out)
    finally:
        _print_results(results)
    jobs = results.manifest["jobs"]
    computed = sum(job["computed"] for job in jobs)
    reused = sum(job["reused"] for job in jobs)
    page = f" See {out / 'report.html'}" if out else ""
    print(f"\n{computed:,} estimates computed, {reused:,} reused.{page}")
    summary = results.with_plain_names().summary
    all_failed = summary[summary["failed"] == summary["R"]]
    if len(all_failed):
        names = ", ".join(all_failed["sampler"].unique())
        raise MvrsError(
            f"every replication failed in {len(all_failed)} of {len(summary)} cells ({names})"
        )


def draw(out: Path) -> None:
    """Write the figures and the page for the results in `out`."""
    from mvrs_sim.report.study_figures import write_figures

    with lock(out):
        write_figures(load_results(out).with_plain_names(), out)


def conclude_sweep(outs: Sequence[Path], combined: Path | None, began: datetime) -> None:
    """Draw each folder that the jobs wrote to, and then conclude from all of them together."""
    found = {out: results_since(out, began) for out in outs}
    parts = {out: results for out, results in found.items() if results is not None}
    if not parts:
        return
    if len(outs) == 1:
        conclude(parts[outs[0]], outs[0])
        return
    results = merge(list(parts.values()))
    try:
        for out in parts:
            draw(out)
        if combined is not None:
            combined.mkdir(parents=True, exist_ok=True)
            publish(results, combined, began)
    except MvrsError:
        _print_results(results)
        raise
    conclude(results, combined)


def print_from_store(studies: Sequence[Study]) -> None:
    """Print the table of studies whose replications are stored, without touching their `out`."""
    parts = []
    for study in studies:
        with suppress(InputError):  # This study has nothing stored.
            parts += run_studies([replace(study, out=None, compute=False)])
    if parts:
        _print_results(merge(parts))


def print_replay(study: Study) -> None:
    """Run replication `study.replay` alone, and print its estimate or its whole traceback."""
    trial = prepare_replay(study)
    names = trial.data.problem.names
    reference = trial.data.reference
    try:
        with one_blas_thread():
            outcome = trial.run()
    except (Exception, SystemExit):
        traceback.print_exc()
        sys.exit(1)
    width = max(map(len, names))
    print(f"{'':{width}}  {'estimate':>12}  {'SE':>12}  {'reference':>12}")
    for name, *values in zip(names, outcome.theta, outcome.se, reference, strict=True):
        print(f"{name:{width}}", *(f"{value:12.6g}" for value in values), sep="  ")
    print(f"squared error: {((outcome.theta - reference) ** 2).sum():.6g}")
    for name, value in outcome.result.extra.items():
        print(f"{name}: {value:.6g}")


def _print_results(results: Results) -> None:
    """Print the table, the timings, and the reasons for any failures and warnings."""
    results = results.with_plain_names()
    print(results_text(results))
    _print_timings(results)
    _print_reasons(results, "failure", "Failed replications, left out of the means")
    if results.summary["failed"].any():
        print("If a pilot or subsample misses a rare class or level, raise n0 or n.")
    _print_reasons(results, "warning", "Replications with a warning, kept in the means")
    if not results.complete:
        print("\nThe study is not finished: R counts the replications that are stored.")


def _print_timings(results: Results) -> None:
    """Print the quartiles of each cell's time, if the study was asked to time its fits."""
    timed = results.timings[results.timings["repeats"] > 0]
    if timed.empty:
        return
    names = dict.fromkeys(["case", "sampler", "n", "k", "refine", *results.settings])
    shown = timed[[*names, "repeats", "median", "q1", "q3"]]
    seconds = dict.fromkeys(["median", "q1", "q3"], "{:.4f}".format)
    print(f"\nSeconds for one fit alone\n{shown.to_string(index=False, formatters=seconds)}")


def _print_reasons(results: Results, column: str, heading: str) -> None:
    """For each case and sampler, count the commonest texts in `column`: failure or warning."""
    marked = results.replications[results.replications[column] != ""]
    if len(marked):
        print(f"\n{heading}")
    for (case, sampler), rows in marked.groupby(["case", "sampler"], sort=False):
        reasons = Counter(rows[column]).most_common()
        arguments = _replay_arguments(rows.iloc[0], results)
        print(f"  {case}, {sampler} (to see the first, add {arguments})")
        for reason, count in reasons[:REASONS_SHOWN]:
            print(f"    {count} × {reason}")
        others = sum(count for _, count in reasons[REASONS_SHOWN:])
        if others:
            print(f"    {others} × other reasons, which are in replications.parquet")


def _replay_arguments(row: pd.Series, results: Results) -> str:
    """What to add to the command to run only this row of the table of replications."""
    keys = ["case", "sampler", "n", "k", "refine", "outliers", *results.settings]
    values = {key: row[key] for key in keys if pd.notna(row[key]) and row[key] != ""}
    if not row["n"]:  # The sampler chooses its own size.
        del values["n"]
    elif any(job["config"].get("total") for job in results.manifest["jobs"]):
        values["total"] = "null"  # A study takes either n or total.
    values["replay"] = row["replication"]
    return command_line(f"{key}={value}" for key, value in values.items())
