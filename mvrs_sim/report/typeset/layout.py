"""How a table of text is laid out: its headings, its blocks of rows, and its decimal points.

LaTeX, HTML and the terminal share these decisions. A column named "A\\nB" is headed B, under a
heading A that spans the neighbouring columns whose names also begin with A.
"""

import re
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import pandas as pd

from mvrs_sim.report.typeset.numerals import MISSING, typeset

# Such as "-0.5", "12%", "(1.0 ± 0.1)e-07" or "1.2 to 1.5", and what stands in for a number.
_NUMERIC = re.compile(rf"(?:[-+(]*\d[\d.]*(?:\)?e[-+]\d+|%)?| ± | to |{MISSING}|auto)*")
_AFTER_FIRST_DIGITS = re.compile(r"(?<=\d)(?=\D)|$")
_BLOCK_TITLE_COLUMNS = ("Case", "Setting", "Entrant")  # Such a first column titles the blocks.


class Entry(NamedTuple):
    """One entry of a table. A number is cut at its decimal point, into `head` and `tail`.

    `widest` is the widest tail in the column, or "" if this one is as wide. If each tail gets that
    much room in a right-aligned column, the decimal points stand in line.
    """

    head: str
    tail: str = ""
    widest: str = ""

    @property
    def text(self) -> str:
        return self.head + self.tail


class Block(NamedTuple):
    """Rows that belong together, under a title that may be empty."""

    title: str
    rows: list[tuple[Entry, ...]]


class TableLayout(NamedTuple):
    """A table that is ready to be written in any format."""

    spanners: list[tuple[str, int]]  # each upper heading with its number of columns, if any
    heads: list[str]
    numeric: list[bool]  # for each column
    blocks: list[Block]


def lay_out(frame: pd.DataFrame) -> TableLayout:
    """Lay out a frame of text. Rows that begin alike form a block, if that averages two or more."""
    block_keys = [one_line(text) for text in frame.iloc[:, 0]]
    block_count = len(list(groupby(block_keys)))
    has_blocks = 0 < 2 * block_count <= len(frame)
    has_titles = has_blocks and frame.columns[0] in _BLOCK_TITLE_COLUMNS
    if not has_blocks:
        block_keys = [""] * len(frame)
    if has_titles:
        frame = frame.iloc[:, 1:]

    columns = [column for _, column in frame.items()]
    rows = zip(*map(entries, columns), strict=True)
    blocks = []
    for key, keyed_rows in groupby(zip(block_keys, rows, strict=True), lambda pair: pair[0]):
        blocks.append(Block(key if has_titles else "", [row for _, row in keyed_rows]))

    headings = [split_heading(name) for name in frame.columns]
    uppers = [upper for upper, _ in headings]
    spanners = [(upper, len(list(run))) for upper, run in groupby(uppers)] if any(uppers) else []
    heads = [lower for _, lower in headings]
    return TableLayout(spanners, heads, [is_numeric(column) for column in columns], blocks)


def split_heading(name: object) -> tuple[str, str]:
    """A column's upper heading, which may be "", and its own."""
    upper, _, lower = str(name).rpartition("\n")
    return one_line(upper), one_line(lower)


def entries(column: pd.Series, minus: str = "−") -> list[Entry]:
    """A column's entries. Numbers are typeset, with this minus sign, and aligned."""
    texts = [one_line(text) for text in column]
    if not is_numeric(column):
        return [Entry(text) for text in texts]
    numbers = [typeset(text, minus) for text in texts]
    return aligned([Entry(*_AFTER_FIRST_DIGITS.split(text, maxsplit=1)) for text in numbers])


def aligned(column: Sequence[Entry]) -> list[Entry]:
    """Give each number the room of the widest tail. A dash stays under the end of its heading."""
    # All digits are equally wide, so tails that differ only in their digits need no padding.
    shapes = [re.sub(r"\d", "0", entry.tail) for entry in column]
    widest = max(shapes, key=len, default="")
    padded = []
    for entry, shape in zip(column, shapes, strict=True):
        needs_room = shape != widest and entry.head != MISSING
        padded.append(entry._replace(widest=widest if needs_room else ""))
    return padded


def is_numeric(column: pd.Series) -> bool:
    """Whether every entry is a number as numerals.py writes it."""
    for text in map(str, column):
        # Not fullmatch, which may backtrack for ages on a long name that is nearly a number.
        found = _NUMERIC.match(text)
        if found is None or found[0] != text:
            return False
    return True


def with_no_break_spaces(caption: str, space: str = "\N{NO-BREAK SPACE}") -> str:
    """Keep the likes of "n₀ + n = 1500" and "Case 1" on one line."""
    together = r" [=+] |\b(?:Case|Boundary|Figure|Table) \d"
    return re.sub(together, lambda found: found[0].replace(" ", space), caption)


def one_line(text: object) -> str:
    """Text with a space for each line break or other control character."""
    return "".join(char if char.isprintable() else " " for char in str(text))
