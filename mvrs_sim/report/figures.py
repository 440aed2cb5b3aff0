"""Figures of a measure against a setting or against time, with a panel for each case.

A *series* is one entry of the legend: a method, at one value of each setting that varies but is
not on the axis. It has the same look in every panel. Against a setting a series is a line. If no
setting varies it is a point, and the points are ranked.

A *cell* is one method at one value of every setting, and is one row of a study's summary.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mvrs_sim.errors import InputError
from mvrs_sim.report import style
from mvrs_sim.report.cells import (
    default_axis,
    ignores_setting,
    setting_text,
    split_method,
    with_most_precise_mse,
)
from mvrs_sim.report.measures import Measure, column_measure
from mvrs_sim.report.overview import heat_map
from mvrs_sim.report.typeset.labels import axis_label, case_label
from mvrs_sim.report.typeset.numerals import typeset

_BAR_ERRORS = 2  # A bar spans this many Monte Carlo errors on each side.
_MOST_LINES_IN_A_LEGEND = 8  # More are named where they end.
_INCHES_A_NAME = 0.17
_LEAST_LINEAR = 1e-4  # A linear axis would need too many zeros for smaller values.
_HOLLOW = {"linestyle": "--", "markerfacecolor": "none", "markersize": 7.5}
_DOTTED = {"linestyle": ":"}
_FAINT = {"alpha": 0.4}

Legend = dict[str, Line2D]


class _Series(NamedTuple):
    """One entry of the legend. `look` holds Matplotlib's keywords for its line and marker."""

    name: str
    cells: pd.DataFrame
    look: dict[str, Any]


class _PanelLayout(NamedTuple):
    """The height of each panel in inches, and whether the panels stand in one column."""

    height: float
    stacked: bool


def measure_figure(
    summary: pd.DataFrame,
    y: str | Measure = "mse",
    x: str | None = None,
    *,
    estimated: bool = False,
    axes: Sequence[Axes] | None = None,
) -> Figure:
    """Draw the measure y against the setting x, with bars of ± 2 Monte Carlo errors.

    By default x is a setting that varies, and if none does, the methods are ranked. `estimated`
    adds each method's own estimate of its MSE. `axes` are a user's panels, one for each case.
    """
    measure = column_measure(y) if isinstance(y, str) else y
    summary = with_most_precise_mse(summary.reset_index(drop=True))
    x = x or default_axis(summary)
    series = _split_into_series(summary, along=x)
    has_split_methods = len(series) > summary["sampler"].nunique()
    estimate_look = None
    if estimated:
        # Fills and dashes cannot mark the estimates if they already tell a method's series apart.
        estimate_look = _FAINT if has_split_methods else _HOLLOW

    drawn = _drawable(summary, measure)
    log = _needs_log_axis(drawn, measure)
    cases = summary["case"].nunique()
    most_series = max((len(_within(series, own)) for _, own in drawn.groupby("case")), default=0)
    height = max(2.5 if x else 1.2, 0.7 + _INCHES_A_NAME * most_series)  # with a line for each name
    panel_rows = cases if x else math.ceil(cases / 2)
    fits_a_page = height * panel_rows < style.TALLEST

    if x is None and cases > 1 and not fits_a_page and axes is None and _has_ratios(drawn, measure):
        return _ranking_as_heat_map(series, measure)
    name_line_ends = x is not None and most_series > _MOST_LINES_IN_A_LEGEND and fits_a_page
    if x is not None and not name_line_ends:
        height = 2.5

    layout = _PanelLayout(height, stacked=name_line_ends)
    with _canvas(summary, layout, axes, wide_legend=has_split_methods) as (figure, panels, legend):
        for case, panel in panels.items():
            cells = drawn[drawn["case"] == case]
            if cells.empty:
                _mark_empty(panel, measure)
                continue
            own = _within(series, cells)
            if x is None:
                _draw_ranking(panel, own, measure, estimate_look)
            else:
                legend |= _draw_lines(panel, own, x, measure, estimate_look, name_line_ends)
            _set_measure_axis(panel, "y" if x else "x", measure, cells, log)
            style.mark_failures(panel, summary[summary["case"] == case])
        if estimate_look:
            legend["Empirical"] = _legend_key(marker="o")
            legend["Estimated"] = _legend_key(marker="o", **estimate_look)
    return figure


