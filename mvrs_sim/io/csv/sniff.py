"""Where a delimited file's table begins, and what its columns are called.

The first rows decide. The delimiter is the one that splits them most regularly. The data begin
where numbers do, and the header is one of the rows above, for choice one with the formula's names.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from mvrs_sim.errors import InputError
from mvrs_sim.io.csv.values import LOOKS_NUMERIC, is_word, mostly_numbers
from mvrs_sim.io.read_options import ReadOptions
from mvrs_sim.io.source import MAX_COLUMNS
from mvrs_sim.io.text import DELIMITERS, MAX_LINE_BYTES, TextBlock

SAMPLE_ROWS = 500


@dataclass(frozen=True)
class Record:
    """A row's cells. It starts on `line`, and the next starts on `end` or later."""

    cells: list[str]
    line: int
    end: int


@dataclass(frozen=True)
class TableFormat:
    """What the start of a file shows of its table.

    `names` has one entry for each cell of a row, which is empty for an unnamed one such as a row
    name. The data begin on `first_line`, and `sample` has their first rows. `notes` lists what was
    guessed.
    """

    delimiter: str
    names: list[str]
    first_line: int
    sample: list[list[str]]
    notes: list[str]


def records(block: TextBlock, delimiter: str) -> Iterator[Record]:
    """Split text into its rows that are not blank, with the cells trimmed."""
    lines = block.text.decode().split("\n")[:-1]
    lines = [(line.strip() if delimiter == " " else line) + "\n" for line in lines]
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 0
    try:
        for cells in reader:
            end = reader.line_num
            if len(cells) > MAX_COLUMNS:
                raise InputError(
                    f"line {block.line + start} has {len(cells):,} cells, and a table is limited"
                    f" to {MAX_COLUMNS:,} columns"
                )
            if end > start + 1:
                # An unclosed quote would swallow the rows below it.
                trimmed = (re.sub(r'" +(?=[\n,;|\t])', '"', line) for line in lines[start:end])
                next(csv.reader(trimmed, reader.dialect, strict=True))
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Record(cells, block.line + start, block.line + end)
            start = end
    except csv.Error:
        raise InputError(f"a quote opened on line {block.line + start} is not closed") from None


def find_format(start: TextBlock, options: ReadOptions, formula: str = "") -> TableFormat:
    """Work out the format from a file's first block. The formula tells header from title."""
    start = from_line(start, 1 + (options.skip or 0))
    mentioned = {*re.findall(r"[^\W\d][\w.]*", formula), *re.findall(r"`(.+?)`", formula)}
    delimiter = options.delimiter or _find_delimiter(start, mentioned)
    rows = list(islice(records(start, delimiter), SAMPLE_ROWS))
    if not rows:
        raise InputError("the file holds no rows")
    width = _usual_width(rows)[0]
    top = _rows_above_data(rows, width)
    if options.skip is not None:
        top = rows[:1] if options.header or top else []
    header = _find_header(top, rows, width, options.header, mentioned)
    if header is None:
        numbered = (row for row in rows if any(map(LOOKS_NUMERIC.fullmatch, row.cells)))
        first = rows[0] if options.skip is not None else next(numbered, rows[0])
        first_line = first.line
        names = [f"V{j + 1}" for j in range(width)]
        notes = [f"The columns are named V1 to V{width}."]
        if options.header is None:
            notes[0] += " If the first row names them, set the option header."
    else:
        first = header
        first_line = header.end
        names, notes = _names(header.cells, [row.cells for row in rows if row.line >= first_line])
    if first is not rows[0]:
        notes.append(f"The table starts on line {first.line}; the text above it was skipped.")
    sample = [row.cells for row in rows if row.line >= first_line and len(row.cells) == len(names)]
    return TableFormat(delimiter, names, first_line, sample, notes)


def from_line(block: TextBlock, line: int) -> TextBlock:
    """Leave out the lines before this one."""
    if line <= block.line:
        return block
    return TextBlock(block.text.split(b"\n", line - block.line)[-1], line)


def _usual_width(rows: Sequence[Record]) -> tuple[int, int]:
    """The commonest number of cells, and how many rows have it. A title does not win a tie."""
    counts = Counter(len(row.cells) for row in rows)
    width = max(counts, key=lambda width: (counts[width], width))
    return width, counts[width]


