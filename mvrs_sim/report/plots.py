"""The figures of any study, each with its caption. figures.py and box_plots.py do the drawing.

A *cell* is one method at one value of every setting, and is one row of a study's summary.
"""

from collections.abc import Sequence
from dataclasses import replace

from matplotlib.axes import Axes

from mvrs_sim.report.box_plots import box_figure
from mvrs_sim.report.captions import measure_note, sentences, sizes, sizes_note, target_phrase
from mvrs_sim.report.cells import (
    first_cells,
    setting_phrases,
    varying_settings,
    with_most_precise_mse,
)
from mvrs_sim.report.figures import joined_setting, level_note, measure_figure, time_figure
from mvrs_sim.report.measures import Measure, column_measure, with_time_ms
from mvrs_sim.report.page import Plot, Section
from mvrs_sim.report.summaries import by_method
from mvrs_sim.report.typeset.labels import listing, setting_label
from mvrs_sim.report.typeset.tables import Table
from mvrs_sim.study.storage.results import Results

_THEORY = (
    "The simulated MSE over the asymptotic MSE of Theorem 1, which takes the full fit for the pilot"
)


def measure_plot(
    results: Results,
    measure: Measure,
    x: str | None = None,
    *,
    estimated: bool = False,
    axes: Sequence[Axes] | None = None,
) -> Plot:
    """A measure against the setting x, or against the time of one fit if x is "time"."""
    if x == "time":
        return _time_plot(results, measure, axes)
    figure = measure_figure(results.summary, measure, x, estimated=estimated, axes=axes)
    has_points = any(panel.containers for panel in figure.axes)
    bars = _bars_clause(results, measure) if has_points else ""
    note = measure_note(results.summary, measure, errors=bars)
    return Plot(measure.column, sentences(note, level_note(figure), sizes_note(results)), figure)


def error_plot(results: Results) -> Plot:
    """Box plots of the coefficients' errors, at the least value of each setting that varies."""
    cells = first_cells(results.summary)
    varying = varying_settings(results.summary, ["case"])
    least = [text for _, cell in cells.iterrows() for text in setting_phrases(cell, varying)]
    where = f", at {listing(dict.fromkeys(least))}" if least else ""
    caption = (
        f"Errors of the estimates {target_phrase(cells)}{where}. A "
        "box spans the quartiles, and whiskers reach at most 1.5 times its length beyond it. "
        "Where not all coefficients have room, those with the largest errors are shown, and where "
        "their scales differ, each one's errors are divided by their mean size over the methods. "
        f"{sizes(cells)}"
    )
    return Plot("errors", caption, box_figure(results, cells))


def theory_section(results: Results, x: str | None = None, name: str = "theory") -> Section:
    """A figure and a table of the simulated MSE over the MSE that Theorem 1 predicts."""
    cells = results.summary.dropna(subset="mse_asymptotic").copy()
    heading = Section("Against Theorem 1", link="Theorem 1")
    if cells.empty:
        return replace(heading, notice="Theorem 1 covers none of this study's cells.")
    ratio = with_most_precise_mse(cells)[["mse", "mse_mcse"]].div(cells["mse_asymptotic"], axis=0)
    cells[["over_theory", "over_theory_mcse"]] = ratio

    measure = column_measure("over_theory")
    facts = sizes_note(results)
    figure = measure_figure(cells, measure, x)
    plot = Plot(name, f"{_THEORY}. Bars span ±2 Monte Carlo standard errors. {facts}", figure)
    caption = f"{_THEORY}, ± its Monte Carlo standard error. {facts}"
    table = Table(name, caption, *by_method(replace(results, summary=cells), measure))
    return replace(heading, plots=[plot], tables=[table])


def _time_plot(results: Results, measure: Measure, axes: Sequence[Axes] | None) -> Plot:
    """A measure against the time of one fit, with its caption."""
    timed = with_time_ms(results)
    notes = [
        measure_note(timed, measure, errors=_bars_clause(results, measure)),
        "Times are medians over fits that were each timed alone, with bars to their quartiles.",
    ]
    if along := joined_setting(timed):
        notes.append(f"A line joins a method's values of {setting_label(along, as_head=False)}.")
    if measure.column == "mse" and (timed["mse"] == 0).any():
        notes.append("A fit with no error is a vertical line.")
    caption = sentences(*notes, sizes_note(results))
    return Plot("time", caption, time_figure(timed, measure, axes=axes))


def _bars_clause(results: Results, measure: Measure) -> str:
    """What a caption says of the measure's bars, or "" if it has none."""
    if measure.quartiles:
        return "; bars span the quartiles"
    if results.summary[f"{measure.column}_mcse"].isna().all():
        return ""
    return "; bars span ±2 Monte Carlo standard errors"
