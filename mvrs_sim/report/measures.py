"""The measures that a figure or a table can show, such as the MSE, the coverage or the time.

Figures and tables read a summary, which has a row for each cell. Most measures are its columns.
A time, or a measure of one coefficient, is first copied there from the table that holds it.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.report.cells import settings
from mvrs_sim.report.typeset.labels import label, measure_label
from mvrs_sim.study.storage.results import Results

_NOMINAL_COVERAGE = 0.95


@dataclass(frozen=True)
class Measure:
    """A column of a summary, and how to show it.

    Attributes
    ----------
    column : The column. Its Monte Carlo standard errors are in `<column>_mcse`.
    label : What an axis or a table's heading calls it.
    meaning : What a caption says that it is.
    is_rate : Whether it is a proportion, whose axis is linear and stays between 0 and 1.
    log : Whether its axis is logarithmic. None leaves that to the range of the values.
    reference : A value at which to draw a line, such as the nominal coverage.
    quartiles : Two columns that its bars span, in the place of Monte Carlo errors.
    """

    column: str
    label: str = ""
    meaning: str = "the mean over the replications"
    is_rate: bool = False
    log: bool | None = None
    reference: float | None = None
    quartiles: tuple[str, str] | None = None


_COVERAGE = Measure(
    "coverage",
    meaning="the share of 95% intervals that hold the target",
    is_rate=True,
    reference=_NOMINAL_COVERAGE,
)
_OF_CELLS = [
    _COVERAGE,
    Measure("accuracy", is_rate=True),
    Measure("gain", meaning="1 − the MSE / the baseline's MSE", log=False, reference=0),
    Measure("median_squared_error", meaning="the median over the replications"),
    Measure("mse_asymptotic", meaning="the MSE that the paper's Theorem 1 predicts"),
    Measure("failed", meaning="the number of replications that failed", log=False),
    Measure("warned", meaning="the number of replications with a warning", log=False),
    Measure("over_theory", reference=1),
]
_OF_COEFFICIENTS = [
    replace(_COVERAGE, label="Coverage"),
    Measure("reject", "Rejection rate", "the share of 95% intervals that exclude 0", is_rate=True),
    Measure("bias", "Bias", "the mean error", log=False, reference=0),
    Measure("mse", "MSE", "the mean squared error"),
    Measure("rmse", "RMSE", "the root of the mean squared error"),
    Measure("sd", "SD", "the standard deviation of the error"),
    Measure("mean_se", "Mean SE", "the mean of the standard errors"),
    Measure("length", "Interval length", "the mean length of the 95% intervals"),
]
_TIME = Measure(
    "time_ms",
    "Time of one fit in ms",
    "the median over fits that were each timed alone",
    quartiles=("time_ms_q1", "time_ms_q3"),
)


def column_measure(column: str) -> Measure:
    """The measure in a column of the summary. One that is not built in is taken to be a mean."""
    known = {measure.column: measure for measure in _OF_CELLS}
    return replace(known.get(column, Measure(column)), label=measure_label(column))


def measure_names(results: Results) -> list[str]:
    """All the names that `find_measure` takes."""
    return [*_summary_measures(results.summary), "time", *_coefficient_measures()]


def find_measure(results: Results, name: str, term: str | None = None) -> tuple[Results, Measure]:
    """The measure of this name, and the results with a summary that has its columns.

    With `term`, it is a measure of that coefficient alone. A user's own metric comes before a
    built-in measure of the same name.
    """
    if name not in measure_names(results):
        raise unknown_name("measure", name, dict.fromkeys(measure_names(results)))
    if term is None and name in _summary_measures(results.summary):
        summary = results.summary
        measure = column_measure(name)
        if _is_rate(results.replications, name):
            measure = replace(measure, is_rate=True)
    elif term is None and name == "time":
        summary = with_time_ms(results)
        measure = replace(_TIME, label=label("time", _TIME.label))
    else:
        summary, measure = _coefficient_measure(results, name, term)
    if f"{measure.column}_mcse" not in summary:
        summary = summary.assign(**{f"{measure.column}_mcse": np.nan})
    return replace(results, summary=summary), measure


def is_timed(results: Results) -> bool:
    return bool(results.timings["repeats"].any())


def with_time_ms(results: Results) -> pd.DataFrame:
    """The summary with the median and the quartiles of each cell's time, in milliseconds."""
    if not is_timed(results):
        raise InputError("this study was not timed: run it with timing=5 to time five fits of each")
    milliseconds = 1000 * results.timings.set_index("cell")[["median", "q1", "q3"]]
    cells = results.summary["cell"]
    return results.summary.assign(
        time_ms=cells.map(milliseconds["median"]),
        time_ms_q1=cells.map(milliseconds["q1"]),
        time_ms_q3=cells.map(milliseconds["q3"]),
    )


def _summary_measures(summary: pd.DataFrame) -> list[str]:
    numeric = summary.select_dtypes("number").drop(columns=settings(summary), errors="ignore")
    return [name for name in numeric.columns if name != "R" and not name.endswith("_mcse")]


def _coefficient_measures() -> dict[str, Measure]:
    measures = {measure.column: measure for measure in _OF_COEFFICIENTS}
    level = 1 - _NOMINAL_COVERAGE
    return measures | {"power": replace(measures["reject"], label="Power", reference=level)}


def _coefficient_measure(
    results: Results, name: str, term: str | None
) -> tuple[pd.DataFrame, Measure]:
    """One coefficient's measure, and the summary with it. Cases without the term get NaN."""
    measures = _coefficient_measures()
    terms = list(results.coefficients["term"].unique())
    if name not in measures:
        raise InputError(f"{name} is not a measure of one coefficient, so it takes no term")
    if term is None:
        raise InputError(f"{name} is a measure of one coefficient: name it, as term={terms[-1]!r}")
    if term not in terms:
        raise unknown_name("term", term, terms)

    measure = measures[name]
    rows = results.coefficients[results.coefficients["term"] == term].set_index("cell")
    column = f"coefficient_{measure.column}"
    summary = results.summary.copy()
    for suffix in ("", "_mcse"):
        summary[column + suffix] = summary["cell"].map(rows[measure.column + suffix])
    title = label(name, f"{measure.label} for {label(term)}")
    return summary, replace(measure, column=column, label=title)


def _is_rate(replications: pd.DataFrame, column: str) -> bool:
    """Whether a measure looks like a proportion, such as a rejection or false discovery rate.

    Its values must lie between 0 and 1. So do small errors, but these never equal 0 or 1.
    """
    if column not in replications:
        return False
    values = replications[column].dropna()
    return bool(values.between(0, 1).all() and values.isin([0, 1]).any())
