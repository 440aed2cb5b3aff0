"""A text file as blocks of whole lines in UTF-8, whatever its encoding and line endings.

A block never ends inside a quoted cell, so each can be parsed without the others.
"""

import codecs
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from mvrs_sim.errors import InputError
from mvrs_sim.io.archives import byte_blocks
from mvrs_sim.io.csv.code_pages import guess_encoding
from mvrs_sim.io.read_options import ReadOptions

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Commas come late because they also stand in numbers and in prose.
DELIMITERS = "\t;|,"
# An odd number of quotes in a row. Pairs of them neither open nor close a cell.
LONE_QUOTE = re.compile(rb'"(?<!"")(?:"")*+(?!")')
MAX_LINE_BYTES = 1 << 26


@dataclass(frozen=True)
class TextBlock:
    """Whole lines, each ending in a newline. `line` numbers the first, counting from 1."""

    text: bytes
    line: int

    def head(self, size: int) -> bytes:
        """The first `size` bytes, and the rest of the line in which they end."""
        end = self.text.find(b"\n", size)
        return self.text if end < 0 else self.text[: end + 1]


class TextFile:
    """A file that can be read many times, as blocks of text.

    `notes` names the code page once a read has had to guess one. A quote opens a cell only after
    one of `delimiters`, which a reader narrows to one once it knows which.
    """

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self.options = options
        self.delimiters = options.delimiter or DELIMITERS
        self.notes: list[str] = []

    def blocks(self) -> Iterator[TextBlock]:
        """Read the file from its start, a few megabytes at a time."""
        line = 1
        rest = b""  # the start of a row that the last piece did not finish
        for piece in _unix_newlines(self._utf8()):
            if b"\0" in piece:
                line += (rest + piece.partition(b"\0")[0]).count(b"\n")
                raise InputError(
                    f"{self.path} holds binary data: line {line} has a zero byte. Save the table as"
                    " CSV, Parquet or LIBSVM; if it is text, set the option encoding"
                )
            text = rest + piece
            end = _end_of_last_record(text, self.delimiters.encode())
            if end:
                yield TextBlock(text[:end], line)
                line += text.count(b"\n", 0, end)
            rest = text[end:]
            if len(rest) > MAX_LINE_BYTES:
                raise InputError(
                    f"line {line} of {self.path} is too long to be a row,"
                    " or opens a quote that is not closed"
                )
        if rest := rest.removesuffix(b"\x1a"):  # with which DOS ended a file
            yield TextBlock(rest + b"\n", line)

    def _utf8(self) -> Iterator[bytes]:
        """The contents in UTF-8. An unstated encoding is guessed at the first non-ASCII piece."""
        pieces = byte_blocks(self.path, self.options.member)
        start = next(pieces, b"")
        encoding = self.options.encoding or _marked_encoding(start)
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        # The empty piece at the end flushes the decoder.
        for piece in chain([start], pieces, [b""]):
            if decoder is None and not piece.isascii():
                encoding, self.notes = guess_encoding(piece)
                decoder = codecs.getincrementaldecoder(encoding)()
            is_binary = b"\0\0\0\0" in piece and "32" not in str(encoding)  # `blocks` reports it
            if decoder is None or is_binary:
                yield piece
                continue
            try:
                yield decoder.decode(piece, final=not piece).replace("\ufeff", "").encode()
            except UnicodeError as error:
                near = piece[max(getattr(error, "start", 0) - 20, 0) :][:40]
                raise InputError(
                    f"{self.path} is not all {encoding} text, near {near!r}."
                    " Set the option encoding"
                ) from None


def _marked_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes give away, if they do."""
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every other byte of Latin text is zero.
    even = start[0:400:2]
    odd = start[1:400:2]
    if b"\0" not in even and odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    if b"\0" not in odd and even.count(0) > len(even) / 2:
        return "utf-16-be"
    return None


def _unix_newlines(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Replace CR LF and CR by LF, also where a CR LF is split between two pieces."""
    after_return = False
    for piece in filter(None, pieces):
        text = piece.removeprefix(b"\n") if after_return else piece
        after_return = piece.endswith(b"\r")
        yield text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def _end_of_last_record(text: bytes, delimiters: bytes) -> int:
    """Find the last line break that is not inside quotes."""
    end = text.rfind(b"\n") + 1
    while (opening := _open_quote(text, end, delimiters)) is not None:
        end = text.rfind(b"\n", 0, opening) + 1
    return end


def _open_quote(text: bytes, end: int, delimiters: bytes) -> int | None:
    """Where the quoted cell that holds position `end` opens, if there is one.

    A quote in the midst of a cell either closes it or is an inch mark, so no cell is open after it.
    From the last of those on, the quotes open and close cells by turns.
    """
    by_turns = []
    for position in _quotes_backwards(text, end):
        before = position
        while before and text[before - 1] == ord(" ") and delimiters != b" ":
            before -= 1
        if before and text[before - 1] not in delimiters + b"\n":
            break
        by_turns.append(position)
    return by_turns[0] if len(by_turns) % 2 else None


def _quotes_backwards(text: bytes, end: int) -> Iterator[int]:
    """The positions of the quotes before `end` that may open or close a cell, last first.

    They are found a few lines at a time, as the caller nearly always stops after the last few.
    """
    while (last := text.rfind(b'"', 0, end)) >= 0:
        start = text.rfind(b"\n", 0, max(last - 4096, 0)) + 1
        yield from reversed([match.start() for match in LONE_QUOTE.finditer(text, start, last + 1)])
        end = start
