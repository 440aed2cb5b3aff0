"""A file's bytes, with any layers of gzip, bzip2, xz, Zstandard and zip taken off.

Each layer is recognised by its first bytes and unpacked as a stream, so nothing is written to disk
and the file may be larger than memory.
"""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from mvrs_sim.errors import InputError, unknown_name

BLOCK_BYTES = 1 << 22
PACKED_BYTES = 1 << 16
MAX_LAYERS = 4
PADDING = b"\0\r\n"


class _Streams(io.RawIOBase):
    """Reads a file that holds several compressed streams, one after another.

    `bz2.open` and `lzma.open` stop in silence at padding between streams, or at a damaged one.
    """

    def __init__(self, file: Any, new_decompressor: Callable[[], Any]) -> None:
        self.file = file
        self.new_decompressor = new_decompressor
        self.decompressor = new_decompressor()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        """Fill the buffer with unpacked bytes, and give their number, which is 0 at the end."""
        while True:
            packed = b""
            if self.decompressor.eof:
                packed = self._start_of_next_stream()
                if not packed:
                    return 0
                self.decompressor = self.new_decompressor()
            elif self.decompressor.needs_input:
                packed = self.file.read(PACKED_BYTES)
                if not packed:
                    raise EOFError("it ends before its end-of-stream marker")
            if unpacked := self.decompressor.decompress(packed, len(buffer)):
                buffer[: len(unpacked)] = unpacked
                return len(unpacked)

    def _start_of_next_stream(self) -> bytes:
        """Skip the padding after a stream. The result is empty at the end of the file."""
        packed = self.decompressor.unused_data
        while not packed.lstrip(PADDING):
            packed = self.file.read(PACKED_BYTES)
            if not packed:
                break
        return packed.lstrip(PADDING)


# A format is known by its first bytes, since browsers unpack downloads and leave the names alone.
DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": lambda f: io.BufferedReader(_Streams(f, bz2.BZ2Decompressor)),
    rb"\xfd7zXZ\x00": lambda f: io.BufferedReader(_Streams(f, lzma.LZMADecompressor)),
    rb"\x28\xb5\x2f\xfd": lambda f: io.BufferedReader(pa.CompressedInputStream(f, "zstd")),
}
ZIP = rb"PK(\x03\x04|\x05\x06)"
TABLE_SUFFIXES = {".csv", ".tsv", ".tab", ".data", ".dat", ".libsvm", ".svm"}
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def byte_blocks(path: Path, member: str | None = None) -> Iterator[bytes]:
    """Give the unpacked contents in blocks. `member` picks one file of a zip."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        try:
            for _ in range(MAX_LAYERS):
                start = stream.peek(10)
                if re.match(ZIP, start):
                    inner = _open_member(stack.enter_context(zipfile.ZipFile(stream)), member)
                elif magic := next((m for m in DECOMPRESSORS if re.match(m, start)), None):
                    inner = DECOMPRESSORS[magic](stream)
                else:
                    break
                stream = stack.enter_context(inner)
            while block := stream.read(BLOCK_BYTES):
                yield block
        except DAMAGE as error:
            raise InputError(f"{path} is truncated or damaged: {error}") from None


def _open_member(archive: zipfile.ZipFile, member: str | None) -> Any:
    """Open the named file of a zip or, with no name, the only one that looks like a table."""
    names = [
        entry.filename
        for entry in archive.infolist()
        if not entry.is_dir() and not re.search(r"(^|/)(\.[^/]|__MACOSX)", entry.filename)
    ]
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise InputError("the file is a spreadsheet or a document. Save the table as CSV")
    if not names:
        raise InputError("the zip archive is empty")
    if member is None:
        tables = [
            name for name in names if TABLE_SUFFIXES & {*PurePosixPath(name.lower()).suffixes}
        ]
        member, *others = tables or names
        if others:
            listed = ", ".join(repr(name) for name in [member, *others[:9]])
            raise InputError(f"the zip holds several files ({listed}). Set the option member")
    if member not in names:
        raise unknown_name("member of the zip", member, names)
    try:
        return archive.open(member)
    except (RuntimeError, NotImplementedError) as error:  # a password, or Deflate64
        raise InputError(f"cannot unpack {member!r}: {error}. Unzip it first") from None
