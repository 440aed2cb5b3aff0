"""The league's picture of error against time, in which the exact fit is a method like any other.

The exact fit has no error about itself, so errors here are about the true coefficients, and in
units of the exact fit's. Those units need no further study: m uniform rows of N have N/m times the
exact fit's variance, and the league has each method's error over that of m uniform rows.
A *cell* is one method in one case, and a row of the frames here.
"""

from collections.abc import Iterator, Sequence

import pandas as pd
from matplotlib.figure import Figure

from mvrs_sim.report import style
from mvrs_sim.report.cells import select
from mvrs_sim.report.page import Plot, Section
from mvrs_sim.report.standings import COSTLY_CASES, MEASURES, MVRS, UNIFORM, league_sizes
from mvrs_sim.report.typeset.labels import case_label, method_label
from mvrs_sim.report.typeset.numerals import formatted, number
from mvrs_sim.report.typeset.tables import Table

EXACT = "full"
# With every method the picture could not be read, and the costly cases would take too long.
TIMED_METHODS = (
    *(UNIFORM, MVRS, "mvrs_o_pooled"),
    *("walk", "walk_raked", "opt_raked", "one_step", EXACT),
)
TIMES_NOTE = (
    "A time is the median of fits alone on one thread, with this package's code, in which MVRS has "
    "had more tuning than its rivals."
)
_PREFERRED_CASES = ("mzNormal", "covertype")
_NEARLY_EXACT = 2  # times the exact fit's error

_CAPTION = (
    "Error against time. The error is the Mahalanobis error about the true coefficients, over that "
    f"of the exact fit ({method_label(EXACT)}). It is taken as 1 + r·N/(n₀ + n), where r is the "
    f"method's error about the exact fit over that of {method_label(UNIFORM)}."
)


def time_section(cells: pd.DataFrame, entered: Sequence[str]) -> Section | None:
    """None if no case has the full fit for its target."""
    timed = _timed_cells(cells, [*TIMED_METHODS, *entered])
    if timed.empty:
        return None
    caption = f"{_CAPTION} {TIMES_NOTE} {league_sizes(timed, timed=True)}"
    return Section(
        "Error against time",
        link="Error against time",
        paragraphs=list(_findings(timed)),
        plots=[Plot("error_against_time", caption, _figure(timed))],
        tables=[_table(timed, caption)],
    )


def _timed_cells(cells: pd.DataFrame, samplers: list[str]) -> pd.DataFrame:
    """These methods in two cheap cases and the costly ones, with `error` and `speedup`."""
    cells = select(cells, target="full", sampler=samplers)
    present = list(cells["case"].unique())
    cheap = [case for case in present if case not in COSTLY_CASES]
    cheap.sort(key=lambda case: case not in _PREFERRED_CASES)
    cells = select(cells, case=[*cheap[:2], *COSTLY_CASES])

    uniform_rows = select(cells, sampler=UNIFORM).set_index("case")["rows"]
    exact_seconds = select(cells, sampler=EXACT).set_index("case")["median"]
    ratio = cells[MEASURES["mahalanobis"]]
    cells = cells.assign(
        error=1 + ratio * cells["N"] / cells["case"].map(uniform_rows),
        speedup=cells["case"].map(exact_seconds) / cells["median"],
    )
    cells = cells.dropna(subset=["error", "median"])
    return cells.sort_values("case", key=lambda case: case.map(present.index), kind="stable")


def _figure(cells: pd.DataFrame) -> Figure:
    """A panel for each case, with a point for each method."""
    looks = style.looks(cells["sampler"])
    handles = {}
    with style.styled():
        figure, panels = style.panels(list(cells["case"].unique()), height=2.2)
        for case, axes in panels.items():
            axes.axhline(1, **style.REFERENCE)
            for _, cell in select(cells, case=case).iterrows():
                look = looks[cell["sampler"]]
                look = look | {"markersize": 1.5 * look["markersize"], "linestyle": "none"}
                (point,) = axes.plot(1000 * cell["median"], cell["error"], **look)
                handles[cell["sampler"]] = point
            style.log_axis(axes.xaxis, "Time in ms", most_ticks=6)
            style.log_axis(axes.yaxis, "Relative error")
        style.add_legend(figure, {method_label(name): handles[name] for name in looks})
    return figure


def _findings(cells: pd.DataFrame) -> Iterator[str]:
    """For each case, the time that can be saved without giving up much of the exact fit."""
    for _, exact in select(cells, sampler=EXACT).iterrows():
        opening = f"{case_label(exact['case'])}: the exact fit takes {_duration(exact['median'])}."
        rivals = select(cells, case=exact["case"])
        rivals = rivals[(rivals["error"] <= _NEARLY_EXACT) & (rivals["speedup"] > 1)]
        if rivals.empty:
            yield f"{opening} No method shown is faster and has at most twice its error."
            continue
        best = rivals.sort_values("median").iloc[0]
        yield (
            f"{opening} The fastest method shown with at most twice its error is "
            f"{method_label(best['sampler'])}, which takes {_duration(best['median'])} and has "
            f"{best['error']:.2f} times the error."
        )


def _duration(seconds: float) -> str:
    if seconds < 1:
        return f"{number(1000 * seconds, digits=2)} ms"
    return f"{number(seconds, digits=2)} s"


def _table(cells: pd.DataFrame, caption: str) -> Table:
    """The numbers behind the figure."""
    shown = {
        "Case": cells["case"].map(case_label),
        "Method": cells["sampler"].map(method_label),
        "Error / exact fit's": formatted(cells["error"], ".2f"),
        "Time (ms)": formatted(1000 * cells["median"], ".1f"),
        "Exact fit's time / this": formatted(cells["speedup"], ".1f"),
    }
    values = cells[["case", "sampler", "N", "R", "failed", "error", "median", "speedup"]]
    return Table("error_against_time", caption, values, pd.DataFrame(shown))
