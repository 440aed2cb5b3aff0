"""One style for every figure: each method's colour and marker, the panels, axes and legend.

A *look* is a dict of Matplotlib's keywords for a line and its markers. Figures are built without
pyplot and inside `styled()`, so that they neither need a display nor change a user's settings.
"""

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

# In inches: a page's text, less room for a caption.
WIDTH = 6.5
TALLEST = 7.0
_WIDTH_OF_ONE_PANEL = 4.8
REFERENCE: dict[str, Any] = {"color": "#555555", "linewidth": 0.7, "zorder": 1}  # a line at 0 or 1
WIDEST_LINEAR = 8  # Values that span a greater factor are hard to read on one linear axis.

# Stars that no built-in method has, as (points, 1, angle).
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
    """Each sampler's colour and marker, in legend order. Users' own samplers come last."""
    present = set(samplers)
    found = {}
    for name, built_in in sampler_looks().items():
        if name in present:
            found[name] = _look(built_in.colour, built_in.marker)
    for name in sorted(present - set(found)):
        found[name] = _look_from_name(name, taken={look["marker"] for look in found.values()})
    return found


def _look(colour: str, marker: Any) -> dict[str, Any]:
    size = 4 if isinstance(marker, str) else 6  # Matplotlib draws a tuple's marker smaller.
    return {"color": colour, "marker": marker, "markersize": size}


def _look_from_name(name: str, taken: set[Any]) -> dict[str, Any]:
    """A look that a hash of the name decides, so that it is the same in every figure.

    Only the marker changes, if it is among those `taken`.
    """
    hue, shade, marker_choice, *_ = hashlib.sha256(name.encode()).digest()
    colour = to_hex(colorsys.hls_to_rgb(hue / 256, 0.28 + 0.22 * shade / 256, 0.75))
    first = marker_choice % len(_SPARE_MARKERS)
    built_in = [look.marker for look in sampler_looks().values()]
    markers = [*_SPARE_MARKERS[first:], *_SPARE_MARKERS, *built_in]
    free = [marker for marker in markers if marker not in taken]
    return _look(colour, (free or markers)[0])


def series_look(look: dict[str, Any], number: int, vary_fill: bool = True) -> dict[str, Any]:
    """The look of a method's series of this number, where the method has several in one figure.

    Each has its own dashes. A lone point has no line, so the marker's fill differs too, and once
    the fills are used up, its size.
    """
    if not vary_fill:
        fills = _FILLS[:1]
    elif isinstance(look["marker"], str):
        fills = _FILLS
    else:  # Matplotlib can half fill only the markers that have names.
        fills = _FILLS[:2]
    growth, fill = divmod(number, len(fills))
    size = (6 if vary_fill else 4) + 3 * growth

    dashes: Any
    if number < len(_DASHES):
        dashes = _DASHES[number]
    else:
        dots = [1, 1] * (number - 2)
        dashes = (0, (6, 1, *dots))  # a dash and then ever more dots
    return look | fills[fill] | {"linestyle": dashes, "markersize": size}


def blank(height: float, width: float = WIDTH) -> Figure:
    """An empty figure of this size in inches, but no taller than a page."""
    return StyledFigure(figsize=(width, min(height, TALLEST)), layout="constrained")


def panels(
    cases: Sequence[str], stacked: bool = False, height: float = 2.5
) -> tuple[Figure, dict[str, Axes]]:
    """Make a figure with a lettered panel for each case, in one column if `stacked`.

    Each panel is `height` inches high, or less if the figure would not fit a page.
    """
    if stacked or len(cases) == 1:
        columns = 1
    elif len(cases) <= 6:
        columns = 2
    else:
        columns = 3
    rows = math.ceil(len(cases) / columns)
    width = WIDTH if stacked or columns > 1 else _WIDTH_OF_ONE_PANEL
    figure = blank(height * rows + 0.4, width)

    title_characters = int(12 * width / columns)
    axes = {}
    for i, case in enumerate(cases):
        letter = f"({ascii_lowercase[i % 26]}) " if len(cases) > 1 else ""
        title = textwrap.fill(letter + case_label(case), title_characters)
        axes[case] = figure.add_subplot(rows, columns, i + 1, title=title)
    return figure, axes


def mark_empty(axes: Axes, reason: str) -> None:
    """Say in a panel why it has nothing in it."""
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
    only_powers = 3 * decades > most_ticks  # Else there is room for 1, 2 and 5 in each decade.
    if decades > 0.8:
        multiples = [1] if only_powers else [1, 2, 5]
        axis.set_major_locator(LogLocator(subs=multiples, numticks=most_ticks))
    else:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5]))
    as_powers = only_powers and (low < 1e-3 or high > 1e4)
    axis.set_major_formatter(FuncFormatter(lambda value, _: _tick_text(value, as_powers)))
    axis.set_minor_formatter(NullFormatter())


def _tick_text(value: float, as_power: bool) -> str:
    return power_of_ten(round(math.log10(value))) if as_power else typeset(f"{value:g}")


def add_legend(figure: Figure, handles: dict[str, Any], wide: bool = False) -> None:
    """Put one legend under the panels, in as many columns as fit.

    With `wide`, the sample lines are long enough to show their dashes.
    """
    if not handles:
        return
    entry_inches = (0.85 if wide else 0.6) + 0.065 * max(map(len, handles))
    most_columns = max(1, figure.get_figwidth() // entry_inches)
    rows = math.ceil(len(handles) / most_columns)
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
    """Name the lines beside the panel, in the order of their ends, each with a thin leader."""
    from_bottom = sorted(ends, key=lambda name: ends[name].y)
    for i, name in enumerate(from_bottom):
        x, y, colour = ends[name]
        axes.annotate(
            name,
            xy=(x, y),
            xytext=(1.06, (i + 0.5) / len(ends)),
            textcoords="axes fraction",
            arrowprops={"arrowstyle": "-", "color": colour, "linewidth": 0.4, "relpos": (0, 0.5)},
            color=colour,
            va="center",
        )


def allow_math(figure: Figure) -> None:
    """Set symbols such as n in italics, and let any text that a user sets later have mathematics.

    A text that already has a $ in it is somebody's name, and stays as it is.
    """
    for text in figure.findobj(Text):
        words = text.get_text()
        if "$" not in words:
            text.set_text(SYMBOL.sub(r"$\1$", words))
            text.set_parse_math(True)


def render(figure: Figure, kind: str, dpi: int = 200) -> bytes:
    """The figure as a "png" or "pdf" file. With no date in it, equal results give equal bytes."""
    with styled(), BytesIO() as file:
        allow_math(figure)
        figure.savefig(file, format=kind, dpi=dpi, metadata={"CreationDate": None})
        figure.set_layout_engine("none")  # It is laid out now, and to do so again is slow.
        return file.getvalue()


def add_warning(figure: Figure, warning: str) -> None:
    """Write a warning in red across the top, and make the figure taller to hold it."""
    lines = textwrap.wrap(warning, int(13 * figure.get_figwidth()))
    figure.set_figheight(figure.get_figheight() + 0.15 * len(lines))
    figure.suptitle("\n".join(lines), color="#B00020", fontsize=9, parse_math=False)
