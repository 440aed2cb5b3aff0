"""Box plots of each coefficient's errors over the replications, with the methods side by side.

A *cell* is one method at one value of every setting, and is one row of a study's summary.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mvrs_sim.report import style
from mvrs_sim.report.pairing import coefficient_errors
from mvrs_sim.report.typeset.labels import label, method_label
from mvrs_sim.study.storage.results import Results

# What fits across a panel that is as wide as the page.
_MOST_BOXES = 60
_MOST_CHARACTERS = 84
_LONGEST_NAME = 30


def box_figure(results: Results, cells: pd.DataFrame) -> Figure:
    """Draw a panel for each case, given one cell for each case and method."""
    cases = list(cells["case"].unique())
    stacked = len(cases) <= 3
    panels_abreast = 1 if stacked else 3
    looks = style.looks(cells["sampler"])
    with style.styled():
        figure, panels = style.panels(cases, stacked)
        legend = {}
        for case, axes in panels.items():
            of_case = cells[cells["case"] == case]
            fitted = of_case[of_case["failed"] < of_case["R"]]
            if fitted.empty:
                style.mark_empty(axes, "no error to draw")
                continue
            errors = [coefficient_errors(results, cell) for cell in fitted["cell"]]
            units = _set_axes(axes, errors, panels_abreast)
            for number, sampler in enumerate(fitted["sampler"]):
                shown = errors[number].reindex(columns=units.index) / units
                colour = looks[sampler]["color"]
                legend[method_label(sampler)] = _draw_boxes(
                    axes, shown, number, len(fitted), colour
                )
            style.mark_failures(axes, of_case)
        style.add_legend(figure, legend)
    return figure


def _set_axes(axes: Axes, errors: Sequence[pd.DataFrame], panels_abreast: int) -> pd.Series:
    """Choose the coefficients to show and label the axes, given each method's errors.

    If there is no room for all, those with the largest errors are shown. Gives the unit in which
    to draw the errors of each: 1, or their mean size if some boxes would otherwise vanish.
    """
    sizes = pd.concat(errors).abs().mean()
    most_terms = max(1, _MOST_BOXES // panels_abreast // len(errors))
    shown = sizes[sizes.rank(method="first", ascending=False) <= most_terms]

    names = [_shortened(label(term)) for term in shown.index]
    if _would_touch(names, _MOST_CHARACTERS / panels_abreast):
        axes.set_xticks(range(len(names)), names, rotation=35, ha="right", rotation_mode="anchor")
    else:
        axes.set_xticks(range(len(names)), names)
    if len(shown) < len(sizes):
        axes.set_xlabel(f"Coefficient ({len(shown)} of {len(sizes)})")
    else:
        axes.set_xlabel("Coefficient")
    axes.axhline(0, **style.REFERENCE)
    axes.grid(False, axis="x")

    if 0 < style.WIDEST_LINEAR * shown.min() < shown.max():
        axes.set_ylabel("Error / mean absolute error")
        return shown
    axes.set_ylabel("Error")
    return pd.Series(1, shown.index)


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def _would_touch(names: Sequence[str], width: float) -> bool:
    """Whether two neighbours would touch if the names were spread over so many characters."""
    step = width / len(names)
    gap = 2
    return any((len(left) + len(right)) / 2 + gap > step for left, right in pairwise(names))


def _draw_boxes(axes: Axes, errors: pd.DataFrame, number: int, methods: int, colour: str) -> Artist:
    """Draw a box for each coefficient, for the method of this number. Gives one for the legend."""
    shift = 0.8 * ((number + 0.5) / methods - 0.5)
    line = {"color": colour, "linewidth": 0.7}
    parts = axes.boxplot(
        errors.to_numpy(),
        positions=np.arange(errors.shape[1]) + shift,
        widths=0.65 / methods,
        manage_ticks=False,
        patch_artist=True,
        showcaps=False,
        boxprops={"facecolor": (colour, 0.45), "edgecolor": colour, "linewidth": 0.7},
        medianprops=line | {"color": "black"},
        whiskerprops=line,
        flierprops={"marker": ".", "markersize": 1.5, "markeredgecolor": colour},
    )
    return parts["boxes"][0]
