"""A file's bytes, with any layers of gzip, bzip2, xz, Zstandard and zip taken off."""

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


class _Streams(io.RawIOBase):
    """Compressed streams, one after another.

    `bz2.open` and `lzma.open` stop in silence at padding between streams, or at a damaged one.
    """

    def __init__(self, file: Any, decompressor: Callable[[], Any]) -> None:
        self.file, self.new, self.current = file, decompressor, decompressor()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            packed = b""
            if self.current.eof:
                packed = self.current.unused_data
                while not (packed := packed.lstrip(b"\0\r\n")):
                    if not (packed := self.file.read(PACKED_BYTES)):
                        return 0
                self.current = self.new()
            elif self.current.needs_input and not (packed := self.file.read(PACKED_BYTES)):
                raise EOFError("it ends before its end-of-stream marker")
            if unpacked := self.current.decompress(packed, len(buffer)):
                buffer[: len(unpacked)] = unpacked
                return len(unpacked)


# By their first bytes, since browsers unpack downloads and leave the names alone.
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
