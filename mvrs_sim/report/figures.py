"""The two kinds of figure: a measure against a setting, and MSE against time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mvrs_sim.report import style
from mvrs_sim.report.cells import further_keys, on_frontier, setting_text, sharpest, takes_no_n
from mvrs_sim.report.labels import method_label

_AXIS_LABELS = {
    "n": "Subsample size n",
    "k": "Number of strata k",
    "refine": "Refinement passes",
    "outliers": "Share of outliers",
    "N": "Rows N",
    "n0": "Pilot size n0",
}
_BAR_ERRORS = 2
_MOST_LINES_IN_A_LEGEND = 8  # More are named where they end.
_INCHES_A_NAME = 0.17
_HOLLOW = {"linestyle": "--", "markerfacecolor": "white"}
_FAINT = {"alpha": 0.4}
_THEORY: dict[str, Any] = {"linewidth": 3.5, "alpha": 0.22, "solid_capstyle": "butt", "zorder": 1}


class _Series(NamedTuple):
    """One entry of the legend, with its cells in all panels."""

    label: str
    cells: pd.DataFrame
    look: dict[str, Any]


def measure_figure(
    summary: pd.DataFrame,
    y: str = "mse",
    x: str | None = None,
    *,
    estimated: bool = False,
    not_run: Sequence[str] = (),
) -> Figure:
    """Draw the measure y against the setting x, ± 2 Monte Carlo errors, in a panel for each case.

    By default x is a setting that varies, and if none does, the methods are ranked. Further
    settings that vary get a line each. `estimated` adds the mean estimated MSE, and the cases in
    `not_run` get an empty panel.
    """
    summary = sharpest(summary.reset_index(drop=True))
    x = x or _default_axis(summary)
    series = _series(summary, along=x)
    has_variants = len(series) > summary["sampler"].nunique()
    # Fills and dashes cannot mark the estimates if they already tell a method's series apart.
    as_estimate: dict[str, Any] = (_FAINT if has_variants else _HOLLOW) if estimated else {}
    drawn = summary[summary[y] > 0 if y == "mse" else summary[y].notna()]
    lines = {case: _within(series, cells) for case, cells in drawn.groupby("case")}
    most = max(map(len, lines.values()), default=0)
    crowded = x is not None and most > _MOST_LINES_IN_A_LEGEND
    height = max(2.6 if x else 1.2, 0.7 + _INCHES_A_NAME * most)

    with style.styled():
        figure, panels = style.panels([*not_run, *summary["case"].unique()], crowded, height)
        legend: dict[str, Any] = {}
        for case, axes in panels.items():
            if case not in lines:
                style.mark_empty(axes, "not run" if case in not_run else "no error to draw")
                continue
            if x is None:
                _draw_ranking(axes, lines[case], y, as_estimate)
            else:
                legend |= _draw_lines(axes, lines[case], x, y, as_estimate, crowded)
            _measure_axis(axes, "y" if x else "x", drawn[drawn["case"] == case], y)
            _mark_failures(axes, summary[summary["case"] == case])
        if estimated:
            legend["estimated"] = _key(marker="o", **as_estimate)
        style.add_legend(figure, legend, wide=has_variants)
    return figure


def error_time_figure(timed: pd.DataFrame) -> Figure:
    """Draw MSE against the median time of one fit, joining a sampler's refinements.

    Among many methods, those that no other beats in both are named in the panel.
    """
    timed = sharpest(timed.reset_index(drop=True))
    has_refined = bool(timed["refine"].any())
    series = _series(timed, along="refine", vary_fill=False)  # Here a fill means refined.
    with style.styled():
        cases = list(timed["case"].unique())
        figure, panels = style.panels(cases, stacked=len(cases) <= 3)
        legend: dict[str, Any] = {}
        for case, axes in panels.items():
            cells = timed[(timed["case"] == case) & timed[["median", "mse"]].notna().all(axis=1)]
            if not (cells["mse"] > 0).any():
                style.mark_empty(axes, "no error to draw")
                continue
            for label, path, look in _within(series, cells):
                legend[label] = _draw_path(axes, path, look, has_refined)
            if len(series) > _MOST_LINES_IN_A_LEGEND:
                _name_frontier(axes, cells[on_frontier(cells) & (cells["mse"] > 0)])
            axes.set(xlabel="Time of one fit (ms)", xscale="log")
            _measure_axis(axes, "y", cells[cells["mse"] > 0], "mse")
            style.plain_log_ticks(axes.xaxis)
            _mark_failures(axes, timed[timed["case"] == case])
        if has_refined:
            legend["not refined"] = _key(linestyle="", marker="o", markerfacecolor="white")
            legend["refined"] = _key(linestyle="", marker="o")
        order = [*(line.label for line in series), *legend]
        legend = {label: legend[label] for label in order if label in legend}
        style.add_legend(figure, legend, wide=len(series) > timed["sampler"].nunique())
    return figure


def _default_axis(summary: pd.DataFrame) -> str | None:
    """A case's own setting if one varies, as n does so by default; else the first that varies."""
    varying = further_keys(summary, ["case"])
    own = [name for name in varying if "." in name]
    wanted = [*(x for x in own if x.startswith("case.")), "n", "k", *own, *_AXIS_LABELS]
    several_n = summary["n"][~takes_no_n(summary)].nunique() > 1
    return next((name for name in wanted if name in varying), "n" if several_n else None)


