"""Replacing the files of a study's tables all together, or not at all.

Windows lets nobody replace a file that is open in a spreadsheet or a viewer. If only the other
files were replaced, the folder would hold tables of two runs, and neither run could be loaded.
"""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from mvrs_sim.errors import MvrsError
from mvrs_sim.io.disk import write_atomically


class ResultsNotWritten(MvrsError):
    """The replications are safely stored, but their tables could not be written to `out`."""


def write_together(out: Path, files: Mapping[str, bytes]) -> None:
    """Write each named file into `out`. If one cannot be written, put the others back."""
    replaced: dict[Path, bytes | None] = {}  # the old content of each, or None for a new file
    for name, content in files.items():
        path = out / name
        try:
            old_content = path.read_bytes() if path.exists() else None
            if old_content != content:
                write_atomically(path, content)
                replaced[path] = old_content
        except (OSError, MvrsError) as error:
            _put_back(replaced)
            reason = getattr(error.__cause__ or error, "strerror", error)
            raise ResultsNotWritten(
                f"cannot write {path}: {reason}. If it is open in another program, close it. "
                "The same command then goes on from what is stored"
            ) from error


def _put_back(replaced: Mapping[Path, bytes | None]) -> None:
    """Give each file its old content again, and delete the files that are new."""
    for path, old_content in replaced.items():
        with suppress(OSError, MvrsError):  # On a full disk this can fail too.
            if old_content is None:
                path.unlink()
            else:
                write_atomically(path, old_content)
