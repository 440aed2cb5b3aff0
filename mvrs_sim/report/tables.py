"""Tables as CSV, Markdown and LaTeX, in which users' text stays text."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from mvrs_sim.io.spreadsheet import to_csv

MISSING = "–"
_MOST_ROWS_ON_A_PAGE = 45
_SHRINK_TO_FIT = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}"

# A table's numbers in full, and as they are shown.
Frames = tuple[pd.DataFrame, pd.DataFrame]

_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row these would be read as arguments of the \\ before it.
        "[": "{[}",
        "*": "{*}",
        "±": r"$\pm$",
        "×": r"$\times$",
        "÷": r"$\div$",
        "−": "$-$",
        "θ": r"$\theta$",
        "–": "--",
        "“": "``",
        "”": "''",
    }
)


@dataclass(frozen=True)
class Table:
    """`values` holds the numbers in full, for CSV; `shown` holds them as text, for people."""

    name: str
    caption: str
    values: pd.DataFrame
    shown: pd.DataFrame

    def write(self, folder: Path, warning: str = "") -> list[Path]:
        """Write all three forms. `warning` leads the caption."""
        folder.mkdir(parents=True, exist_ok=True)
        caption = f"{warning} {self.caption}".strip()
        name = file_name(self.name)
        texts = {
            folder / f"{name}.csv": to_csv(self.values, "%.6g"),
            folder / f"{name}.md": to_markdown(self.shown, caption),
            folder / f"{name}.tex": to_latex(self.shown, caption),
        }
        for path, text in texts.items():
            path.write_text(text, encoding="utf-8")
        return list(texts)


def file_name(name: str) -> str:
    """A user's name for something, made safe to name a file."""
    return re.sub(r"[^\w-]", "_", name)


def number(value: float, digits: int = 3) -> str:
    """Format to so many significant digits, with an exponent only for extreme values."""
    if not math.isfinite(value):
        return MISSING
    if value == 0:
        return "0"
    if not 1e-4 <= abs(value) < 1e6:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(0, digits - 1 - _exponent(value))}f}"


def plus_minus(value: float, error: float) -> str:
    """Format a value and its standard error to the second significant digit of the error."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return number(value)
    size = max(abs(value), error)
    if not 1e-4 <= size < 1e6:
        exponent = _exponent(size)
        return f"({plus_minus(value / 10**exponent, error / 10**exponent)})e{exponent:+03d}"
    decimals = max(0, min(1 - _exponent(error), 4 - _exponent(size)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def with_errors(frame: pd.DataFrame, column: str, scale: float = 1) -> list[str]:
    """Format a column with its Monte Carlo standard errors, from the column `<column>_mcse`."""
    return list(map(plus_minus, scale * frame[column], scale * frame[f"{column}_mcse"]))


def ranges(lower: pd.Series, upper: pd.Series) -> list[str]:
    return [
        f"{number(low)} to {number(high)}" if math.isfinite(high - low) else MISSING
        for low, high in zip(lower, upper, strict=True)
    ]


def to_markdown(frame: pd.DataFrame, caption: str) -> str:
    def escape(text: object) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", _one_line(text))

    header, *body = ([escape(cell) for cell in row] for row in _rows(frame))
    rule = ["--:" if right else ":--" for right in right_aligned(frame)]
    lines = ["| " + " | ".join(row) + " |" for row in [header, rule, *body]]
    return "\n".join([escape(caption), "", *lines, ""])


def to_latex(frame: pd.DataFrame, caption: str) -> str:
    """Write a table to paste into a paper: a float, or a longtable if it may need several pages."""

    def escape(text: object) -> str:
        return re.sub(r"(?<![\w)])-(?=\d)", "−", _one_line(text)).translate(_LATEX)

    header, *body = (" & ".join(map(escape, row)) + r" \\" for row in _rows(frame))
    alignment = "".join(
        "r" if right else r"p{0.27\linewidth}" if column.astype(str).str.len().max() > 35 else "l"
        for (_, column), right in zip(frame.items(), right_aligned(frame), strict=True)
    )
    small = r"\footnotesize\setlength{\tabcolsep}{3pt}"
    title, top = rf"\caption{{{escape(caption)}}}", [r"\toprule", header, r"\midrule"]
    if len(body) <= _MOST_ROWS_ON_A_PAGE:
        lines = [r"% Needs \usepackage{booktabs,graphicx}", r"\begin{table}[htbp]", title]
        lines += [rf"\smallskip\centering{small}", _SHRINK_TO_FIT + "{%"]
        lines += [rf"\begin{{tabular}}{{{alignment}}}", *top, *body, r"\bottomrule"]
        lines += [r"\end{tabular}}", r"\end{table}"]
    else:
        lines = [r"% Needs \usepackage{booktabs,longtable}", "{" + small]
        lines += [rf"\begin{{longtable}}{{{alignment}}}", rf"{title} \\", *top, r"\endfirsthead"]
        lines += [*top, r"\endhead", *body, r"\bottomrule", r"\end{longtable}}"]
    return "\n".join([*lines, ""])


def to_terminal(frame: pd.DataFrame) -> str:
    header, *body = ([_one_line(cell) for cell in row] for row in _rows(frame))
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
    pads = [str.rjust if right else str.ljust for right in right_aligned(frame)]
    return "\n".join(
        "  ".join(pad(c, w) for c, w, pad in zip(row, widths, pads, strict=True)).rstrip()
        for row in [header, ["-" * width for width in widths], *body]
    )


def right_aligned(frame: pd.DataFrame) -> list[bool]:
    """Whether each column holds numbers."""
    numeric = re.compile(rf"(?:[-+()\d.e%± {MISSING}]|to|auto)*")
    return [all(numeric.fullmatch(str(cell)) for cell in x) for _, x in frame.items()]


def _rows(frame: pd.DataFrame) -> list[Sequence[object]]:
    return [list(frame.columns), *frame.itertuples(index=False)]


def _one_line(text: object) -> str:
    return "".join(char if char.isprintable() else " " for char in str(text))


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))
