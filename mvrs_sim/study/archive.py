"""Collecting what someone else needs to run a study again.

A job's resolved settings and the software's versions are in its manifest already. The archive adds
the command, copies of the user's own code and definitions, and hashes of the data. It is collected
before the study runs, so it holds the code that ran. `rerun.py` runs a study from it.

A *job* is one run of one study, and the *manifest* is manifest.json in the results folder. A *cell*
is one sampler on one case at one value of every setting. A *group* is "case", "sampler" or
"metric".
"""

import hashlib
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.study.config.definitions import DEFINED, code_folders, definition_files
from mvrs_sim.study.config.experiments import experiment_files
from mvrs_sim.study.config.settings import Study
from mvrs_sim.study.config.user_code import NamedCode, locate
from mvrs_sim.study.grid import Cell
from mvrs_sim.study.storage.archive_files import ArchiveRecord, DataFile
from mvrs_sim.study.storage.versions import dependencies, digest, installed_versions, is_installed

log = logging.getLogger("mvrs_sim")

_KEYS_OF_CODE = ("function", "probabilities", "model")


@dataclass(frozen=True)
class Archive:
    """A record for the manifest, and the content of the files, by their paths under archive/."""

    record: ArchiveRecord
    files: dict[str, bytes]


def collect(study: Study, cells: Sequence[Cell], config: Mapping[str, Any]) -> Archive:
    """Make a study's archive. `config` is the study's config as the manifest has it."""
    files, import_folders, libraries = _users_code(study)
    files |= _users_definitions(study)
    config_dirs = {study.config_dir} if study.config_dir else set()
    paths = _ArchivePaths(import_folders | config_dirs)
    contents = {paths.name(path): path.read_bytes() for path in sorted(files)}
    hashes = {name: hashlib.sha256(content).hexdigest() for name, content in contents.items()}
    # Jobs that share one `out` may have run different code, so each set has a folder of its own.
    folder = digest(hashes)[:8] if hashes else ""
    record = ArchiveRecord(
        command=list(study.command),
        folder=folder,
        files=hashes,
        config_dir=paths.name(study.config_dir) if study.config_dir else None,
        import_folders=sorted(map(paths.name, import_folders)),
        code={group: _code_files(study, config, group, paths) for group in DEFINED},
        libraries=sorted(libraries),
        data=_data_files(study, config),
        tables=_table_hashes(cells),
        left_out=_left_out(study),
        cells={cell.key: _place_in_grid(study, cell) for cell in cells},
    )
    return Archive(record, {f"{folder}/{name}": content for name, content in contents.items()})


def announce_gaps(study: Study, record: ArchiveRecord) -> None:
    """Log each definition that cannot be archived, and each table whose file is unknown."""
    for group, reasons in record["left_out"].items():
        for name, reason in reasons.items():
            log.warning("%s %s cannot be archived, as %s", group, name, reason)
    readers = {case.name for case in study.case if case.reads_users_table and not case.file}
    if not record["data"]:
        for name in sorted(readers - record["left_out"]["case"].keys()):
            message = (
                "the archive has a hash of the table of case %s, but knows of no file behind it. "
                "If its function reads one, pass that as the setting `path`"
            )
            log.info(message, name)


def data_hashes(path: Path, is_table: bool) -> dict[str, str]:
    """The SHA-256 of a file, under ".", or of each file in a folder, by its path in the folder.

    Of a table that the package reads, only the files that it reads count.
    """
    from mvrs_sim.io.folders import data_files

    files = data_files(path) if is_table else filter(Path.is_file, [path, *path.rglob("*")])
    hashes = {}
    for file in sorted(files):
        with file.open("rb") as stream:
            sha256 = hashlib.file_digest(stream, "sha256").hexdigest()
        hashes[file.relative_to(path).as_posix()] = sha256
    return hashes


class _ArchivePaths:
    """Names for the archived files that keep their places within the user's folders.

    Folders that do not lie within one another are numbered, and so the names show nothing of where
    the user keeps them.
    """

    def __init__(self, folders: set[Path]) -> None:
        self._outermost = sorted(x for x in folders if folders.isdisjoint(x.parents))

    def name(self, path: Path) -> str:
        """The path that a user's file or folder has inside the archive."""
        (folder,) = (x for x in self._outermost if path.is_relative_to(x))
        name = path.relative_to(folder)
        if len(self._outermost) > 1:
            name = str(self._outermost.index(folder) + 1) / name
        return name.as_posix()


def _named_code(study: Study) -> Iterator[tuple[str, str, NamedCode]]:
    """Give (group, definition's name, code) for each function or class that the study names."""
    for case in study.case:
        yield "case", case.name, case.data
        if isinstance(case.model, NamedCode):
            yield "case", case.name, case.model
    for method in study.sampler:
        if method.code:
            yield "sampler", method.name, method.code
    for metric in study.metric:
        yield "metric", metric.name, metric.function


