"""A study's summary as text for the terminal: a table for each case, and then notes on them.

A *cell* is one method at one value of every setting, and is one row of the summary.
"""

import textwrap
from collections.abc import Sequence

import pandas as pd

from mvrs_sim.report.captions import control_variate_note, gain_note
from mvrs_sim.report.cells import (
    setting_text,
    settings,
    with_most_precise_mse,
)
from mvrs_sim.report.summaries import cost_note, costs, file_label, with_unique_heads
from mvrs_sim.report.typeset.layout import one_line
from mvrs_sim.report.typeset.numerals import formatted, numbers, with_errors
from mvrs_sim.report.typeset.tables import to_terminal
from mvrs_sim.shell import command_line
from mvrs_sim.study.storage.results import Results

_LINE_WIDTH = 100


def results_text(results: Results) -> str:
    """The summary with its metrics and extras, and any cautions about heavy tails."""
    cautions = results.cautions
    measures = [*results.metrics, *results.extras]
    if cautions:  # They refer the reader to this column.
        measures.insert(0, "median_squared_error")
    text = summary_text(results.summary.replace({"case": file_label(results)}), measures)
    wrapped = [textwrap.fill(one_line(caution), _LINE_WIDTH) for caution in cautions]
    return "\n\n".join([text, *wrapped])


def summary_text(summary: pd.DataFrame, measures: Sequence[str] = ()) -> str:
    """A table for each case, and then what the columns mean. `measures` are further columns."""
    cases = summary.groupby("case", sort=False)
    tables = [_case_text(str(case), cells, measures) for case, cells in cases]
    notes = [
        "± is the Monte Carlo standard error. Coverage is that of 95% intervals.",
        control_variate_note(summary),
        cost_note(summary),
        gain_note(summary),
        _how_to_see_gains(summary),
    ]
    if (summary["n"] == 0).any():
        notes.append("auto: the method chooses its own size.")
    wrapped = [textwrap.fill(note, _LINE_WIDTH) for note in notes if note]
    return "\n\n".join([*tables, "\n".join(wrapped)])


def _how_to_see_gains(summary: pd.DataFrame) -> str:
    """A hint for a study whose samplers were run without baselines, or else ""."""
    samplers = list(summary["sampler"].unique())
    absent = [name for name in summary["baseline"].unique() if name and name not in samplers]
    if len(absent) == 1:
        return f"To see the gain over {absent[0]}, add baseline={absent[0]}."
    if absent:
        argument = f"sampler=[{','.join(absent + samplers)}]"
        return f"To see the gains, run their baselines too: {command_line([argument])}."
    if len(samplers) > 1 and not summary["baseline"].any():
        return f"To see each method's gain over {samplers[0]}, add baseline={samplers[0]}."
    return ""


def _case_text(case: str, cells: pd.DataFrame, measures: Sequence[str]) -> str:
    """A heading with what the case's cells share, and a table with a row for each cell."""
    varying = [name for name in (*settings(cells), "R") if cells[name].nunique(dropna=False) > 1]
    of_sampler = [name for name in varying if name.startswith("sampler.")]
    of_data = [name for name in varying if name not in ("n", "k", "refine", "R", *of_sampler)]
    cells = cells.sort_values([*of_data, "n"], kind="stable")

    keys = [*of_data, "R", "n", "sampler", *of_sampler, "k", "refine"]
    if "R" not in varying:
        keys.remove("R")
    if not cells["refine"].any():
        keys.remove("refine")
    shown = cells[keys].map(setting_text)
    shown.loc[cells["n"] == 0, shown.columns.intersection(["n", "k", "refine"])] = "auto"

    shown["MSE"] = with_errors(with_most_precise_mse(cells), "mse")
    shown["estimated MSE"] = numbers(cells["mse_estimated"])
    shown["coverage %"] = formatted(100 * cells["coverage"], ".1f")
    if cells["gain_mcse"].notna().any():
        shown["gain %"] = with_errors(cells, "gain", scale=100)
    further = [(name, with_errors(cells, name)) for name in measures]
    for head, texts in with_unique_heads(further, taken=list(shown.columns)).items():
        shown[head] = texts
    for head, texts in costs(cells).items():
        shown[head.lower()] = texts
    shown["failed"] = cells["failed"].astype(str)
    return f"{one_line(case)}: {_shared_facts(cells.iloc[0], varying)}\n{to_terminal(shown)}"


def _shared_facts(cell: pd.Series, varying: Sequence[str]) -> str:
    """The sizes and the target of one cell, but for those that vary within its case."""
    facts = [f"{name} = {cell[name]:,}" for name in ["N", "n0", "R"] if name not in varying]
    if "outliers" not in varying and cell["outliers"]:
        facts.append(f"outliers = {cell['outliers']:g}")
    if "target" not in varying:
        reference = "full fit" if cell["target"] == "full" else "true coefficients"
        facts.append(f"error against the {reference}")
    return ", ".join(facts)
