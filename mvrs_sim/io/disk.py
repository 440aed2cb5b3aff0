"""Writing files so that a kill or a full disk leaves either the old content or the new."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

from mvrs_sim.errors import InputError, MvrsError


def write_atomically(path: Path, content: bytes) -> None:
    """Write to a temporary file in the same folder, and rename it once it is complete."""
    draft = path.with_name(f".{uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise MvrsError(
            f"cannot write {path}: {error.strerror}. "
            "Once that is mended, the same command goes on from what is stored"
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def check_writable(name: str, folder: Path) -> None:
    """Make the folder and try writing in it. `name` is the setting that an error should blame."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot write to {name}={folder}: {reason}") from error