def _series(summary: pd.DataFrame, along: str | None, vary_fill: bool = True) -> list[_Series]:
    """Split each method's cells by what varies besides `along`.

    All cases are split together, so that a label has the same look in every panel.
    """
    series = []
    for sampler, look in style.looks(summary["sampler"]).items():
        label, cells = method_label(sampler), summary[summary["sampler"] == sampler]
        keys = further_keys(cells, ["case", along] if along else ["case"])
        if not keys:
            series.append(_Series(label, cells, look))
            continue
        for number, (values, own) in enumerate(cells.groupby(keys, dropna=False)):
            texts = zip(keys, map(setting_text, values), strict=True)
            name = ", ".join([label, *(f"{k.rpartition('.')[2]}={x}" for k, x in texts if x)])
            series.append(_Series(name, own, style.variant(look, number, vary_fill)))
    return series


def _within(series: Sequence[_Series], cells: pd.DataFrame) -> list[_Series]:
    """The series that have any of these cells, cut down to them."""
    cut = (x._replace(cells=x.cells[x.cells.index.isin(cells.index)]) for x in series)
    return [x for x in cut if not x.cells.empty]


def _draw_ranking(
    axes: Axes, points: Sequence[_Series], y: str, as_estimate: dict[str, Any]
) -> None:
    """Give each series, which here is one cell, a row of its own, with the least on top."""
    points = sorted(points, key=lambda point: point.cells[y].iloc[0])
    for row, (_, cell, look) in enumerate(points):
        axes.errorbar(cell[y], row, xerr=_BAR_ERRORS * cell[f"{y}_mcse"], elinewidth=0.7, **look)
        if as_estimate:
            axes.plot(cell["mse_estimated"], row + 0.25, **look | as_estimate)
    axes.set_yticks(range(len(points)), [point.label for point in points])
    axes.set_ylim(len(points) - 0.4, -0.6)


def _draw_lines(
    axes: Axes, lines: Sequence[_Series], x: str, y: str, as_estimate: dict[str, Any], crowded: bool
) -> dict[str, Line2D]:
    """Draw one panel, and give its entries for the legend."""
    values = {value for line in lines if not _ignores(line.cells, x) for value in line.cells[x]}
    places = _places(sorted(values), x)
    legend, keys, ends = {}, {}, {}
    for number, (label, cells, look) in enumerate(lines):
        cells = cells.sort_values(x)
        at = None if _ignores(cells, x) else cells[x].map(places)
        across = (number + 1) / (len(lines) + 1)
        legend[label] = _draw_line(axes, at, cells, y, across, look)
        end = max(places.values(), default=0) if at is None else at.iloc[-1]
        ends[label] = end, cells[y].iloc[-1], look["color"]
        if as_estimate:
            _draw_line(axes, at, cells, "mse_estimated", across, look | as_estimate)
        elif at is not None and y == "mse" and x in ("n", "k") and cells["mse_asymptotic"].any():
            axes.plot(at, cells["mse_asymptotic"], color=look["color"], **_THEORY)
            keys["Theorem 1"] = _key(**_THEORY)
    axes.set_xlabel(_AXIS_LABELS.get(x, x))
    axes.set_xticks(list(places.values()), list(map(setting_text, places)))
    if crowded:
        style.label_ends(axes, ends)
    return keys if crowded else legend | keys


