"""Figures of many methods in many cases. Each takes a row for a method and a column for a case."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from mvrs_sim.report import style
from mvrs_sim.report.typeset.labels import short_case_label
from mvrs_sim.report.typeset.numerals import formatted

MEAN = "Mean"  # A column of this name stands for the others.
NEGLIGIBLE = -8  # Dots below this power of ten are left out, as they would squeeze the others.
_INCHES_A_ROW = 0.175
_FULL_COLOUR = 10  # Ratios beyond this factor, either way, look alike.


def heat_map(ratios: pd.DataFrame, name: str, marked: pd.DataFrame) -> Figure:
    """Write each ratio on blue if it is below 1 and on red if above, with a star where marked."""
    with style.styled():
        figure = style.blank(1.5 + _INCHES_A_ROW * len(ratios))
        axes, norm = figure.add_subplot(), LogNorm(1 / _FULL_COLOUR, _FULL_COLOUR)
        mesh = axes.pcolormesh(ratios, cmap="RdBu_r", norm=norm, edgecolor="white", linewidth=0.4)
        for (i, j), ratio in np.ndenumerate(ratios.to_numpy(float)):
            text = _short(ratio) + "*" * bool(marked.iloc[i, j])
            colour = "white" if abs(norm(ratio) - 0.5) > 0.3 else "black"
            size = min(7, 40 / len(text))  # so that it stays in its cell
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
        beyond = "max" if ratios.min(axis=None) >= 1 else "both"
        bar = figure.colorbar(mesh, location="bottom", aspect=45, pad=0.015, extend=beyond)
        bar.ax.set_xlim(left=1 if beyond == "max" else None)
        style.log_axis(bar.ax.xaxis, name)
    return figure


def _short(ratio: float) -> str:
    decimals = 4 if ratio < 0.01 else 3 if ratio < 0.1 else 2 if ratio < 10 else 0
    return formatted([ratio], f".{decimals}f")[0]


def dot_figure(panels: Mapping[str, pd.DataFrame]) -> Figure:
    """A panel for each measure, with a small dot for each case and a diamond for their mean."""
    names = next(iter(panels.values())).index
    with style.styled():
        figure = style.blank(1.1 + _INCHES_A_ROW * len(names))
        row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        for axes, (name, values) in zip(row, panels.items(), strict=True):
            values, places = values[values > 10**NEGLIGIBLE], np.arange(len(names))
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
