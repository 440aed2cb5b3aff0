"""Tables as CSV, Markdown, LaTeX and plain text, in which users' text stays text."""

import re
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from mvrs_sim.io.spreadsheet import to_csv
from mvrs_sim.report.typeset.latex import table_float
from mvrs_sim.report.typeset.layout import entries, is_numeric, one_line, split_heading

# The two frames of a Table: its numbers in full, and the text that is shown.
ValuesAndText = tuple[pd.DataFrame, pd.DataFrame]


@dataclass(frozen=True)
class Table:
    """`values` holds the numbers in full, for CSV; `shown` holds them as text, for people."""

    name: str
    caption: str
    values: pd.DataFrame
    shown: pd.DataFrame
    label_prefix: str = ""  # goes before the name in the LaTeX label

    def write(self, folder: Path, warning: str = "") -> None:
        """Write it as CSV, Markdown and LaTeX. A `warning` goes before the caption."""
        folder.mkdir(parents=True, exist_ok=True)
        caption = f"{warning} {self.caption}".strip()
        label = self.label_prefix + self.name
        texts = {
            folder / f"{self.name}.csv": to_csv(self.values, "%.6g"),
            folder / f"{self.name}.md": to_markdown(self.shown, caption),
            folder / f"{self.name}.tex": table_float(self.shown, caption, label),
        }
        for path, text in texts.items():
            path.write_text(text, encoding="utf-8", newline="")


def to_markdown(frame: pd.DataFrame, caption: str) -> str:
    """A frame of text as a Markdown table under its caption."""
    columns = []
    for name, column in frame.items():
        heading = _escape_markdown(str(name).replace("\n", ": "))
        alignment = "--:" if is_numeric(column) else ":--"
        texts = [_escape_markdown(entry.text) for entry in entries(column)]
        columns.append([heading, alignment, *texts])
    lines = ["| " + " | ".join(row) + " |" for row in zip(*columns, strict=True)]
    return "\n".join([_escape_markdown(caption), "", *lines, ""])


def _escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", one_line(text))


def to_terminal(frame: pd.DataFrame) -> str:
    """A frame of text in columns of fixed width, with its decimal points in line."""
    columns = []
    for name, column in frame.items():
        texts = [x.head + x.tail.ljust(len(x.widest)) for x in entries(column, minus="-")]
        headings = split_heading(name)
        width = max(map(len, [*headings, *texts]))
        pad = str.rjust if is_numeric(column) else str.ljust
        columns.append([pad(text, width) for text in [*headings, "-" * width, *texts]])
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    return "\n".join(lines).lstrip("\n")  # The line of upper headings may be empty.
