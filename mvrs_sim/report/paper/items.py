"""The figures and tables of the report: one item for each preset in experiments/."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

from mvrs_sim.report import style
from mvrs_sim.report.figures import OFF_GRID, error_time_figure, mse_figure
from mvrs_sim.report.pairing import with_timings
from mvrs_sim.report.paper import comparisons, extra_experiments
from mvrs_sim.report.tables import Table
from mvrs_sim.study.storage.results import Results


@dataclass(frozen=True)
class Item:
    preset: str
    place: str  # In the paper; empty for an item that goes beyond it.
    title: str
    note: str  # {error} and {truth} stand for words that follow the run's target.
    frames: Callable[[Results], comparisons.Frames] = comparisons.mse_by
    figure: Literal["mse", "estimated", "time", None] = "mse"
    text: Callable[[Results], comparisons.Text] = lambda results: {}

    def table(self, results: Results) -> Table:
        targets = results.summary["target"].unique()
        words = _TARGETS[targets[0] if len(targets) == 1 else "both"]
        caption = f"{self.title}. {self.note.format(**words)} {_sizes(results)}"
        return Table(self.preset, caption, *self.frames(results))

    def draw(
        self, results: Results, folder: Path, warning: str = "", not_run: Sequence[str] = ()
    ) -> list[Path]:
        if self.figure is None:
            return []
        if self.figure == "time":
            figure = error_time_figure(with_timings(results))
        else:
            estimated = self.figure == "estimated"
            figure = mse_figure(results.summary, estimated=estimated, not_run=not_run)
        return style.save(figure, folder, self.preset, warning)


def _sizes(results: Results) -> str:
    def listed(values: Sequence[float]) -> str:
        return " or ".join(f"{value:,.0f}" for value in sorted(set(values)))

    summary, repeats = results.summary, results.timings["repeats"]
    facts = [f"N = {listed(summary['N'])}", f"n0 = {listed(summary['n0'])}"]
    if len(sizes := set(summary.loc[~summary["sampler"].isin(OFF_GRID), "n"])) == 1:
        facts.append(f"n = {sizes.pop():,}")
    if repeats.max() == 0 or summary["R"].max() > 1:
        facts.append(f"R = {listed(summary['R'])}")
    if repeats.max() > 0:
        facts.append(f"{listed(repeats)} timed fits each")
    return "; ".join(facts) + "."


_TARGETS = {
    "full": {
        "error": "MSE against the full fit ± its Monte Carlo standard error.",
        "truth": "the full fit's coefficients",
    },
    "population": {
        "error": "MSE against the true coefficients ± its Monte Carlo standard error, with new "
        "data in each replication.",
        "truth": "the true coefficients",
    },
    "both": {
        "error": "MSE against each row's target ± its Monte Carlo standard error.",
        "truth": "that target",
    },
}
_MSE = "{error}"
_TIME = (
    "Each method is timed alone on one thread, with its own input checks, pilot, pass and fit. "
    "Speed-ups are over FULL. The published times are those of R code on another machine."
)
_COEFFICIENTS = (
    "θ1 is the intercept. The paper's SE is set beside our MSE, which is what that column appears "
    "to hold. Ratios are to the same sampler without strata; ± is the Monte Carlo standard error."
)

_ITEMS = [
    Item("mse_logistic", "Figure 1", "Logistic regression, Cases 1–4", _MSE),
    Item("mse_robustness", "Figure 2", "Heterogeneous data and a misspecified model", _MSE),
    Item("mse_svm", "Figure 3", "Support vector machine, Boundaries 1–4", _MSE),
    Item("strata", "Figure 4", "The number of strata", _MSE, partial(comparisons.mse_by, x="k")),
    Item(
        "omvrs",
        "Table 1",
        "MVRS and OMVRS on Case 1",
        "{error} The combined error covers our run, the paper's and its rounding.",
        comparisons.against_published_mse,
        figure=None,
        text=comparisons.agreement_text,
    ),
    Item("time_logistic", "Table 2", "Time of one fit, Case 1", _TIME, comparisons.times, None),
    Item("time_svm", "Table 3", "Time of one fit, Boundary 1", _TIME, comparisons.times, None),
    Item(
        "variance",
        "Figure 5",
        "Empirical and estimated MSE",
        "{error} Coverage is that of 95% intervals for {truth}.",
        comparisons.estimated_mse,
        figure="estimated",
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
    Item(
        "iboss_outliers",
        "Figure 8",
        "IBOSS with outliers",
        _MSE,
        partial(comparisons.mse_by, x="outliers"),
    ),
    Item(
        "coefficients_susy",
        "Table 5",
        "Each coefficient on SUSY",
        _COEFFICIENTS,
        comparisons.coefficients,
        figure=None,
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
        _MSE,
        extra_experiments.refinement_table,
        figure=None,
        text=extra_experiments.refinement_text,
    ),
]
ITEMS = {item.preset: item for item in _ITEMS}
