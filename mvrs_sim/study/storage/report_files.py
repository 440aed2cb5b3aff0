"""The files of a report in a results folder, and how they are replaced or removed.

Windows lets nobody move or delete a file that is open in a viewer. So a report's files change all
together or not at all, and a folder never holds a mixture of two reports.

A study's report also leaves a record of its files. That tells which files are ours to remove, and
whether drawing them again would change anything.
"""

import json
import logging
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from uuid import uuid4

from mvrs_sim.errors import MvrsError
from mvrs_sim.study.storage.versions import digest_file

log = logging.getLogger("mvrs_sim")

_RECORD = ".report.json"
_PENDING = "pending-report-"  # begins the name of a new report that could not be put in place
_ID_LENGTH = 8


@dataclass(frozen=True)
class Record:
    """What was written for a study's report.

    `inputs` is a digest of all that the report was made from, and `prefix` starts each of its
    LaTeX labels. `files` has a digest of each file, by its path within the folder.
    """

    inputs: str = ""
    prefix: str = ""
    files: dict[str, str] = field(default_factory=dict)

    def files_in(self, folder: Path) -> list[Path]:
        """The recorded files that are still in the folder."""
        found = [*folder.glob("*"), *folder.glob("tables/*")]
        return [path for path in found if _name_within(folder, path) in self.files]

    def is_intact(self, folder: Path) -> bool:
        """Whether every recorded file is in the folder, just as it was written."""
        return _digests(folder, self.files_in(folder)) == self.files


def read_record(folder: Path) -> Record:
    """The record of the folder's report, which is empty if there is none that can be read."""
    try:
        return Record(**json.loads((folder / _RECORD).read_bytes()))
    except (OSError, ValueError, TypeError):
        return Record()


def write_record(draft: Path, inputs: str, prefix: str) -> None:
    """Record all the files in a draft as those of its report."""
    record = Record(inputs, prefix, _digests(draft, files_under(draft)))
    (draft / _RECORD).write_text(json.dumps(asdict(record), indent=1), encoding="utf-8")


@contextmanager
def drafting(folder: Path) -> Iterator[Path]:
    """Give an empty folder inside `folder` in which to write a report, and remove it afterwards."""
    draft = _new_folder(folder, ".draft-")
    try:
        yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def put_in_place(draft: Path, folder: Path, outdated: Iterable[Path]) -> None:
    """Move a draft's files into the folder, and delete the `outdated` files of the old report.

    If any file cannot be replaced, the old report stays whole. The draft is then kept in a
    subfolder, which the error names.
    """
    moves = [(path, folder / path.relative_to(draft)) for path in files_under(draft)]
    replaced = [target for _, target in moves if target.is_file()]
    try:
        _delete_and_move(folder, sorted({*outdated, *replaced}), moves)
    except OSError as error:
        pending = draft.rename(folder / _unique_name(_PENDING))
        raise MvrsError(
            f"cannot replace {error.filename}: {error.strerror}. If it is open in another program, "
            f"close it and repeat the command. The old report is unchanged, and the new one is in "
            f"{pending}"
        ) from error
    for pending in folder.glob(_PENDING + "[0-9a-f]" * _ID_LENGTH):
        shutil.rmtree(pending, ignore_errors=True)


@contextmanager
def discarding_outdated_report(out: Path, metrics: Sequence[str]) -> Iterator[None]:
    """Delete the report in `out` if the enclosed code changes the results' CSV files there.

    `metrics` names the figures of an old report that kept no record of its files.
    """
    before = _digests(out, out.glob("*.csv"))
    yield
    if _digests(out, out.glob("*.csv")) == before:
        return
    files = read_record(out).files_in(out) or _files_without_record(out, metrics)
    try:
        _delete_and_move(out, files, moves=[])
    except OSError as error:
        message = "the report in %s shows an earlier run, as %s cannot be removed: %s"
        log.warning(message, out, error.filename, error.strerror)


def files_under(folder: Path) -> list[Path]:
    """The files in a folder and in all its subfolders."""
    return sorted(path for path in folder.rglob("*") if path.is_file())


def _files_without_record(out: Path, metrics: Sequence[str]) -> list[Path]:
    """The figures and the page of a report by version 0.2 or earlier, which kept no record."""
    names = ["report.html"]
    for figure in ("mse", "errors", "theory", *metrics):
        names += [f"{figure}.png", f"{figure}.pdf", f"{figure}.figure.tex"]
    return [out / name for name in dict.fromkeys(names) if (out / name).is_file()]


def _delete_and_move(folder: Path, old: Sequence[Path], moves: Sequence[tuple[Path, Path]]) -> None:
    """Delete the old files and make each move (source, target), or else change nothing."""
    # A deletion cannot be undone, so the old files are only set aside until all has gone well.
    aside = _new_folder(folder, ".old-")
    setting_aside = [(path, aside / f"{i}-{path.name}") for i, path in enumerate(old)]
    done = []
    try:
        for source, target in [*setting_aside, *moves]:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        aside.rmdir()
        raise
    shutil.rmtree(aside, ignore_errors=True)


def _new_folder(parent: Path, start: str) -> Path:
    # Not tempfile's: on Windows, files made in its folders can be read by their owner alone.
    folder = parent / _unique_name(start)
    folder.mkdir(parents=True)
    return folder


def _unique_name(start: str) -> str:
    return start + uuid4().hex[:_ID_LENGTH]


def _digests(folder: Path, files: Iterable[Path]) -> dict[str, str]:
    """A digest of each file, or "" for one that cannot be read, by its path within the folder."""
    digests = {}
    for path in files:
        try:
            digests[_name_within(folder, path)] = digest_file(path)
        except OSError:
            digests[_name_within(folder, path)] = ""
    return digests


def _name_within(folder: Path, path: Path) -> str:
    return path.relative_to(folder).as_posix()
