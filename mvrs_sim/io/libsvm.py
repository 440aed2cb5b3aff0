"""LIBSVM's sparse text: a label and then index:value pairs on each line.

The file is parsed once and kept on disk in sparse form. Each pass makes dense columns of the
features that it asks for.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mvrs_sim.errors import InputError
from mvrs_sim.io.csv.values import Notation
from mvrs_sim.io.parsed_cache import ParsedCache
from mvrs_sim.io.source import MAX_COLUMNS, Source, chunk_rows, read_ahead, split
from mvrs_sim.io.text import TextBlock, TextFile

VALID_ROW = r"^[-+]?[\d.][^\s:,;]*(\s+\d{1,9}:[^\s:]+)*$"
LOOKS_LIKE_ROW = re.compile(r"[-+]?[\d.][^\s,;|:]*(?P<pair>\s+(\d+|qid):[^\s:]*)*")


def is_libsvm(start: TextBlock, formula: str = "") -> bool:
    """Whether a file that starts with this block is in LIBSVM's format.

    A number and a time, as in `1 10:30`, look the same. But such a table has no header, so a
    formula for it names columns like V1.
    """
    if re.search(r"\bV\d+\b", formula):
        return False
    matches = [LOOKS_LIKE_ROW.fullmatch(line) for line in _first_lines(start)]
    if not matches or matches[0] is None:
        return False
    return any(match and match["pair"] for match in matches)


def _first_lines(start: TextBlock) -> list[str]:
    """The lines in about the first 64 kB, without comments and blank lines."""
    lines = start.head(1 << 16).decode().split("\n")
    rows = (line.partition("#")[0].strip() for line in lines)
    return [row for row in rows if row]


class LibsvmSource(Source):
    """Its columns are y and x1, x2, ..., or x0, x1, ... where the file counts from 0.

    Only the whole file tells how many there are, so it is parsed on opening.
    """

    def __init__(self, file: TextFile, start: TextBlock, progress: bool = False) -> None:
        self.has_queries = "qid:" in _first_lines(start)[0]
        self.progress = progress
        self.first_index = 1
        self.last_index = 0
        tables = map(self._parse, self.track(read_ahead(file.blocks()), "Parsing"))
        self.cache = ParsedCache(table for table in tables if len(table))
        self.n_parts = len(self.cache)
        self.names = ["y", *(f"x{j}" for j in range(self.first_index, self.last_index + 1))]
        self.notes: list[str] = [
            f"The LIBSVM columns are named y and {self.names[1]} to {self.names[-1]}."
        ]
        if self.has_queries:
            self.notes.append("Its query numbers (qid) were left out.")

    def read(self, part: int, columns: Sequence[str]) -> Iterator[pa.Table]:
        """Give one parsed block's rows, with the wanted features as dense columns."""
        features = [name for name in columns if name != "y"]
        # Unwanted features all go to one spare column.
        position = np.full(self.last_index + 1, len(features))
        position[[int(name[1:]) for name in features]] = np.arange(len(features))
        for chunk in split(self.cache[part], chunk_rows(len(columns))):
            index = chunk["index"].combine_chunks()
            value = chunk["value"].combine_chunks()
            dense = np.zeros((len(features) + 1, len(chunk)))
            rows = pc.list_parent_indices(index).to_numpy()
            dense[position[index.flatten().to_numpy()], rows] = value.flatten().to_numpy()
            by_name = dict(zip(features, dense[:-1], strict=True))
            yield pa.table({"y": chunk["y"], **by_name}).select(columns)

    def place(self, row: int) -> str:
        """The line of the file that holds the row with this index."""
        return f"line {self.cache.row(row)['line'][0]}"

    def close(self) -> None:
        self.cache.close()

    def _parse(self, block: TextBlock) -> pa.Table:
        """Each row's label, its lists of indices and of values, and its line in the file."""
        rows, lines = self._rows(block)
        tokens = pc.ascii_split_whitespace(pc.replace_substring(rows, ":", " "))
        labels_at = tokens.offsets.to_numpy()  # a row's first token is its label
        numbers, stray = Notation().numbers(tokens.values)
        if stray is not None:
            line = lines[np.searchsorted(labels_at, stray, side="right") - 1]
            raise InputError(f"line {line} has {tokens.values[stray].as_py()!r} for a number")

        numbers = numbers.to_numpy(zero_copy_only=False)
        index, value = np.delete(numbers, labels_at[:-1]).reshape(-1, 2).T
        self.first_index = int(index.min(initial=self.first_index))
        self.last_index = int(index.max(initial=self.last_index))
        if self.last_index > MAX_COLUMNS:
            raise InputError(f"feature {self.last_index} is past the limit of {MAX_COLUMNS:,}")
        offsets = (labels_at - np.arange(len(labels_at), dtype=np.int32)) // 2
        _refuse_repeated_features(index, offsets, lines)
        return pa.table(
            {
                "y": numbers[labels_at[:-1]],
                "index": pa.ListArray.from_arrays(offsets, index.astype(np.int32)),
                "value": pa.ListArray.from_arrays(offsets, value),
                "line": lines,
            }
        )

    def _rows(self, block: TextBlock) -> tuple[pa.Array, np.ndarray]:
        """The lines that hold rows, without comments and query numbers, and their line numbers."""
        text = re.sub(rb"#.*", b"", block.text) if b"#" in block.text else block.text
        rows = pc.ascii_trim_whitespace(pa.array(text.split(b"\n"), pa.string()))
        if self.has_queries:
            rows = pc.replace_substring_regex(rows, r"^(\S+)\s+qid:-?\d+", r"\1")
        filled = pc.not_equal(rows, "")
        rows = rows.filter(filled)
        lines = block.line + np.flatnonzero(filled)
        malformed = pc.index(pc.match_substring_regex(rows, VALID_ROW), False).as_py()
        if malformed >= 0:
            raise InputError(f"line {lines[malformed]} is not LIBSVM's `label index:value ...`")
        return rows, lines


def _refuse_repeated_features(index: np.ndarray, offsets: np.ndarray, lines: np.ndarray) -> None:
    """Row i has the features index[offsets[i] : offsets[i + 1]], which must all differ."""
    rows = np.repeat(np.arange(len(lines)), np.diff(offsets))
    # One number for each pair of a row and a feature, so that repeats are neighbours once sorted.
    pairs = np.sort(rows * (MAX_COLUMNS + 1) + index.astype(np.int64), kind="stable")
    repeated = pairs[1:][np.diff(pairs) == 0]
    if len(repeated):
        row, feature = divmod(repeated[0], MAX_COLUMNS + 1)
        raise InputError(f"line {lines[row]} gives feature {feature} twice")
