"""LIBSVM's sparse text: a label and then index:value pairs on each line."""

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

ROW = r"^[-+]?[\d.][^\s:,;]*(\s+\d{1,9}:[^\s:]+)*$"


def is_libsvm(start: TextBlock, formula: str = "") -> bool:
    """A number and a time, as in `1 10:30`, look the same; but then a formula says V1 and not y."""
    lines = _sample(start)
    paired = (re.fullmatch(r"[-+]?[\d.][^\s,;|:]*(\s+(\d+|qid):[^\s:]*)*", line) for line in lines)
    first = next(paired, None)
    if first is None or re.search(r"\bV\d+\b", formula):
        return False
    return any(match and match[1] for match in [first, *paired])


def _sample(start: TextBlock) -> list[str]:
    lines = start.text[: start.text.find(b"\n", 1 << 16) + 1 or None].decode().split("\n")
    return [row for line in lines if (row := line.partition("#")[0].strip())]


class LibsvmSource(Source):
    """Its columns are y and x1, x2, ..., or x0, x1, ... where the file counts from 0.

    Only the whole file tells how many there are, so it is parsed on opening.
    """

    def __init__(self, file: TextFile, start: TextBlock, progress: bool = False) -> None:
        self.has_queries = "qid:" in _sample(start)[0]
        self.progress = progress
        self.first_index, self.last_index = 1, 0
        blocks = self.track(read_ahead(file.blocks()), "Parsing")
        self.cache = ParsedCache(table for block in blocks if len(table := self._parse(block)))
        self.n_parts = len(self.cache)
        self.names = ["y", *(f"x{j}" for j in range(self.first_index, self.last_index + 1))]
        self.notes: list[str] = [
            f"The LIBSVM columns are named y and {self.names[1]} to {self.names[-1]}."
        ]
        self.notes += ["Its query numbers (qid) were left out."] * self.has_queries

    def read(self, part: int, columns: Sequence[str]) -> Iterator[pa.Table]:
        features = [name for name in columns if name != "y"]
        # Unwanted features all go to one spare column.
        position = np.full(self.last_index + 1, len(features))
        position[[int(name[1:]) for name in features]] = np.arange(len(features))
        for chunk in split(self.cache[part], chunk_rows(len(columns))):
            index, value = chunk["index"].combine_chunks(), chunk["value"].combine_chunks()
            dense = np.zeros((len(features) + 1, len(chunk)))
            rows = pc.list_parent_indices(index).to_numpy()
            dense[position[index.flatten().to_numpy()], rows] = value.flatten().to_numpy()
            yield pa.table({"y": chunk["y"], **dict(zip(features, dense, strict=False))}).select(
                columns
            )

    def place(self, row: int) -> str:
        return f"line {self.cache.row(row)['line'][0]}"

    def close(self) -> None:
        self.cache.close()

    def _parse(self, block: TextBlock) -> pa.Table:
        text = re.sub(rb"#.*", b"", block.text) if b"#" in block.text else block.text
        rows = pc.ascii_trim_whitespace(pa.array(text.split(b"\n"), pa.string()))
        if self.has_queries:
            rows = pc.replace_substring_regex(rows, r"^(\S+)\s+qid:-?\d+", r"\1")
        filled = pc.not_equal(rows, "")
        rows, lines = rows.filter(filled), block.line + np.flatnonzero(filled)
        if (malformed := pc.index(pc.match_substring_regex(rows, ROW), False).as_py()) >= 0:
            raise InputError(f"line {lines[malformed]} is not LIBSVM's `label index:value ...`")

        tokens = pc.ascii_split_whitespace(pc.replace_substring(rows, ":", " "))
        starts = tokens.offsets.to_numpy()
        numbers, stray = Notation().numbers(tokens.values)
        if stray is not None:
            line = lines[np.searchsorted(starts, stray, side="right") - 1]
            raise InputError(f"line {line} has {tokens.values[stray].as_py()!r} for a number")

        numbers = numbers.to_numpy(zero_copy_only=False)
        index, value = np.delete(numbers, starts[:-1]).reshape(-1, 2).T
        self.first_index = int(index.min(initial=self.first_index))
        self.last_index = int(index.max(initial=self.last_index))
        if self.last_index > MAX_COLUMNS:
            raise InputError(f"feature {self.last_index} is past the limit of {MAX_COLUMNS:,}")
        offsets = (starts - np.arange(len(starts), dtype=np.int32)) // 2
        owners = np.repeat(np.arange(len(rows)), np.diff(offsets))
        pairs = np.sort(owners * (MAX_COLUMNS + 1) + index.astype(np.int64), kind="stable")
        if len(repeated := pairs[1:][np.diff(pairs) == 0]):
            row, feature = divmod(repeated[0], MAX_COLUMNS + 1)
            raise InputError(f"line {lines[row]} gives feature {feature} twice")
        return pa.table(
            {
                "y": numbers[starts[:-1]],
                "index": pa.ListArray.from_arrays(offsets, index.astype(np.int32)),
                "value": pa.ListArray.from_arrays(offsets, value),
                "line": lines,
            }
        )
