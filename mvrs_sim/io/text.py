"""A text file as blocks of whole lines in UTF-8, whatever its encoding and line endings."""

import codecs
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from mvrs_sim.errors import InputError
from mvrs_sim.io.archives import byte_blocks
from mvrs_sim.io.read_options import ReadOptions

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# A quote that stays open for longer than this is taken for a stray one, such as an inch mark.
MAX_LINES_IN_CELL = 1000
MAX_LINE_BYTES = 1 << 26


@dataclass(frozen=True)
class TextBlock:
    """Whole lines, each ending in a newline. `line` numbers the first, counting from 1."""

    text: bytes
    line: int


class TextFile:
    """`guessed` names the code page once a read has had to assume one."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self.options = options
        self.guessed: str | None = None

    def blocks(self) -> Iterator[TextBlock]:
        line, rest = 1, b""
        for piece in _unix_newlines(self._utf8()):
            if b"\0" in piece:
                raise InputError(
                    f"{self.path} holds binary data. Save the table as CSV, Parquet or LIBSVM;"
                    " if it is text, set the option encoding"
                )
            text = rest + piece
            end = _end_of_last_record(text)
            if end:
                yield TextBlock(text[:end], line)
                line += text.count(b"\n", 0, end)
            rest = text[end:]
            if len(rest) > MAX_LINE_BYTES:
                raise InputError(f"line {line} of {self.path} is too long to be a row of a table")
        if rest:
            yield TextBlock(rest + b"\n", line)

    def _utf8(self) -> Iterator[bytes]:
        pieces = byte_blocks(self.path, self.options.member)
        start = next(pieces, b"")
        encoding = self.options.encoding or _marked_encoding(start)
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        # The empty piece at the end flushes the decoder.
        for piece in chain([start], pieces, [b""]):
            if decoder is None and not piece.isascii():
                encoding = _guess_encoding(piece)
                self.guessed = None if encoding == "utf-8" else encoding
                decoder = codecs.getincrementaldecoder(encoding)()
            if decoder is None or b"\0\0\0\0" in piece:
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
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every other byte of Latin text is zero.
    even, odd = start[0:400:2], start[1:400:2]
    if b"\0" not in even and odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    if b"\0" not in odd and even.count(0) > len(even) / 2:
        return "utf-16-be"
    return None


def _guess_encoding(piece: bytes) -> str:
    """Take text for UTF-8 if any of it is: other code pages hardly ever form its sequences."""
    lenient = codecs.getincrementaldecoder("utf-8")("replace").decode(piece)
    invalid = "\ufffd" in lenient and "\ufffd".encode() not in piece
    return "Windows-1252" if invalid and lenient.replace("\ufffd", "").isascii() else "utf-8"


def _unix_newlines(pieces: Iterable[bytes]) -> Iterator[bytes]:
    after_return = False
    for piece in filter(None, pieces):
        text = piece.removeprefix(b"\n") if after_return else piece
        after_return = piece.endswith(b"\r")
        yield text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def _end_of_last_record(text: bytes) -> int:
    """Find the last line break that is not inside quotes."""
    last = end = text.rfind(b"\n") + 1
    quotes = text.count(b'"', 0, end) if b'"' in text else 0
    for _ in range(MAX_LINES_IN_CELL):
        if quotes % 2 == 0:
            return end
        previous = text.rfind(b"\n", 0, end - 1) + 1
        quotes -= text.count(b'"', previous, end)
        end = previous
    return last