def _users_code(study: Study) -> tuple[set[Path], set[Path], set[str]]:
    """The user's own Python files, the folders to import them from, and the libraries they use."""
    files: set[Path] = set()
    folders: set[Path] = set()
    libraries: set[str] = set()
    for source in {x.source for *_, x in _named_code(study) if x.source and not x.is_built_in}:
        found = dependencies(source)
        if not source.endswith(".py") and all(map(is_installed, found.folders)):
            libraries.update(installed_versions(source.partition(".")[0]))
            continue
        files |= found.files.keys()
        folders |= found.folders
        libraries |= found.libraries
    return files, folders, libraries


def _users_definitions(study: Study) -> set[Path]:
    """The user's YAML files for the experiment, cases, samplers and metrics that were chosen."""
    if study.config_dir is None:
        return set()
    paths = set()
    if study.experiment:
        paths = experiment_files(study.config_dir / "experiment", study.experiment)
    for group in DEFINED:
        available = definition_files(group, study.config_dir)
        names = list(study.config.get(group) or ())
        if group == "sampler":  # A baseline must be defined, even if the study does not run it.
            names += [method.baseline for method in study.sampler]
        chosen = (available.get(name) for name in names)
        paths |= {path for path in chosen if path and path.parent == study.config_dir / group}
    return paths


def _code_files(
    study: Study, config: Mapping[str, Any], group: str, paths: _ArchivePaths
) -> dict[str, str]:
    """Map each `file.py:name` in a group's definitions to its address inside the archive."""
    sources = {code.source for *_, code in _named_code(study)}
    addresses = {}
    for key, text in _texts(config.get(group)):
        file, _, name = text.rpartition(":")
        if key in _KEYS_OF_CODE and file.endswith(".py"):
            with suppress(InputError):  # A user's function may have its own setting of this name.
                path = locate(file, code_folders(group, study.config_dir))
                if str(path) in sources:
                    addresses[text] = f"{paths.name(path)}:{name}"
    return addresses


def _data_files(study: Study, config: Mapping[str, Any]) -> dict[str, DataFile]:
    """Hash the data that settings name. A key of the result is a path as the user typed it."""
    read_by_package = {case.file for case in study.case}
    data: dict[str, DataFile] = {}
    for key, text in _texts([config.get(group) for group in DEFINED]):
        if key in _KEYS_OF_CODE or text in data:
            continue
        with suppress(OSError, ValueError, RuntimeError):  # Most texts are no path at all.
            path = Path(text).expanduser().absolute()
            is_data = path.exists() if key == "path" else path.suffix and path.is_file()
            if is_data:
                is_table = path in read_by_package
                data[text] = DataFile(
                    path=str(path), is_table=is_table, sha256=data_hashes(path, is_table)
                )
    return data


def _texts(node: object, key: str = "") -> Iterator[tuple[str, str]]:
    """Give (key, string) for every string in nested dicts and lists. The key is the nearest."""
    if isinstance(node, str):
        yield key, node
    elif isinstance(node, list):
        for item in node:
            yield from _texts(item, key)
    elif isinstance(node, dict):
        for own_key, item in node.items():
            yield from _texts(item, own_key)


def _table_hashes(cells: Sequence[Cell]) -> dict[str, list[str]]:
    """By case, the hashes of the fixed tables that a function gave, such as a published table."""
    hashes: dict[str, list[str]] = {}
    tables = {cell.scenario.case: cell.scenario.table for cell in cells}
    for case, table in tables.items():
        if not (case.simulated or case.file):
            hashes.setdefault(case.name, []).append(table.fingerprint)
    return hashes


def _left_out(study: Study) -> dict[str, dict[str, str]]:
    """By group and name, the reason why a definition cannot be archived."""
    reasons: dict[str, dict[str, str]] = {group: {} for group in DEFINED}
    for group, name, code in _named_code(study):
        objects = [key for key, value in code.settings.items() if not _is_plain(value)]
        if not code.source:
            reasons[group][name] = (
                "it was given as a Python object. Name its code as file.py:name, "
                "and any table by its file"
            )
        elif objects:
            reasons[group][name] = (
                f"its setting {objects[0]} is a Python object. Give numbers, text or lists of them"
            )
    return reasons


def _is_plain(value: object) -> bool:
    """Whether a setting can be written to the manifest and read back."""
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if isinstance(value, dict):
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    return isinstance(value, str | int | float | Path | np.generic | None)


def _place_in_grid(study: Study, cell: Cell) -> str:
    """An identifier of a cell that stays the same when versions or paths change."""
    case = cell.scenario.case
    # A list of values for a setting gives several cases or samplers of one name.
    case_number = [x for x in study.case if x.name == case.name].index(case)
    method_number = [x for x in study.sampler if x.name == cell.method.name].index(cell.method)
    return digest(cell.labels, case_number, method_number)