def _find_delimiter(start: TextBlock, mentioned: set[str]) -> str:
    """The delimiter that gives most rows the same width. Names in the formula break a tie."""
    sample = start.head(1 << 20)
    # Without quoted text, a wrong candidate cannot trip over a quote.
    unquoted = re.sub(rb'"(?<![^\s;|,]")(?:[^"]++|"")*+"', b"text", sample).replace(b'"', b"")

    def regularity(delimiter: str) -> float:
        rows = list(islice(records(TextBlock(unquoted + b"\n", 1), delimiter), SAMPLE_ROWS))
        divided = [row for row in rows if len(row.cells) > 1]
        return _usual_width(divided)[1] / len(rows) if divided else 0

    def merit(delimiter: str) -> tuple[float, int]:
        names = sample.partition(b"\n")[0].decode().split(delimiter)
        return regularity(delimiter), len(mentioned.intersection(n.strip(' "') for n in names))

    best = max(DELIMITERS, key=merit)
    return " " if regularity(best) < 0.25 and regularity(" ") > 0.5 else best


def _rows_above_data(rows: Sequence[Record], width: int) -> Sequence[Record]:
    """The titles and header: the rows above the first with only numbers in the numeric columns."""
    full = [row.cells for row in rows if len(row.cells) == width]
    later = full[len(full) // 2 :][-50:]
    numeric = [j for j in range(width) if mostly_numbers(Counter(cells[j] for cells in later))]
    for position, row in enumerate(rows):
        cells = [row.cells[j] for j in numeric] if len(row.cells) == width else []
        if any(map(LOOKS_NUMERIC.fullmatch, cells)) and not any(map(is_word, cells)):
            return rows[:position]
    return rows


def _find_header(
    top: Sequence[Record],
    rows: Sequence[Record],
    width: int,
    stated: bool | None,
    mentioned: set[str],
) -> Record | None:
    """The row that names the columns, or None if there is none.

    It is among the `top` rows, which lie above the data, unless its names are numbers, when it is
    the next row. `stated` is the option header, and `mentioned` has the names in the formula.
    """
    if stated is False:
        return None

    def merit(row: Record) -> tuple[int, bool, bool]:
        n_mentioned = len(mentioned.intersection(row.cells))
        is_comment = row.cells[0].startswith("#")
        return n_mentioned, not is_comment, len(row.cells) == width

    if named := [row for row in top if mentioned.intersection(row.cells)]:
        return max(named, key=merit)
    if not stated and any(re.fullmatch(r"V\d+", name) for name in mentioned):
        return None
    following = rows[min(len(top), len(rows) - 1)]
    if mentioned.intersection(following.cells):
        return following
    not_titles = [row for row in top if sum(map(bool, row.cells)) >= min(width - 1, 2)]
    if worded := [row for row in not_titles if any(map(is_word, row.cells))]:
        return max(worded, key=merit)
    counting = [str(j) for j in range(width)]  # as pandas names columns
    if stated or following.cells == ["", *counting[:-1]]:
        return following
    if following.cells == counting:
        raise InputError(
            f"line {following.line} counts 0, 1, ..., so it may be either a header or a row."
            " Set the option header"
        )
    return None


def _names(header: list[str], body: list[list[str]]) -> tuple[list[str], list[str]]:
    """A name for each cell of the body's rows, and a note if that took a guess."""
    names = [header[0].removeprefix("# "), *header[1:]]  # NumPy writes its header as a comment
    # pandas gives this name to an index that it has written and read back.
    names = ["" if re.fullmatch(r"Unnamed: \d+(\.\d+)?", name) else name for name in names]
    longer = [cells for cells in body if len(cells) == len(names) + 1]
    if len(longer) > len(body) / 2:
        if not any(cells[-1] for cells in longer):
            return [*names, ""], []  # each row ends with a delimiter
        row_names = {cells[0] for cells in longer if not re.match(r"-?\d*[.,]\d", cells[0])}
        if len(row_names) == len(longer):
            note = "The header is one name short, so the first column was taken for R's row names."
            return ["", *names], [note]
    if not names[-1] and all(len(cells) < len(names) for cells in body):
        return names[:-1], []
    return names, []
