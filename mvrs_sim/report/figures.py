"""A study's figures: a measure against a setting or against time, and box plots of errors."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mvrs_sim.report import style
from mvrs_sim.report.cells import (
    described,
    further_keys,
    setting_text,
    takes_no_n,
    with_most_precise_mse,
)
from mvrs_sim.report.overview import heat_map
from mvrs_sim.report.pairing import coefficient_errors
from mvrs_sim.report.typeset.labels import axis_label, label, measure_label, method_label
from mvrs_sim.report.typeset.numerals import typeset
from mvrs_sim.study.storage.results import Results

_BAR_ERRORS = 2
_MOST_LINES_IN_A_LEGEND = 8  # More are named where they end.
_INCHES_A_NAME = 0.17
_MOST_BOXES = 60  # across a figure
_WIDEST_LINEAR = 8  # If a panel's values span a greater factor, all panels are logarithmic.
_HOLLOW = {"linestyle": "--", "markerfacecolor": "none", "markersize": 7.5}
_DOTTED = {"linestyle": ":"}
_FAINT = {"alpha": 0.4}


class _Series(NamedTuple):
    """One entry of the legend, with its cells in all panels."""

    name: str
    cells: pd.DataFrame
    look: dict[str, Any]


def measure_figure(
    summary: pd.DataFrame,
    y: str = "mse",
    x: str | None = None,
    *,
    estimated: bool = False,
) -> Figure:
    """Draw the measure y against the setting x, ± 2 Monte Carlo errors, in a panel for each case.

    By default x is a setting that varies, and if none does, the methods are ranked. Further
    settings that vary get a line each. `estimated` adds the mean estimated MSE.
    """
    summary = with_most_precise_mse(summary.reset_index(drop=True))
    x = x or _default_axis(summary)
    series = _series(summary, along=x)
    has_variants = len(series) > summary["sampler"].nunique()
    # Fills and dashes cannot mark the estimates if they already tell a method's series apart.
    as_estimate: dict[str, Any] = (_FAINT if has_variants else _HOLLOW) if estimated else {}
    drawn = summary[summary[y] > 0 if y == "mse" else summary[y].notna()]
    lines = {case: _within(series, cells) for case, cells in drawn.groupby("case")}
    cases = list(summary["case"].unique())
    most = max(map(len, lines.values()), default=0)
    height = max(2.5 if x else 1.2, 0.7 + _INCHES_A_NAME * most)
    has_room = height * (len(cases) if x else math.ceil(len(cases) / 2)) < style.TALLEST
    if not (x or has_room) and len(cases) > 1 and (drawn[y] > 0).all():
        return _over_least(series, y)
    crowded = x is not None and most > _MOST_LINES_IN_A_LEGEND and has_room
    spans = drawn.groupby("case")[y].agg(["min", "max"])
    is_wide = (spans["max"] > _WIDEST_LINEAR * spans["min"]) | (spans["max"] < 1e-4)
    log = (spans["min"] > 0).all() and is_wide.any()

    with style.styled():
        figure, panels = style.panels(cases, crowded, height if crowded or not x else 2.5)
        legend: dict[str, Any] = {}
        for case, axes in panels.items():
            if case not in lines:
                style.mark_empty(axes, "no error to draw")
                continue
            if x is None:
                _draw_ranking(axes, lines[case], y, as_estimate)
            else:
                legend |= _draw_lines(axes, lines[case], x, y, as_estimate, crowded)
            if y in ("over_theory", "over_uniform"):
                (axes.axhline if x else axes.axvline)(1, **style.REFERENCE)
            least = spans["min"][case] if log else None
            _measure_axis(axes, "y" if x else "x", measure_label(y), least)
            _mark_failures(axes, summary[summary["case"] == case])
        if estimated:
            legend["Empirical"] = _key(marker="o")
            legend["Estimated"] = _key(marker="o", **as_estimate)
        style.add_legend(figure, legend, wide=has_variants)
    return figure


def level_note(figure: Figure) -> str:
    """What a caption must say of the figure's dotted levels, if it has any."""
    has_levels = figure.findobj(lambda artist: artist.get_gid() == "level")
    return "A dotted level, with a band for its bar, does not depend on the axis's setting." * bool(
        has_levels
    )


