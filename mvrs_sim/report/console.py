"""A study's summary as a table for the terminal."""

import textwrap
from collections.abc import Sequence

import pandas as pd

from mvrs_sim.report.cells import control_note, setting_text, settings, with_most_precise_mse
from mvrs_sim.report.summaries import cost_note, costs, file_label, gain_note
from mvrs_sim.report.typeset.layout import one_line
from mvrs_sim.report.typeset.numerals import formatted, numbers, with_errors
from mvrs_sim.report.typeset.tables import to_terminal
from mvrs_sim.study.storage.results import Results


def results_text(results: Results) -> str:
    return summary_text(results.summary.replace({"case": file_label(results)}), results.metrics)


def summary_text(summary: pd.DataFrame, metrics: Sequence[str] = ()) -> str:
    """Give a block for each case, with a row for each cell, and then what the columns mean."""
    cases = summary.groupby("case", sort=False)
    blocks = [_block(str(case), cells, metrics) for case, cells in cases]
    notes = [
        "± is the Monte Carlo standard error. Coverage is that of 95% intervals.",
        control_note(summary),
        cost_note(summary),
        gain_note(summary),
        _how_to_see_gains(summary),
        "auto: the method chooses its own size." if (summary["n"] == 0).any() else "",
    ]
    return "\n\n".join([*blocks, "\n".join(textwrap.fill(note, 100) for note in notes if note)])


def _how_to_see_gains(summary: pd.DataFrame) -> str:
    run = list(summary["sampler"].unique())
    if absent := [name for name in summary["baseline"].unique() if name and name not in run]:
        if len(absent) == 1:
            return f"To see the gain over {absent[0]}, add baseline={absent[0]}."
        return f"To see the gains, run their baselines too: 'sampler=[{','.join(absent + run)}]'."
    if len(run) > 1 and not summary["baseline"].any():
        return f"To see each method's gain over {run[0]}, add baseline={run[0]}."
    return ""


def _block(case: str, cells: pd.DataFrame, metrics: Sequence[str]) -> str:
    varying = [x for x in (*settings(cells), "R") if cells[x].nunique(dropna=False) > 1]
    own = [x for x in varying if x.startswith("sampler.")]
    outer = [x for x in varying if x not in ("n", "k", "refine", "R", *own)]
    cells = cells.sort_values([*outer, "n"], kind="stable")
    keys = [*outer, *["R"] * ("R" in varying), "n", "sampler", *own, "k"]
    shown = cells[[*keys, *["refine"] * bool(cells["refine"].any())]].map(setting_text)
    shown.loc[cells["n"] == 0, shown.columns.intersection(["n", "k", "refine"])] = "auto"
    shown["MSE"] = with_errors(with_most_precise_mse(cells), "mse")
    shown["estimated MSE"] = numbers(cells["mse_estimated"])
    shown["coverage %"] = formatted(100 * cells["coverage"], ".1f")
    if cells["gain_mcse"].notna().any():
        shown["gain %"] = with_errors(cells, "gain", scale=100)
    for metric in metrics:
        shown[metric] = with_errors(cells, metric)
    for name, texts in costs(cells).items():
        shown[name.lower()] = texts
    shown["failed"] = cells["failed"].astype(str)

    first = cells.iloc[0]
    facts = [f"{name} = {first[name]:,}" for name in ["N", "n0", "R"] if name not in varying]
    if "outliers" not in varying and first["outliers"]:
        facts.append(f"outliers = {first['outliers']:g}")
    if "target" not in varying:
        reference = "full fit" if first["target"] == "full" else "true coefficients"
        facts.append(f"error against the {reference}")
    return f"{one_line(case)}: {', '.join(facts)}\n{to_terminal(shown)}"
