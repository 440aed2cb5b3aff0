"""CSV and its relatives, as a `Source`.

Each block of lines is split into cells, by Arrow's fast parser where the lines are regular and by
Python's otherwise. A `ColumnReader` for each column then turns the cells into values.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.csv

from mvrs_sim.errors import InputError
from mvrs_sim.io.csv.sniff import TableFormat, from_line, records
from mvrs_sim.io.csv.values import ColumnReader, LabelsFoundLate, Notation, null_where_in
from mvrs_sim.io.parsed_cache import ParsedCache
from mvrs_sim.io.source import Source, Use, chunk_rows, read_ahead
from mvrs_sim.io.text import TextBlock, TextFile

# The column that carries each row's line number. No column of the user's has this name.
LINE = ""
TOTAL = re.compile(r"(?i)((grand )?totals?|sum):?")


class DelimitedSource(Source):
    """Parses the wanted columns once, and serves every pass from a cache on disk."""

    def __init__(self, file: TextFile, table_format: TableFormat) -> None:
        self.file = file
        self.format = table_format
        file.delimiters = table_format.delimiter
        self.names = [name for name in table_format.names if name]
        self.notes: list[str] = [*table_format.notes]
        self.readers: dict[str, ColumnReader] = {}
        self.cache: ParsedCache | None = None

    def prepare(self, uses: Mapping[str, Use]) -> None:
        """Parse the columns named in `uses`, which says how a formula uses each, into the cache."""
        # A column of numbers may turn out to hold labels. Parsing then starts again.
        late: dict[str, ColumnReader] = {}
        while self.cache is None:
            try:
                self.cache = ParsedCache(self.track(self.parse(uses, late.values()), "Parsing"))
            except LabelsFoundLate as found:
                late[found.reader.name] = found.reader
        self.n_parts = len(self.cache)
        self.notes += [note for reader in self.readers.values() for note in reader.notes]
        self.notes += self.file.notes

    def read(self, part: int, columns: Sequence[str]) -> Iterator[pa.Table]:
        """Give one chunk from the cache, with each column in its final type."""
        assert self.cache is not None
        stored = self.cache[part]
        yield pa.table({name: self.readers[name].finish(stored[name].chunk(0)) for name in columns})

    def place(self, row: int) -> str:
        """The line of the file that holds the row with this index."""
        assert self.cache is not None
        return f"line {self.cache.row(row)[LINE][0]}"

    def close(self) -> None:
        if self.cache is not None:
            self.cache.close()

    def parse(
        self, uses: Mapping[str, Use], late: Iterable[ColumnReader] = ()
    ) -> Iterator[pa.Table]:
        """Give these columns and LINE, in chunks that depend on the rows and not on their bytes.

        The `late` readers met a word in an earlier attempt, and so keep their cells as text.
        """
        notation = self.notation(list(uses))
        self.readers = {name: ColumnReader(name, use, notation) for name, use in uses.items()}
        self.readers |= {reader.name: reader for reader in late}
        positions = [self.format.names.index(name) for name in uses]
        cells = (
            self._cells(block, positions, notation.missing).rename_columns([*uses, LINE])
            for block in self._body()
        )
        for chunk in read_ahead(_rechunk(cells, chunk_rows(len(uses)))):
            lines = chunk[LINE].chunk(0)
            converted = {
                name: reader.convert(chunk[name].chunk(0), lines)
                for name, reader in self.readers.items()
            }
            yield pa.table({**converted, LINE: lines})

    def cells_as_written(self) -> Iterator[pa.Table]:
        """Give all named columns as text, in which only an empty cell is missing."""
        positions = [j for j, name in enumerate(self.format.names) if name]
        for block in self.track(self._body(), "Parsing"):
            cells = self._cells(block, positions, missing=[""]).drop_columns(LINE)
            # Python's parser gives an empty cell as "".
            yield pa.table([null_where_in(column, [""]) for column in cells.columns], self.names)

    def _body(self) -> Iterator[TextBlock]:
        """The lines that hold the table's rows."""
        blocks = (from_line(block, self.format.first_line) for block in self.file.blocks())
        return read_ahead(self._without_totals(blocks))

    def _without_totals(self, blocks: Iterator[TextBlock]) -> Iterator[TextBlock]:
        """Leave out a last row labelled "Total", unless that is a value like any other."""
        last = next(blocks)
        for block in blocks:
            yield last
            last = block
        above, newline, final = last.text.rstrip().rpartition(b"\n")
        cells = final.decode().replace('"', "").split(self.format.delimiter)
        label = next(filter(None, map(str.strip, cells)), "")
        if TOTAL.fullmatch(label) and not self._occurs_elsewhere(label, above):
            self.notes.append(f"The last row is labelled {label!r}, and was skipped.")
            last = TextBlock(above + newline, last.line)
        yield last

    def _occurs_elsewhere(self, label: str, above: bytes) -> bool:
        """Whether the last row's label is also in the lines above it, or in the first rows."""
        return label.encode() in above or sum(label in row for row in self.format.sample) > 1

    def notation(self, columns: Sequence[str]) -> Notation:
        """How the file writes numbers, judged by the wanted columns or else by all of them."""
        options = self.file.options
        if options.decimal:
            return Notation(options.decimal, grouped=True, na=options.na)
        for names in (columns, self.names):
            positions = [self.format.names.index(name) for name in names[:50]]
            cells = {row[j] for row in self.format.sample for j in positions}
            if notation := Notation.inferred_from(cells, options.na):
                return notation
        # Where semicolons divide the cells, 1.234 may well be a whole number.
        return Notation(None if self.format.delimiter == ";" else ".", na=options.na)

    def _cells(
        self, block: TextBlock, positions: Sequence[int], missing: Sequence[str]
    ) -> pa.Table:
        """The columns at these positions as text, and then LINE."""
        table = self._split_quickly(block, positions, missing)
        return self._split_carefully(block, positions) if table is None else table

    def _split_quickly(
        self, block: TextBlock, positions: Sequence[int], missing: Sequence[str]
    ) -> pa.Table | None:
        """Use Arrow's parser, or give None unless each line is plainly one row."""
        text = block.text.rstrip(b"\n") + b"\n"
        delimiter = self.format.delimiter
        # Arrow does not take a quote after a space to open a cell.
        padded_quote = rb'(^|[\n%b]) +"' % re.escape(delimiter).encode()
        if b'"' in text and b' "' in text and re.search(padded_quote, text):
            return None
        wanted = [str(j) for j in positions]
        try:
            table = pa.csv.read_csv(
                pa.py_buffer(text),
                pa.csv.ReadOptions(
                    column_names=[str(j) for j in range(len(self.format.names))],
                    block_size=len(text) + 1,
                    use_threads=False,
                ),
                pa.csv.ParseOptions(delimiter=delimiter),
                pa.csv.ConvertOptions(
                    include_columns=wanted,
                    column_types=dict.fromkeys(wanted, pa.string()),
                    null_values=missing,
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != text.count(b"\n"):
            return None
        # A spreadsheet writes a blank row as a line of delimiters.
        blank = rb'\n[ "%b]*\n' % re.escape(delimiter).encode()
        if all(column.null_count for column in table.columns) and re.search(blank, b"\n" + text):
            return None
        return table.append_column(LINE, pa.array(block.line + np.arange(len(table))))

    def _split_carefully(self, block: TextBlock, positions: Sequence[int]) -> pa.Table:
        """Use Python's parser, which copes with any quoting and can name a faulty line."""
        rows = list(records(block, self.format.delimiter))
        width = len(self.format.names)
        for row in rows:
            if len(row.cells) != width:
                raise InputError(
                    f"line {row.line} has {len(row.cells)} cell(s) where the table has {width}."
                    " Correct the line, or set the option delimiter or skip"
                )
        columns = [pa.array([row.cells[j] for row in rows], pa.string()) for j in positions]
        lines = pa.array([row.line for row in rows], pa.int64())
        return pa.table([*columns, lines], names=[*map(str, positions), LINE])


def _rechunk(tables: Iterable[pa.Table], rows: int) -> Iterator[pa.Table]:
    """The same rows in tables of this length, of which the last may be shorter."""
    pending = None
    for table in tables:
        pending = table if pending is None else pa.concat_tables([pending, table])
        while len(pending) >= rows:
            yield pending.slice(0, rows).combine_chunks()
            pending = pending.slice(rows)
    if pending is not None and len(pending):
        yield pending.combine_chunks()