def error_time_figure(timed: pd.DataFrame) -> Figure:
    """Draw MSE against the median time of one fit, joining a sampler's refinements."""
    timed = with_most_precise_mse(timed.reset_index(drop=True))
    has_refined = bool(timed["refine"].any())
    series = _series(timed, along="refine", vary_fill=False)  # Here a fill means refined.
    with style.styled():
        cases = list(timed["case"].unique())
        figure, panels = style.panels(cases, stacked=len(cases) <= 3, height=2)
        legend: dict[str, Any] = {}
        for case, axes in panels.items():
            cells = timed[(timed["case"] == case) & timed[["median", "mse"]].notna().all(axis=1)]
            if not (cells["mse"] > 0).any():
                style.mark_empty(axes, "no error to draw")
                continue
            for name, path, look in _within(series, cells):
                legend[name] = _draw_path(axes, path, look, has_refined)
            style.log_axis(axes.xaxis, "Time of one fit in ms")
            _measure_axis(axes, "y", measure_label("mse"), cells["mse"][cells["mse"] > 0].min())
            _mark_failures(axes, timed[timed["case"] == case])
        if has_refined:
            legend["Not refined"] = _key(linestyle="", marker="o", markerfacecolor="white")
            legend["Refined"] = _key(linestyle="", marker="o")
        order = [*(line.name for line in series), *legend]
        legend = {name: legend[name] for name in order if name in legend}
        style.add_legend(figure, legend, wide=len(series) > timed["sampler"].nunique())
    return figure


def box_figure(results: Results, cells: pd.DataFrame) -> Figure:
    """Box plots of each coefficient's error, given one cell for each case and method."""
    cases = list(cells["case"].unique())
    colours = {name: x["color"] for name, x in style.looks(cells["sampler"]).items()}
    with style.styled():
        figure, panels = style.panels(cases, stacked=len(cases) <= 3)
        room = _MOST_BOXES if len(cases) <= 3 else _MOST_BOXES // 3
        legend = {}
        for case, axes in panels.items():
            own = cells[(cells["case"] == case) & (cells["failed"] < cells["R"])]
            if own.empty:
                style.mark_empty(axes, "no error to draw")
                continue
            errors = [coefficient_errors(results, cell) for cell in own["cell"]]
            units = _coefficient_axes(axes, pd.concat(errors).abs().mean(), len(own), room)
            for number, (sampler, error) in enumerate(zip(own["sampler"], errors, strict=True)):
                at = np.arange(len(units)) + 0.8 * ((number + 0.5) / len(own) - 0.5)
                shown = error.reindex(columns=units.index) / units
                legend[method_label(sampler)] = _draw_boxes(
                    axes, shown, at, len(own), colours[sampler]
                )
            _mark_failures(axes, cells[cells["case"] == case])
        style.add_legend(figure, legend)
    return figure


