"""The figures of any study, each with its caption."""

from dataclasses import replace

from mvrs_sim.report.cells import described, first_cells, further_keys, with_most_precise_mse
from mvrs_sim.report.figures import box_figure, level_note, measure_figure
from mvrs_sim.report.page import Plot, Section
from mvrs_sim.report.summaries import against, by_method, measure_note, sizes, sizes_note
from mvrs_sim.report.typeset.labels import listing
from mvrs_sim.report.typeset.tables import Table
from mvrs_sim.study.storage.results import Results

_THEORY = (
    "The simulated MSE over the asymptotic MSE of Theorem 1, which takes the full fit for the pilot"
)


def measure_plot(
    results: Results,
    y: str = "mse",
    x: str | None = None,
    estimated: bool = False,
) -> Plot:
    figure = measure_figure(results.summary, y, x, estimated=estimated)
    has_bars = any(axes.containers for axes in figure.axes)
    what = measure_note(results.summary, y, "; bars span ±2 Monte Carlo standard errors" * has_bars)
    return Plot(y, " ".join(filter(None, [what, level_note(figure), sizes_note(results)])), figure)


def error_plot(results: Results) -> Plot:
    cells = first_cells(results.summary)
    varying = further_keys(results.summary, ["case"])
    least = dict.fromkeys(x for _, cell in cells.iterrows() for x in described(cell, varying))
    caption = (
        f"Errors of the estimates {against(cells)}{f', at {listing(least)}' if least else ''}. A "
        "box spans the quartiles, and whiskers reach at most 1.5 times its length beyond it. "
        "Where not all coefficients have room, those with the largest errors are shown, and where "
        "their scales differ, each one's errors are divided by their mean size over the methods. "
        f"{sizes(cells)}"
    )
    return Plot("errors", caption, box_figure(results, cells))


def theory_section(results: Results, x: str | None = None, name: str = "theory") -> Section:
    cells = results.summary.dropna(subset="mse_asymptotic").copy()
    heading = Section("Against Theorem 1", link="Theorem 1")
    if cells.empty:
        return replace(heading, notice="Theorem 1 covers none of this study's cells.")
    ratio = with_most_precise_mse(cells)[["mse", "mse_mcse"]].div(cells["mse_asymptotic"], axis=0)
    cells[["over_theory", "over_theory_mcse"]] = ratio
    figure, facts = measure_figure(cells, "over_theory", x), sizes_note(results)
    plot = Plot(name, f"{_THEORY}. Bars span ±2 Monte Carlo standard errors. {facts}", figure)
    shown = by_method(replace(results, summary=cells), "over_theory")
    table = Table(name, f"{_THEORY}, ± its Monte Carlo standard error. {facts}", *shown)
    return replace(heading, plots=[plot], tables=[table])
