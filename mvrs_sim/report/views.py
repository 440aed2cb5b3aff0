"""What a user chooses to see of a study: a measure, the setting to put it against, and the cells.

`Results.plot` and `Results.table` make one view each. A study's report is a list of views.

A *cell* is one method at one value of every setting, and is one row of the study's summary.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.report.cells import select, settings
from mvrs_sim.report.measures import Measure, find_measure
from mvrs_sim.report.page import Plot
from mvrs_sim.report.plots import measure_plot
from mvrs_sim.report.summaries import measure_table, time_table
from mvrs_sim.report.typeset.tables import Table
from mvrs_sim.study.config.settings import as_list
from mvrs_sim.study.storage.results import Results


@dataclass(frozen=True)
class View:
    """A measure in some cells of a study. `x` is a setting, "time", or None for the default."""

    results: Results
    measure: Measure
    x: str | None

    def plot(self, axes: Sequence[Axes] | None = None) -> Plot:
        return measure_plot(self.results, self.measure, self.x, axes=axes)

    def table(self) -> Table:
        if self.x == "time":
            return time_table(self.results, self.measure)
        return measure_table(self.results, self.measure, self.x)


def choose_view(
    results: Results,
    measure: str = "mse",
    x: str | None = None,
    term: str | None = None,
    where: Mapping[str, Any] | None = None,
    log: bool | None = None,
) -> View:
    """Check a user's choices, which `Results.plot` describes, and make their view."""
    x_choices = [*settings(results.summary), "time"]
    if x is not None and x not in x_choices:
        raise unknown_name("setting", x, x_choices)
    results, found = find_measure(results, measure, term)
    if log is not None:
        found = replace(found, log=log)
    return View(replace(results, summary=_chosen_cells(results.summary, where or {})), found, x)


def _chosen_cells(summary: pd.DataFrame, where: Mapping[str, Any]) -> pd.DataFrame:
    """The cells that `where` keeps. It is an error to ask for a value that no cell has."""
    columns = ["case", "sampler", *settings(summary)]
    chosen = {}
    for column, wanted in where.items():
        if column not in columns:
            raise unknown_name("setting", column, columns)
        chosen[column] = as_list(column, wanted)
        present = summary[column].dropna().unique().tolist()
        for value in chosen[column]:
            if value not in present:
                raise unknown_name(f"value of {column}:", value, map(str, present))
    cells = select(summary, **chosen)
    if cells.empty:
        raise InputError(f"no cell has all of {dict(where)}")
    return cells
