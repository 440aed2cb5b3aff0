"""How a table is laid out in print and on a page: its heads, blocks and decimal points."""

import re
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import pandas as pd

from mvrs_sim.report.typeset.numerals import MISSING, typeset

_NUMERIC = re.compile(rf"(?:[-+(]*\d[\d.]*(?:\)?e[-+]\d+|%)?| ± | to |{MISSING}|auto)*")
_BLOCK_TITLE_COLUMNS = (
    "Case",
    "Setting",
    "Entrant",
)  # Such a first column becomes the titles of blocks.


class Entry(NamedTuple):
    """A cell, cut at its decimal point. Given the room of `widest`, all tails begin in line."""

    head: str
    tail: str = ""
    widest: str = ""


class TableLayout(NamedTuple):
    spanners: list[tuple[str, int]]  # What stands over so many columns, if anything does.
    heads: list[str]
    numeric: list[bool]
    blocks: list[tuple[str, list[tuple[Entry, ...]]]]  # Each has a title, which may be empty.


def lay_out(frame: pd.DataFrame) -> TableLayout:
    """Rows that begin alike form a block. A column named "A\\nB" is B under the spanner A."""
    first = [one_line(x) for x in frame.iloc[:, 0]]
    has_blocks = 0 < 2 * len(list(groupby(first))) <= len(first)
    titled = has_blocks and frame.columns[0] in _BLOCK_TITLE_COLUMNS
    frame = frame.iloc[:, int(titled) :]
    rows = zip(*(entries(column) for _, column in frame.items()), strict=True)
    blocks = groupby(zip(first, rows, strict=True), lambda pair: pair[0] * has_blocks)
    names = [str(name).rpartition("\n") for name in frame.columns]
    spanners = [(one_line(top), len(list(own))) for top, own in groupby(x[0] for x in names)]
    return TableLayout(
        spanners if any(top for top, _ in spanners) else [],
        [one_line(x[2]) for x in names],
        [is_numeric(column) for _, column in frame.items()],
        [(title * titled, [row for _, row in own]) for title, own in blocks],
    )


def entries(column: pd.Series, minus: str = "−") -> list[Entry]:
    texts = [one_line(x) for x in column]
    if not is_numeric(column):
        return [Entry(text) for text in texts]
    cuts = (re.split(r"(?<=\d)(?=\D)|$", typeset(text, minus), maxsplit=1) for text in texts)
    return aligned([Entry(*cut) for cut in cuts])


def aligned(column: Sequence[Entry]) -> list[Entry]:
    """Give each number the room of the widest tail. A dash stays under the end of its heading."""
    shapes = [re.sub(r"\d", "0", x.tail) for x in column]
    widest = max(shapes, key=len, default="")
    return [
        x._replace(widest="" if shape == widest or x.head == MISSING else widest)
        for x, shape in zip(column, shapes, strict=True)
    ]


def is_numeric(column: pd.Series) -> bool:
    # A match, as fullmatch may backtrack for ages on a long name that is nearly a number.
    return all((found := _NUMERIC.match(x)) and found[0] == x for x in map(str, column))


def with_no_break_spaces(caption: str, space: str = "\N{NO-BREAK SPACE}") -> str:
    """Keep the likes of "n₀ + n = 1500" and "Case 1" on one line."""
    together = r" [=+] |\b(?:Case|Boundary|Figure|Table) \d"
    return re.sub(together, lambda found: found[0].replace(" ", space), caption)


def one_line(text: object) -> str:
    return "".join(char if char.isprintable() else " " for char in str(text))
