"""Figures of many methods in many cases: a heat map, and a dot plot.

Both take frames with a row for each method and a column for each case.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from mvrs_sim.report import style
from mvrs_sim.report.typeset.labels import short_case_label
from mvrs_sim.report.typeset.numerals import formatted

MEAN = "Mean"  # A column of this name holds the geometric mean of the others.
NEGLIGIBLE = -8  # Dots below this power of ten are left out, as they would squeeze the others.
_INCHES_A_ROW = 0.175
_FULL_COLOUR = 10  # Ratios beyond this factor, either way, look alike.


def heat_map(ratios: pd.DataFrame, name: str, marked: pd.DataFrame) -> Figure:
    """Write each ratio on blue if it is below 1 and on red if above, with a star where marked.

    `name` labels the colour bar.
    """
    with style.styled():
        figure = style.blank(1.5 + _INCHES_A_ROW * len(ratios))
        axes = figure.add_subplot()
        norm = LogNorm(1 / _FULL_COLOUR, _FULL_COLOUR)
        mesh = axes.pcolormesh(ratios, cmap="RdBu_r", norm=norm, edgecolor="white", linewidth=0.4)
        for (i, j), ratio in np.ndenumerate(ratios.to_numpy(float)):
            text = _ratio_text(ratio) + ("*" if marked.iloc[i, j] else "")
            is_dark = abs(norm(ratio) - 0.5) > 0.3
            colour = "white" if is_dark else "black"
            size = min(7, 40 / len(text))  # so that it stays in its square
            axes.text(
                j + 0.5, i + 0.5, text, ha="center", va="center_baseline", color=colour, size=size
            )

        cases = [short_case_label(case) for case in ratios.columns]
        centres = np.arange(len(cases)) + 0.5
        axes.set_xticks(centres, cases, rotation=35, ha="left", rotation_mode="anchor")
        axes.set_yticks(np.arange(len(ratios)) + 0.5, ratios.index)
        axes.tick_params(length=0, labeltop=True, labelbottom=False, labelsize=8)
        axes.set(ylim=(len(ratios), 0), frame_on=False)
        axes.grid(False)
        if MEAN in ratios:
            axes.axvline(1, color="white", linewidth=4)

        starts_at_one = ratios.min(axis=None) >= 1
        arrows = "max" if starts_at_one else "both"
        bar = figure.colorbar(mesh, location="bottom", aspect=45, pad=0.015, extend=arrows)
        bar.ax.set_xlim(left=1 if starts_at_one else None)
        style.log_axis(bar.ax.xaxis, name)
    return figure


def _ratio_text(ratio: float) -> str:
    """A ratio with at least two digits."""
    for below, spec in [(0.01, ".4f"), (0.1, ".3f"), (10, ".2f")]:
        if ratio < below:
            return format(ratio, spec)
    return formatted([ratio], ".0f")[0]  # It may be missing.


def dot_figure(panels: Mapping[str, pd.DataFrame]) -> Figure:
    """A panel for each measure, with a small dot for each case and a diamond for their mean.

    `panels` maps the label of each axis to its frame.
    """
    names = next(iter(panels.values())).index
    places = np.arange(len(names))
    with style.styled():
        figure = style.blank(1.1 + _INCHES_A_ROW * len(names))
        row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        for axes, (name, values) in zip(row, panels.items(), strict=True):
            values = values[values > 10**NEGLIGIBLE]
            cases = axes.plot(values.drop(columns=MEAN), places, "o", color="#8fb8d8", markersize=3)
            (means,) = axes.plot(values[MEAN], places, "D", color="#003a66")
            if name.endswith("ratio"):
                axes.axvline(1, **style.REFERENCE)
            if values.notna().any(axis=None):
                style.log_axis(axes.xaxis, f"{name}\n", most_ticks=5)
            axes.tick_params("x", labelsize=7)
        row[0].set_yticks(range(len(names)), names, fontsize=8)
        row[0].set_ylim(len(names) - 0.4, -0.6)
        style.add_legend(figure, {"One case": cases[0], "Geometric mean": means})
    return figure
