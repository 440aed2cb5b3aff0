"""Tables as CSV, Markdown, LaTeX and plain text, in which users' text stays text."""

import re
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from mvrs_sim.io.spreadsheet import to_csv
from mvrs_sim.report.typeset.latex import table_float
from mvrs_sim.report.typeset.layout import entries, is_numeric, one_line

# A table's numbers in full, and as they are shown.
ValuesAndText = tuple[pd.DataFrame, pd.DataFrame]


@dataclass(frozen=True)
class Table:
    """`values` holds the numbers in full, for CSV; `shown` holds them as text, for people."""

    name: str
    caption: str
    values: pd.DataFrame
    shown: pd.DataFrame
    label_prefix: str = ""  # goes before the name in the LaTeX label

    def write(self, folder: Path, warning: str = "") -> list[Path]:
        """Write all three forms. `warning` leads the caption."""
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
        return list(texts)


def to_markdown(frame: pd.DataFrame, caption: str) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", one_line(text))

    columns = [
        [escape(str(name).replace("\n", ": ")), "--:" if is_numeric(column) else ":--"]
        + [escape(x.head + x.tail) for x in entries(column)]
        for name, column in frame.items()
    ]
    lines = ["| " + " | ".join(row) + " |" for row in zip(*columns, strict=True)]
    return "\n".join([escape(caption), "", *lines, ""])


def to_terminal(frame: pd.DataFrame) -> str:
    columns = []
    for name, column in frame.items():
        texts = [x.head + x.tail.ljust(len(x.widest)) for x in entries(column, minus="-")]
        heads = [one_line(x) for x in str(name).rpartition("\n")[::2]]
        width = max(map(len, [*heads, *texts]))
        pad = str.rjust if is_numeric(column) else str.ljust
        columns.append([pad(text, width) for text in [*heads, "-" * width, *texts]])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True)).lstrip("\n")