def time_figure(
    timed: pd.DataFrame, y: str | Measure = "mse", *, axes: Sequence[Axes] | None = None
) -> Figure:
    """Draw a measure against the median time of one fit, given a summary from `with_time_ms`.

    A line joins a method's cells along the setting that `joined_setting` gives.
    """
    measure = column_measure(y) if isinstance(y, str) else y
    timed = with_most_precise_mse(timed.reset_index(drop=True))
    along = joined_setting(timed)
    # Where some fits are refined, a marker's fill says which.
    series = _split_into_series(timed, along, vary_fill=along != "refine")
    has_split_methods = len(series) > timed["sampler"].nunique()
    complete = timed.dropna(subset=["time_ms", measure.column])
    drawn = _drawable(complete, measure)
    if measure.column == "mse" and measure.log is None:
        log = True
    else:
        log = _needs_log_axis(drawn, measure)

    cases = timed["case"].nunique()
    layout = _PanelLayout(height=2 if cases > 1 else 2.8, stacked=cases in (2, 3))
    with _canvas(timed, layout, axes, wide_legend=has_split_methods) as (figure, panels, legend):
        handles = {}
        for case, panel in panels.items():
            cells = drawn[drawn["case"] == case]
            if cells.empty:
                _mark_empty(panel, measure)
                continue
            for own in _within(series, complete[complete["case"] == case]):
                handles[own.name] = _draw_time_path(panel, own, measure, along)
            style.log_axis(panel.xaxis, "Time of one fit in ms")
            _set_measure_axis(panel, "y", measure, cells, log)
            style.mark_failures(panel, timed[timed["case"] == case])
        legend |= {own.name: handles[own.name] for own in series if own.name in handles}
        if along == "refine":
            legend["Not refined"] = _legend_key(linestyle="", marker="o", markerfacecolor="white")
            legend["Refined"] = _legend_key(linestyle="", marker="o")
    return figure


def joined_setting(timed: pd.DataFrame) -> str | None:
    """The setting along which `time_figure` joins a method's points, if there is one."""
    return "refine" if timed["refine"].any() else default_axis(timed)


def level_note(figure: Figure) -> str:
    """What a caption must say of the figure's dotted levels, or "" if it has none."""
    if not figure.findobj(lambda artist: artist.get_gid() == "level"):
        return ""
    return "A dotted level, with a band for its bar, does not depend on the axis's setting."


@contextmanager
def _canvas(
    summary: pd.DataFrame, layout: _PanelLayout, axes: Sequence[Axes] | None, wide_legend: bool
) -> Iterator[tuple[Figure, dict[str, Axes], Legend]]:
    """Give a figure, its panel for each case, and an empty legend, which is drawn at the end.

    If the panels are a user's own `axes`, they keep their style and the last holds the legend.
    """
    cases = list(summary["case"].unique())
    legend: Legend = {}
    if axes is None:
        with style.styled():
            figure, panels = style.panels(cases, layout.stacked, layout.height)
            yield figure, panels, legend
            style.add_legend(figure, legend, wide_legend)
        return

    if len(axes) != len(cases):
        raise InputError(
            f"ax needs one Axes for each of the {len(cases)} cases, not {len(axes)}. "
            f"To draw one case, add where={{'case': {cases[0]!r}}}"
        )
    panels = dict(zip(cases, axes, strict=True))
    if len(cases) > 1:
        for case, panel in panels.items():
            panel.set_title(case_label(case), loc="left")
    users_figure: Any = axes[0].get_figure(root=True)
    yield users_figure, panels, legend
    for name, line in legend.items():
        line.set_label(name)  # so that the user's own call of legend() finds it
    if legend:
        axes[-1].legend(legend.values(), legend.keys())


def _split_into_series(
    summary: pd.DataFrame, along: str | None, vary_fill: bool = True
) -> list[_Series]:
    """Split each method's cells by the settings that vary besides `along`, in legend order."""
    series = []
    for sampler, look in style.looks(summary["sampler"]).items():
        parts = split_method(summary[summary["sampler"] == sampler], along)
        for number, (name, cells) in enumerate(parts):
            own_look = look if len(parts) == 1 else style.series_look(look, number, vary_fill)
            series.append(_Series(name, cells, own_look))
    return series


def _within(series: Sequence[_Series], cells: pd.DataFrame) -> list[_Series]:
    """The series that have any of these cells, cut down to them."""
    cut = (own._replace(cells=own.cells[own.cells.index.isin(cells.index)]) for own in series)
    return [own for own in cut if not own.cells.empty]


