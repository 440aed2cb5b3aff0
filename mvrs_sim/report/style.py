"""One look for every figure: a colour and a marker for each method, panels, axes and legend."""

import colorsys
import hashlib
import math
import textwrap
from collections.abc import Iterable, Sequence
from io import BytesIO
from string import ascii_lowercase
from typing import Any, NamedTuple

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from mvrs_sim.catalogue import sampler_looks
from mvrs_sim.report.typeset.labels import SYMBOL, case_label
from mvrs_sim.report.typeset.numerals import power_of_ten, typeset

WIDTH, TALLEST = 6.5, 7.0  # In inches: a page's text, less room for a caption.
REFERENCE: dict[str, Any] = {"color": "#555555", "linewidth": 0.7, "zorder": 1}  # a line at 0 or 1
WIDEST_LINEAR = 8  # Values that span a greater factor are hard to read on one linear axis.

_SPARE_MARKERS = [(6, 1, 0), (3, 1, 0), (8, 1, 0), (3, 1, 180), (5, 1, 180)]
_DASHES = ["-", "--", ":", "-."]
_FILLS: list[dict[str, str]] = [
    {},
    {"markerfacecolor": "white"},
    *({"fillstyle": x, "markerfacecoloralt": "white"} for x in ("left", "right", "bottom", "top")),
]

_SETTINGS: dict[Any, Any] = {
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-9, 9),
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "errorbar.capsize": 1.5,
    "figure.constrained_layout.hspace": 0.06,
    "figure.constrained_layout.wspace": 0.05,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "text.parse_math": False,  # A $ in a user's name is not mathematics.
}


def styled() -> Any:
    """A context in which to build and save figures, leaving the user's settings alone."""
    return matplotlib.rc_context(_SETTINGS)


class StyledFigure(Figure):
    """A figure that is saved in this module's style, whoever saves it."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with styled():
            super().savefig(*arguments, **options)


class LineEnd(NamedTuple):
    """Where a line ends, in the units of the data, and its colour."""

    x: float
    y: float
    colour: str


def looks(samplers: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Each sampler's colour and marker, in legend order. Users' own samplers come last.

    Their names decide their colours, so that these are the same in every figure. So do their
    markers, unless another method in this figure has that marker already.
    """
    present = set(samplers)
    built_in = sampler_looks()
    pairs = {name: (x.colour, x.marker) for name, x in built_in.items() if name in present}
    for name in sorted(present - set(pairs)):
        hue, shade, start, *_ = hashlib.sha256(name.encode()).digest()
        colour = to_hex(colorsys.hls_to_rgb(hue / 256, 0.28 + 0.22 * shade / 256, 0.75))
        start %= len(_SPARE_MARKERS)
        offered = [*_SPARE_MARKERS[start:], *_SPARE_MARKERS, *(x.marker for x in built_in.values())]
        taken = {marker for _, marker in pairs.values()}
        pairs[name] = colour, next((x for x in offered if x not in taken), offered[0])
    return {
        # Matplotlib draws a tuple's marker smaller.
        name: {"color": colour, "marker": marker, "markersize": 4 if isinstance(marker, str) else 6}
        for name, (colour, marker) in pairs.items()
    }


def series_look(look: dict[str, Any], number: int, vary_fill: bool = True) -> dict[str, Any]:
    """The look of one of a method's several series.

    A lone point has no line to dash, so the marker's fill differs too, and then its size.
    """
    # Matplotlib can half fill only the markers that have names.
    fills = _FILLS[: 1 if not vary_fill else None if isinstance(look["marker"], str) else 2]
    step, fill = divmod(number, len(fills))
    dash = _DASHES[number] if number < len(_DASHES) else (0, (6, 1, *[1, 1] * (number - 2)))
    size = (6 if vary_fill else 4) + 3 * step
    return look | fills[fill] | {"linestyle": dash, "markersize": size}


def blank(height: float, width: float = WIDTH) -> Figure:
    return StyledFigure(figsize=(width, min(height, TALLEST)), layout="constrained")


