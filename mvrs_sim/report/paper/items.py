"""The figures and tables of the report: one item for each preset in experiments/."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from mvrs_sim.report.captions import measure_note, sizes_note
from mvrs_sim.report.cells import settings
from mvrs_sim.report.figures import time_figure
from mvrs_sim.report.measures import column_measure, with_time_ms
from mvrs_sim.report.page import Bullets, Plot, Section, caution_text, failure_text
from mvrs_sim.report.paper import comparisons, extra_experiments
from mvrs_sim.report.plots import measure_plot
from mvrs_sim.report.summaries import by_method
from mvrs_sim.report.typeset.tables import Table, ValuesAndText
from mvrs_sim.study.storage.results import Results


@dataclass(frozen=True)
class Item:
    """A figure or table of the paper, or one beyond it, and how to make it from a preset's results.

    Attributes
    ----------
    preset : The preset in experiments/, whose name the item's files have too.
    place : Where it is in the paper, such as "Figure 1", or "" if it goes beyond the paper.
    title : The section's heading, which also opens the captions.
    note : The table's caption. In it, {error} stands for a sentence on the MSE, and {truth} for
        what the errors are measured from.
    frames : Makes the table's numbers and its text.
    figure : The MSE against a setting ("mse"), the same with the methods' own estimates of it
        ("estimated"), the MSE against time ("time"), or no figure.
    text : Makes sentences on the results.
    x : The figure's axis, if the default will not do.
    not_drawn : Methods that only the table has.
    terms : An explanation that both captions need.
    """

    preset: str
    place: str
    title: str
    note: str
    frames: Callable[[Results], ValuesAndText] = by_method
    figure: Literal["mse", "estimated", "time", None] = "mse"
    text: Callable[[Results], Bullets] = lambda results: {}
    x: str | None = None
    not_drawn: tuple[str, ...] = ()
    terms: str = ""

    @property
    def heading(self) -> Section:
        """The item's section with no results in it."""
        title = f"{self.place}. {self.title}" if self.place else self.title
        command = f"python -m mvrs_sim experiment={self.preset}"
        return Section(title, level=3, link=self.place, command=command)

    @property
    def _caption_opening(self) -> str:
        place = f", as in the paper's {self.place}" if self.place else ""
        return f"{self.title}{place}. {self.terms}".strip()

    def table(self, results: Results) -> Table:
        targets = results.summary["target"].unique()
        truth = _TRUTHS[targets[0]] if len(targets) == 1 else "that target"
        note = self.note.format(error=measure_note(results.summary), truth=truth)
        caption = f"{self._caption_opening} {note} {sizes_note(results)}"
        return Table(self.preset, caption, *self.frames(results))

    def plot(self, results: Results) -> Plot:
        if self.figure == "time":
            what = measure_note(results.summary, errors="")
            caption = f"{self._caption_opening} {what} {_AGAINST_TIME} {sizes_note(results)}"
            return Plot(self.preset, caption, time_figure(with_time_ms(results)))
        x = self.x if self.x in settings(results.summary) else None
        cells = results.summary[~results.summary["sampler"].isin(self.not_drawn)]
        drawn = results if cells.empty else replace(results, summary=cells)
        plot = measure_plot(drawn, column_measure("mse"), x, estimated=self.figure == "estimated")
        return Plot(self.preset, f"{self._caption_opening} {plot.caption}", plot.figure)

    def section(self, results: Results) -> Section:
        """The item's section, with its figure, its sentences and its table."""
        plots = [self.plot(results)] if self.figure else []
        text = self.text(results) | caution_text(results) | failure_text(results)
        return replace(self.heading, plots=plots, text=text, tables=[self.table(results)])


_TRUTHS = {"full": "the full fit's coefficients", "population": "the true coefficients"}
_MSE = "{error}"
_OUTLIERS = "Outliers are the rows of highest leverage, with their responses flipped."
_TIME = (
    "Each method is timed alone on one thread, with its own pilot, pass and fit. "
    "Speed-ups are over FULL. The published times are those of R code on another machine."
)
_AGAINST_TIME = (
    "A line joins one sampler unrefined and after each further pass with the full data's gradient. "
    "Bars span ±2 Monte Carlo standard errors of the MSE, and the quartiles of the time. A fit "
    "with no error, as the full fit has against itself, is a vertical line."
)
_COEFFICIENTS = (
    "θ₁ is the intercept. The paper's “SE” is set beside our MSE, which that column appears "
    "to hold. All MSEs are plain means. Ratios are to the same sampler without strata; ± is the "
    "Monte Carlo standard error."
)

_ITEMS = [
    Item("mse_logistic", "Figure 1", "Logistic regression, Cases 1–4", _MSE),
    Item("mse_robustness", "Figure 2", "Heterogeneous data and a misspecified model", _MSE),
    Item("mse_svm", "Figure 3", "Support vector machine, Boundaries 1–4", _MSE),
    Item("strata", "Figure 4", "The effect of the number of strata", _MSE),
    Item(
        "omvrs",
        "Table 1",
        "MVRS and OMVRS on Case 1",
        "{error} The combined error is the standard error of the gap, from our replications, the "
        "paper's and its rounding.",
        comparisons.against_published_mse,
        figure=None,
        text=comparisons.agreement_text,
    ),
    Item(
        "time_logistic", "Table 2", "Time of one fit, Case 1", _TIME, comparisons.times, figure=None
    ),
    Item(
        "time_svm", "Table 3", "Time of one fit, Boundary 1", _TIME, comparisons.times, figure=None
    ),
    Item(
        "variance",
        "Figure 5",
        "Empirical and estimated MSE",
        "{error} Ratios are estimated ÷ empirical. Coverage is that of 95% intervals for {truth}.",
        comparisons.estimated_mse,
        figure="estimated",
        terms="The estimated MSE is the sum of a fit's squared standard errors, on average.",
    ),
    Item("real_data", "Figure 6", "Real data", _MSE),
    Item(
        "coefficients_covertype",
        "Table 4",
        "Each coefficient on Covertype",
        _COEFFICIENTS,
        comparisons.coefficients,
        figure=None,
    ),
    Item("iboss", "Figure 7", "IBOSS on clean data", _MSE),
    Item("iboss_outliers", "Figure 8", "IBOSS with outliers", _MSE, terms=_OUTLIERS),
    Item(
        "coefficients_susy",
        "Table 5",
        "Each coefficient on SUSY",
        _COEFFICIENTS,
        comparisons.coefficients,
        figure=None,
    ),
    Item(
        "iboss_shares",
        "",
        "The effect of the share of rows that IBOSS shortlists",
        _MSE,
        x="sampler.iboss.share",
        not_drawn=("unif", "mvrs_u", "opt"),
        terms=_OUTLIERS,
    ),
    Item(
        "error_time",
        "",
        "Error against time",
        "{error} Times are of one fit alone on one thread. A fit is on the frontier if no other "
        "is both faster and more accurate, going by these estimates.",
        extra_experiments.error_time_table,
        figure="time",
        text=extra_experiments.error_time_text,
    ),
    Item(
        "refinement",
        "",
        "Refinement of MVRS-O",
        "A refinement is one further pass with the full data's gradient, and “times less” is the "
        "factor by which the MSE falls. {error} Coverage is that of 95% intervals for {truth}.",
        extra_experiments.refinement_table,
        figure=None,
        text=extra_experiments.refinement_text,
    ),
]
ITEMS = {item.preset: item for item in _ITEMS}