def _ignores(line: pd.DataFrame, x: str) -> bool:
    """Whether a series stays the same all along the axis."""
    if x == "n":
        return bool(takes_no_n(line).all())
    is_own = x in ("k", "refine") or x.startswith("sampler.")
    return (is_own and len(line) == 1) or not setting_text(line[x].iloc[0])


def _places(values: Sequence[Any], x: str) -> dict[Any, float]:
    """Where each value stands on the axis: evenly if they are text or would crowd each other."""
    is_text = any(isinstance(value, str) for value in values)
    if is_text or x == "k" or (len(values) > 2 and 16 * min(np.diff(values)) < np.ptp(values)):
        return {value: i for i, value in enumerate(values)}
    return {value: value for value in values}


def _draw_line(
    axes: Axes,
    at: pd.Series | None,
    line: pd.DataFrame,
    y: str,
    across: float,
    look: dict[str, Any],
) -> Line2D:
    """A series with no places `at` is a dotted level, with its marker this share `across` it."""
    errors = _BAR_ERRORS * line[f"{y}_mcse"]
    if at is not None:
        return axes.errorbar(at, line[y], errors, elinewidth=0.7, **look).lines[0]
    level, error = line[y].iloc[0], errors.fillna(0).iloc[0]
    axes.axhspan(level - error, level + error, color=look["color"], alpha=0.15, linewidth=0)
    rule = axes.axhline(level, markevery=[1], **look)
    rule.set(linestyle=":", data=([0, across, 1], [level] * 3))
    return rule


def _draw_path(axes: Axes, path: pd.DataFrame, look: dict[str, Any], has_refined: bool) -> Line2D:
    path = path.sort_values("refine")
    median, q1, q3 = (1000 * path[name] for name in ["median", "q1", "q3"])
    sampler = path["sampler"].iloc[0]
    if (path["mse"] == 0).all():  # The full fit: no logarithmic axis can show its error.
        return axes.axvline(
            median.iloc[0], color=look["color"], linestyle=look.get("linestyle", "--")
        )
    if not has_refined:
        look = look | {"linestyle": "", "markersize": look["markersize"] + 1}
    if sampler == "default":
        look = look | {"markersize": look["markersize"] + 7, "zorder": 4}
    bars = axes.errorbar(
        median,
        path["mse"],
        yerr=_BAR_ERRORS * path["mse_mcse"],
        xerr=[median - q1, q3 - median] if has_refined else None,
        linewidth=0.7,
        elinewidth=0.4,
        capsize=0,
        **look,
    )
    if has_refined and sampler != "default":
        plain = path["refine"] == 0
        axes.plot(median[plain], path["mse"][plain], markerfacecolor="white", zorder=3, **look)
    return bars.lines[0]


def _name_frontier(axes: Axes, frontier: pd.DataFrame) -> None:
    """Join the points, and list them from the fastest in the corner that they leave empty."""
    frontier = frontier.sort_values("median")
    axes.plot(1000 * frontier["median"], frontier["mse"], color="#bbbbbb", zorder=1)
    names = "\n".join(map(method_label, frontier["sampler"]))
    axes.text(0.02, 0.02, names, transform=axes.transAxes, fontsize=6.5, color="#555555")


def _mark_failures(axes: Axes, cells: pd.DataFrame) -> None:
    """Failed fits are left out of the means, which flatters a cell, so the panel must say so."""
    if failed := cells["failed"].sum():
        axes.set_title(
            f"{failed:,} of {cells['R'].sum():,} fits failed",
            loc="right",
            color="#B00020",
            fontsize=7,
        )


def _measure_axis(axes: Axes, side: str, cells: pd.DataFrame, y: str) -> None:
    """Label the axis on this side, "x" or "y", and make it logarithmic if the range is wide."""
    axis, values = axes.xaxis if side == "x" else axes.yaxis, cells[y]
    name = ("MSE" + " (sharpened)" * bool(cells["mse_cv"].notna().any())) if y == "mse" else y
    axis.set_label_text(f"{name} ± {_BAR_ERRORS:g} errors")
    if 0 < 2 * values.min() < values.max():
        axes.set(**{f"{side}scale": "log"})
        low, high = axis.get_view_interval()
        # A bar that reaches zero must not stretch the axis.
        axes.set(**{f"{side}lim": (max(low, values.min() / 4), high)})
        style.plain_log_ticks(axis)


def _key(**look: Any) -> Line2D:
    return Line2D([], [], color="#555555", **look)
