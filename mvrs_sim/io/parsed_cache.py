"""Parsed text, kept on disk so that later passes need not parse it again."""

import tempfile
import threading
from collections.abc import Iterable
from contextlib import suppress

import pyarrow as pa

from mvrs_sim.errors import InputError


class ParsedCache:
    """Arrow tables in a temporary file, which the system removes even if the process is killed."""

    def __init__(self, tables: Iterable[pa.Table]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock = threading.Lock()
        self._ends = [0]
        self._lengths: list[int] = []
        try:
            for table in tables:
                self._append(table)
        except BaseException:
            self.close()
            raise

    def __len__(self) -> int:
        return len(self._lengths)

    def __getitem__(self, number: int) -> pa.Table:
        # Read, not mapped: mapped pages would count towards the process's memory.
        with self._lock:
            self._file.seek(self._ends[number])
            stored = self._file.read(self._ends[number + 1] - self._ends[number])
        return pa.ipc.open_stream(stored).read_all()

    def row(self, index: int) -> pa.Table:
        """The row with this index among those of all the tables."""
        number = 0
        while index >= self._lengths[number]:
            index -= self._lengths[number]
            number += 1
        return self[number].slice(index, 1)

    def close(self) -> None:
        """Remove the temporary file."""
        # On a full disk, closing fails again to write what is buffered.
        with self._lock, suppress(OSError):
            self._file.close()

    def _append(self, table: pa.Table) -> None:
        """Write a table at the end of the file, and note where it ends."""
        try:
            with pa.ipc.new_stream(self._file, table.schema) as writer:
                writer.write_table(table)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot keep the parsed columns in {tempfile.gettempdir()}: {error.strerror}."
                " Set TMPDIR to a folder with more room"
            ) from None
        self._ends.append(self._file.tell())
        self._lengths.append(len(table))