def panels(
    cases: Sequence[str], stacked: bool = False, height: float = 2.5
) -> tuple[Figure, dict[str, Axes]]:
    """Make a figure that fits a page, with a lettered panel for each case, at most so high."""
    columns = 1 if stacked or len(cases) == 1 else 2 if len(cases) <= 6 else 3
    rows = math.ceil(len(cases) / columns)
    figure = blank(height * rows + 0.4, WIDTH if stacked or columns > 1 else 4.8)
    axes = {}
    for i, case in enumerate(cases):
        letter = f"({ascii_lowercase[i % 26]}) " if len(cases) > 1 else ""
        title = textwrap.fill(letter + case_label(case), int(12 * figure.get_figwidth() / columns))
        axes[case] = figure.add_subplot(rows, columns, i + 1, title=title)
    return figure, axes


def mark_empty(axes: Axes, reason: str) -> None:
    axes.set(xticks=[], yticks=[])
    axes.text(0.5, 0.5, reason, ha="center", va="center", color="#666666", transform=axes.transAxes)


def mark_failures(axes: Axes, cells: pd.DataFrame) -> None:
    """Count the failed fits in the panel's title. To leave them out of a mean flatters a method."""
    if failed := cells["failed"].sum():
        count = f"{failed:,} of {cells['R'].sum():,} fits failed"
        axes.set_title(f"{axes.get_title('left')}\n{count}", loc="left")


def log_axis(axis: Axis, name: str, most_ticks: int = 8) -> None:
    """Make an axis logarithmic and say so, with plain numbers as densely as its range allows."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    axis.set_label_text(f"{name} (log scale)")
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    steps = [1] if 3 * decades > most_ticks else [1, 2, 5]
    spread = LogLocator(subs=steps, numticks=most_ticks)
    axis.set_major_locator(spread if decades > 0.8 else MaxNLocator(5, steps=[1, 2, 5]))
    with_powers = steps == [1] and (low < 1e-3 or high > 1e4)
    axis.set_major_formatter(FuncFormatter(lambda value, _: _tick(value, with_powers)))
    axis.set_minor_formatter(NullFormatter())


def _tick(value: float, as_power: bool) -> str:
    return power_of_ten(round(math.log10(value))) if as_power else typeset(f"{value:g}")


def add_legend(figure: Figure, handles: dict[str, Any], wide: bool = False) -> None:
    """Put one legend under the panels, in as many columns as fit. `wide` shows dashes."""
    if not handles:
        return
    entry_inches = (0.85 if wide else 0.6) + 0.065 * max(map(len, handles))
    rows = math.ceil(len(handles) / max(1, figure.get_figwidth() // entry_inches))
    figure.set_figheight(min(TALLEST, figure.get_figheight() + 0.18 * (rows - 1)))
    figure.legend(
        handles.values(),
        handles.keys(),
        loc="outside lower center",
        ncols=math.ceil(len(handles) / rows),
        columnspacing=1.4,
        handlelength=4 if wide else None,
    )


def label_ends(axes: Axes, ends: dict[str, LineEnd]) -> None:
    """Name lines beside the panel, from top to bottom as they end at these (x, y, colour)."""
    for i, (label, (x, y, colour)) in enumerate(sorted(ends.items(), key=lambda end: end[1][1])):
        leader = {"arrowstyle": "-", "color": colour, "linewidth": 0.4, "relpos": (0, 0.5)}
        place = (1.06, (i + 0.5) / len(ends))
        axes.annotate(
            label, (x, y), place, "data", "axes fraction", leader, color=colour, va="center"
        )


def allow_math(figure: Figure) -> None:
    """Set symbols such as n in italics, and let any text that a user sets later have mathematics.

    A text that already has a $ in it is somebody's name, and stays as it is.
    """
    for text in figure.findobj(Text):
        words = text.get_text()
        if "$" not in words:
            text.set(text=SYMBOL.sub(r"$\1$", words), parse_math=True)


def render(figure: Figure, kind: str, dpi: int = 200) -> bytes:
    """The figure as a "png" or "pdf" file. With no date in it, equal results give equal bytes."""
    with styled(), BytesIO() as file:
        allow_math(figure)
        figure.savefig(file, format=kind, dpi=dpi, metadata={"CreationDate": None})
        figure.set_layout_engine("none")  # It is laid out now, and to do so again is slow.
        return file.getvalue()


def add_warning(figure: Figure, warning: str) -> None:
    lines = textwrap.wrap(warning, int(13 * figure.get_figwidth()))
    figure.set_figheight(figure.get_figheight() + 0.15 * len(lines))
    figure.suptitle("\n".join(lines), color="#B00020", fontsize=9, parse_math=False)
