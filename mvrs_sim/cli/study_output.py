"""What the command `python -m mvrs_sim` prints and draws once the replications are done."""

import sys
import traceback
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import pandas as pd

from mvrs_sim.errors import MvrsError
from mvrs_sim.models.threads import one_blas_thread
from mvrs_sim.report.console import results_text
from mvrs_sim.study.config.settings import Study
from mvrs_sim.study.debug import prepare_replay
from mvrs_sim.study.storage.merge import lock, merge, publish, results_since
from mvrs_sim.study.storage.results import Results, load_results

REASONS_SHOWN = 3


def conclude(results: Results, out: Path | None) -> None:
    """Draw what is in `out`, print the table, and raise if a cell has no estimate at all."""
    if out is not None:
        draw(out)
    results = results.with_plain_names()
    summary, jobs = results.summary, results.manifest["jobs"]
    print(results_text(results))
    _print_timings(results)
    _print_reasons(results, "failure", "Failed replications, left out of the means")
    if summary["failed"].any():
        print("If a pilot or subsample misses a rare class or level, raise n0 or n.")
    _print_reasons(results, "warning", "Replications with a warning, kept in the means")
    if not results.complete:
        print("\nThe study is not finished: R counts the replications that are stored.")
    computed, reused = (sum(job[name] for job in jobs) for name in ("computed", "reused"))
    page = f" See {out / 'report.html'}" if out else ""
    print(f"\n{computed:,} estimates computed, {reused:,} reused.{page}")
    if len(lost := summary[summary["failed"] == summary["R"]]):
        names = ", ".join(lost["sampler"].unique())
        raise MvrsError(
            f"every replication failed in {len(lost)} of {len(summary)} cells ({names})"
        )


def draw(out: Path) -> None:
    from mvrs_sim.report.study_figures import write_figures

    with lock(out):
        write_figures(load_results(out).with_plain_names(), out)


def conclude_sweep(outs: Sequence[Path], combined: Path | None, began: datetime) -> None:
    """Draw each folder that the jobs wrote to, and then conclude from all of them together."""
    parts = {out: x for out in outs if (x := results_since(out, began))}
    if len(outs) == 1 and parts:
        conclude(parts[outs[0]], outs[0])
    elif parts:
        results = merge(list(parts.values()))
        for out in parts:
            draw(out)
        if combined is not None:
            combined.mkdir(parents=True, exist_ok=True)
            publish(results, combined, began)
        conclude(results, combined)


def print_replay(study: Study) -> None:
    trial = prepare_replay(study)
    names, reference = trial.data.problem.names, trial.data.reference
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


def _print_timings(results: Results) -> None:
    if len(timed := results.timings[results.timings["repeats"] > 0]):
        names = dict.fromkeys(["case", "sampler", "n", "k", "refine", *results.settings])
        shown = timed[[*names, "repeats", "median", "q1", "q3"]]
        seconds = dict.fromkeys(["median", "q1", "q3"], "{:.4f}".format)
        print(f"\nSeconds for one fit alone\n{shown.to_string(index=False, formatters=seconds)}")


def _print_reasons(results: Results, column: str, heading: str) -> None:
    marked = results.replications[results.replications[column] != ""]
    if len(marked):
        print(f"\n{heading}")
    for (case, sampler), rows in marked.groupby(["case", "sampler"], sort=False):
        reasons = Counter(rows[column]).most_common()
        keys = _replay_keys(rows.iloc[0], results)
        print(f"  {case}, {sampler} (to see the first, add {keys})")
        for reason, count in reasons[:REASONS_SHOWN]:
            print(f"    {count} × {reason}")
        if others := sum(count for _, count in reasons[REASONS_SHOWN:]):
            print(f"    {others} × other reasons, which are in replications.parquet")


def _replay_keys(row: pd.Series, results: Results) -> str:
    keys = dict.fromkeys(["case", "sampler", "n", "k", "refine", "outliers", *results.settings])
    if not row["n"]:  # The sampler chooses its own size.
        del keys["n"]
    elif any(job["config"].get("total") for job in results.manifest["jobs"]):
        keys["total"], row = None, pd.Series({**row, "total": "null"})
    given = [f"{key}={row[key]}" for key in keys if pd.notna(row[key]) and row[key] != ""]
    return " ".join([*given, f"replay={row['replication']}"])