def _drawable(cells: pd.DataFrame, measure: Measure) -> pd.DataFrame:
    """The cells that have a value. The full fit's MSE of 0, against itself, does not count."""
    if measure.column == "mse":
        return cells[cells["mse"] > 0]
    return cells.dropna(subset=measure.column)


def _has_ratios(drawn: pd.DataFrame, measure: Measure) -> bool:
    """Whether the values are positive amounts, which it makes sense to compare by their ratios."""
    if measure.is_rate or measure.log is False:
        return False
    return bool((drawn[measure.column] > 0).all())


def _needs_log_axis(drawn: pd.DataFrame, measure: Measure) -> bool:
    """Unless the measure says which, all panels are logarithmic if any has a wide range."""
    if measure.log:
        if (drawn[measure.column] <= 0).any():
            raise InputError(f"{measure.label} is not always positive, so it has no log axis")
        return True
    if not _has_ratios(drawn, measure):
        return False
    by_case = drawn.groupby("case")[measure.column]
    is_wide = by_case.max() > style.WIDEST_LINEAR * by_case.min()
    is_tiny = by_case.max() < _LEAST_LINEAR
    return bool((is_wide | is_tiny).any())


def _bars(cells: pd.DataFrame, measure: Measure) -> np.ndarray:
    """How far each cell's bar reaches below and above its value, as two rows."""
    if measure.quartiles:
        values = cells[measure.column]
        lower, upper = measure.quartiles
        return np.array([values - cells[lower], cells[upper] - values])
    reach = _BAR_ERRORS * cells[f"{measure.column}_mcse"]
    return np.array([reach, reach])


def _ranking_as_heat_map(series: Sequence[_Series], measure: Measure) -> Figure:
    """The rankings of more cases than a page has room for, as each value over its case's least."""

    def series_by_case(column: str) -> pd.DataFrame:
        columns = {own.name: own.cells.set_index("case")[column] for own in series}
        return pd.concat(columns, axis=1).T

    values = series_by_case(measure.column)
    positive = values[values > 0]
    has_failures = series_by_case("failed") > 0
    name = f"{measure.label} / the least in the case"
    if has_failures.any(axis=None):
        name += "; * some fits failed"
    return heat_map(positive / positive.min(), name, has_failures)


def _draw_ranking(
    axes: Axes, points: Sequence[_Series], measure: Measure, estimate_look: dict[str, Any] | None
) -> None:
    """Give each series, which here is one cell, a row of its own, with the least on top."""
    points = sorted(points, key=lambda point: point.cells[measure.column].iloc[0])
    for row, (_, cell, look) in enumerate(points):
        axes.errorbar(cell[measure.column], row, xerr=_bars(cell, measure), elinewidth=0.7, **look)
        if estimate_look:
            axes.plot(cell["mse_estimated"], row + 0.25, **look | estimate_look)
    axes.set_yticks(range(len(points)), [point.name for point in points])
    axes.set_ylim(len(points) - 0.4, -0.6)


def _draw_lines(
    axes: Axes,
    lines: Sequence[_Series],
    x: str,
    measure: Measure,
    estimate_look: dict[str, Any] | None,
    name_line_ends: bool,
) -> Legend:
    """Draw one panel's series against the setting x, and give its entries for the legend."""
    x_values = set()
    for line in lines:
        if not ignores_setting(line.cells, x):
            x_values.update(line.cells[x])
    places = _set_setting_axis(axes, sorted(x_values), x)

    legend = {}
    ends = {}
    for name, cells, look in lines:
        cells = cells.sort_values(x)
        if ignores_setting(cells, x):
            positions = None
            last_position = max(places.values(), default=0)
        else:
            positions = cells[x].map(places)
            last_position = positions.iloc[-1]
        legend[name] = _draw_line(axes, positions, cells, measure, look)
        ends[name] = style.LineEnd(last_position, cells[measure.column].iloc[-1], look["color"])
        if estimate_look:
            _draw_line(axes, positions, cells, Measure("mse_estimated"), look | estimate_look)
    if name_line_ends:
        style.label_ends(axes, ends)
        return {}
    return legend