def _coefficient_axes(axes: Axes, spread: pd.Series, methods: int, room: int) -> pd.Series:
    """Name the terms for whose boxes there is room, and give the unit of each one's errors."""
    shown = spread[spread.rank(method="first", ascending=False) <= max(1, room // methods)]
    names = [x if len(x) <= 30 else f"{x[:29]}…" for x in map(label, shown.index)]
    slant = 35 * (len("  ".join(names)) > 1.4 * room)
    axes.set_xticks(range(len(names)), names, rotation=slant, ha="right" if slant else "center")
    axes.set_xlabel(
        "Coefficient" + f" ({len(shown)} of {len(spread)})" * (len(shown) < len(spread))
    )
    axes.axhline(0, **style.REFERENCE)
    axes.grid(False, axis="x")
    is_scaled = 0 < _WIDEST_LINEAR * shown.min() < shown.max()  # Else some boxes would vanish.
    axes.set_ylabel("Error / mean absolute error" if is_scaled else "Error")
    return shown if is_scaled else pd.Series(1, shown.index)


def _draw_boxes(axes: Axes, errors: pd.DataFrame, at: np.ndarray, abreast: int, colour: str) -> Any:
    line = {"color": colour, "linewidth": 0.7}
    parts = axes.boxplot(
        errors.to_numpy(),
        positions=at,
        widths=0.65 / abreast,
        manage_ticks=False,
        patch_artist=True,
        showcaps=False,
        boxprops={"facecolor": (colour, 0.45), "edgecolor": colour, "linewidth": 0.7},
        medianprops=line | {"color": "black"},
        whiskerprops=line,
        flierprops={"marker": ".", "markersize": 1.5, "markeredgecolor": colour},
    )
    return parts["boxes"][0]


def _default_axis(summary: pd.DataFrame) -> str | None:
    """A case's own setting if one varies, as n does so by default; else the first that varies."""
    varying = further_keys(summary, ["case"])
    own = [name for name in varying if "." in name]
    wanted = [*(x for x in own if x.startswith("case.")), "n", "k", *own]
    wanted += ["refine", "outliers", "N", "n0"]
    several_n = summary["n"][~takes_no_n(summary)].nunique() > 1
    return next((name for name in wanted if name in varying), "n" if several_n else None)


def _series(summary: pd.DataFrame, along: str | None, vary_fill: bool = True) -> list[_Series]:
    """Split each method's cells by what varies besides `along`.

    All cases are split together, so that a label has the same look in every panel.
    """
    series = []
    for sampler, look in style.looks(summary["sampler"]).items():
        name, cells = method_label(sampler), summary[summary["sampler"] == sampler]
        keys = further_keys(cells, ["case", along] if along else ["case"])
        if not keys:
            series.append(_Series(name, cells, look))
            continue
        for number, (_, own) in enumerate(cells.groupby(keys, dropna=False)):
            full_name = ", ".join([name, *described(own.iloc[0], keys)])
            series.append(_Series(full_name, own, style.variant(look, number, vary_fill)))
    return series


def _within(series: Sequence[_Series], cells: pd.DataFrame) -> list[_Series]:
    """The series that have any of these cells, cut down to them."""
    cut = (x._replace(cells=x.cells[x.cells.index.isin(cells.index)]) for x in series)
    return [x for x in cut if not x.cells.empty]


def _over_least(series: Sequence[_Series], y: str) -> Figure:
    """The rankings of more cases than a page has room for, as one heat map."""
    values, failed = (
        pd.concat({name: cells.set_index("case")[column] for name, cells, _ in series}, axis=1).T
        for column in (y, "failed")
    )
    name = f"{measure_label(y)} / the least in the case" + "; * some fits failed" * bool(
        failed.any(axis=None)
    )
    return heat_map(values[values > 0] / values[values > 0].min(), name, failed > 0)


def _draw_ranking(
    axes: Axes, points: Sequence[_Series], y: str, as_estimate: dict[str, Any]
) -> None:
    """Give each series, which here is one cell, a row of its own, with the least on top."""
    points = sorted(points, key=lambda point: point.cells[y].iloc[0])
    for row, (_, cell, look) in enumerate(points):
        axes.errorbar(cell[y], row, xerr=_BAR_ERRORS * cell[f"{y}_mcse"], elinewidth=0.7, **look)
        if as_estimate:
            axes.plot(cell["mse_estimated"], row + 0.25, **look | as_estimate)
    axes.set_yticks(range(len(points)), [point.name for point in points])
    axes.set_ylim(len(points) - 0.4, -0.6)


def _draw_lines(
    axes: Axes, lines: Sequence[_Series], x: str, y: str, as_estimate: dict[str, Any], crowded: bool
) -> dict[str, Line2D]:
    """Draw one panel, and give its entries for the legend."""
    values = {value for line in lines if not _ignores(line.cells, x) for value in line.cells[x]}
    places = _setting_axis(axes, sorted(values), x)
    legend, ends = {}, {}
    for name, cells, look in lines:
        cells = cells.sort_values(x)
        at = None if _ignores(cells, x) else cells[x].map(places)
        legend[name] = _draw_line(axes, at, cells, y, look)
        end = max(places.values(), default=0) if at is None else at.iloc[-1]
        ends[name] = end, cells[y].iloc[-1], look["color"]
        if as_estimate:
            _draw_line(axes, at, cells, "mse_estimated", look | as_estimate)
    if crowded:
        style.label_ends(axes, ends)
    return {} if crowded else legend


def _ignores(line: pd.DataFrame, x: str) -> bool:
    """Whether a series stays the same all along the axis."""
    if x == "n":
        return bool(takes_no_n(line).all())
    is_own = x in ("k", "refine") or x.startswith("sampler.")
    return (is_own and len(line) == 1) or not setting_text(line[x].iloc[0])


def _setting_axis(axes: Axes, values: Sequence[Any], x: str) -> dict[Any, float]:
    """Label the axis, and give each value's place on it. Values must not crowd each other."""
    places, texts, name = list(values), list(map(setting_text, values)), axis_label(x)
    if any(isinstance(value, str) for value in values):
        places = list(range(len(values)))
    else:
        texts = list(map(typeset, texts))
        if len(values) > 2 and 16 * min(np.diff(values)) < np.ptp(values):
            if values[0] > 0 and 12 * min(np.diff(np.log(values))) > np.ptp(np.log(values)):
                name += " (log scale)"
                axes.set_xscale("log")
                axes.xaxis.minorticks_off()
            else:
                places, name = list(range(len(values))), f"{name} (not to scale)"
    axes.set_xticks(places, texts)
    axes.set_xlabel(name)
    return dict(zip(values, places, strict=True))


def _draw_line(
    axes: Axes, at: pd.Series | None, line: pd.DataFrame, y: str, look: dict[str, Any]
) -> Line2D:
    """A series with no places `at` is a dotted level, whose marker stands beyond the axis."""
    errors = _BAR_ERRORS * line[f"{y}_mcse"]
    if at is not None:
        return axes.errorbar(at, line[y], errors, elinewidth=0.7, **look).lines[0]
    level, error = line[y].iloc[0], errors.fillna(0).iloc[0]
    axes.axhspan(level - error, level + error, color=look["color"], alpha=0.15, linewidth=0)
    return axes.axhline(level, 0, 1.04, markevery=[1], clip_on=False, gid="level", **look | _DOTTED)


def _draw_path(axes: Axes, path: pd.DataFrame, look: dict[str, Any], has_refined: bool) -> Line2D:
    path = path.sort_values("refine")
    median, q1, q3 = (1000 * path[name] for name in ["median", "q1", "q3"])
    if (path["mse"] == 0).all():  # The full fit: no logarithmic axis can show its error.
        return axes.axvline(
            median.iloc[0], color=look["color"], linestyle=look.get("linestyle", "--")
        )
    if not has_refined:
        look = look | {"linestyle": "", "markersize": look["markersize"] + 1}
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
    if has_refined:
        plain = path["refine"] == 0
        axes.plot(median[plain], path["mse"][plain], markerfacecolor="white", zorder=3, **look)
    return bars.lines[0]


def _mark_failures(axes: Axes, cells: pd.DataFrame) -> None:
    """Failed fits are left out of the means, which flatters a cell, so the panel must say so."""
    if failed := cells["failed"].sum():
        title = f"{axes.get_title('left')}\n{failed:,} of {cells['R'].sum():,} fits failed"
        axes.set_title(title)


def _measure_axis(axes: Axes, side: str, name: str, least: float | None) -> None:
    """Label the axis on this side, "x" or "y". Given the least value, make it logarithmic."""
    axis = axes.xaxis if side == "x" else axes.yaxis
    axis.set_label_text(name)
    if least is None:
        return
    axes.set(**{f"{side}scale": "log"})
    low, high = axis.get_view_interval()
    # A bar that reaches zero must not stretch the axis.
    axes.set(**{f"{side}lim": (max(low, least / 4), high)})
    style.log_axis(axis, name, 8 if side == "y" else 5)


def _key(**look: Any) -> Line2D:
    return Line2D([], [], color="#555555", **look)