def _draw_line(
    axes: Axes,
    positions: pd.Series | None,
    cells: pd.DataFrame,
    measure: Measure,
    look: dict[str, Any],
) -> Line2D:
    """Draw a series. Without `positions` it is a dotted level, with its marker beyond the axis."""
    values = cells[measure.column]
    bars = _bars(cells, measure)
    if positions is not None:
        return axes.errorbar(positions, values, bars, elinewidth=0.7, **look).lines[0]
    level = values.iloc[0]
    below, above = np.nan_to_num(bars[:, 0])
    axes.axhspan(level - below, level + above, color=look["color"], alpha=0.15, linewidth=0)
    return axes.axhline(level, 0, 1.04, markevery=[1], clip_on=False, gid="level", **look | _DOTTED)


def _draw_time_path(axes: Axes, series: _Series, measure: Measure, along: str | None) -> Line2D:
    """Draw a series against time, with its points joined in order of the setting `along`."""
    _, cells, look = series
    if along:
        cells = cells.sort_values(along)
    times = cells["time_ms"]
    values = cells[measure.column]
    if _drawable(cells, measure).empty:  # The full fit: no logarithmic axis can show its error.
        dash = look.get("linestyle", "--")
        return axes.axvline(times.iloc[0], color=look["color"], linestyle=dash)

    bars = axes.errorbar(
        times,
        values,
        yerr=_bars(cells, measure),
        xerr=[times - cells["time_ms_q1"], cells["time_ms_q3"] - times],
        linewidth=0.7,
        elinewidth=0.4,
        capsize=0,
        **look,
    )
    if along == "refine":
        unrefined = cells["refine"] == 0
        axes.plot(times[unrefined], values[unrefined], markerfacecolor="white", zorder=3, **look)
    return bars.lines[0]


def _set_setting_axis(axes: Axes, values: Sequence[Any], x: str) -> dict[Any, float]:
    """Put a tick at each of a setting's sorted values, and give each value's place on the axis.

    The axis is linear unless its ticks would crowd each other. Then it is logarithmic, or if they
    would still do so, the values are spaced evenly.
    """
    name = axis_label(x)
    texts = [setting_text(value) for value in values]
    places: Sequence[Any] = values
    if any(isinstance(value, str) for value in values):
        places = range(len(values))
    else:
        texts = [typeset(text) for text in texts]
        if _is_crowded(values, most_steps=16):
            if values[0] > 0 and not _is_crowded(np.log(values), most_steps=12):
                name += " (log scale)"
                axes.set_xscale("log")
                axes.xaxis.minorticks_off()
            else:
                name += " (not to scale)"
                places = range(len(values))
    axes.set_xticks(places, texts)
    axes.set_xlabel(name)
    return dict(zip(values, places, strict=True))


def _is_crowded(places: Sequence[float] | np.ndarray, most_steps: int) -> bool:
    """Whether the range of these sorted places is more than so many times their smallest step."""
    return len(places) > 2 and bool(np.ptp(places) > most_steps * min(np.diff(places)))


def _set_measure_axis(
    axes: Axes, side: str, measure: Measure, cells: pd.DataFrame, log: bool
) -> None:
    """Give the measure's axis, on the side "x" or "y", its label, scale and reference line."""
    axis = axes.xaxis if side == "x" else axes.yaxis
    axis.set_label_text(measure.label)
    if measure.reference is not None:
        draw_reference = axes.axvline if side == "x" else axes.axhline
        draw_reference(measure.reference, **style.REFERENCE)
    if log:
        axes.set(**{f"{side}scale": "log"})
        low, high = axis.get_view_interval()
        # A bar that reaches zero must not stretch the axis.
        low = max(low, cells[measure.column].min() / 4)
        axes.set(**{f"{side}lim": (low, high)})
        style.log_axis(axis, measure.label, most_ticks=8 if side == "y" else 5)
    elif measure.is_rate:
        low, high = axis.get_view_interval()
        margin = 0.04 * (high - low)
        set_limits = axes.set_xlim if side == "x" else axes.set_ylim
        # With auto=None, the axis still grows to show what a user adds to it.
        set_limits(max(low, -margin), min(high, 1 + margin), auto=None)


def _mark_empty(axes: Axes, measure: Measure) -> None:
    style.mark_empty(axes, "no error to draw" if measure.column == "mse" else "no value to draw")


def _legend_key(**look: Any) -> Line2D:
    """A grey entry of the legend, which explains a kind of line or marker."""
    return Line2D([], [], color="#555555", **look)
