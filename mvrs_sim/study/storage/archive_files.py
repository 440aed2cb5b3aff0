"""How a results folder holds its archive, from which the study can be run again.

manifest.json               has a record under "archive" for each job
archive/requirements.txt    the versions of the libraries, for pip
archive/<hash>/             copies of the user's own code and definitions

A *job* is one run of one study. Several jobs, such as those of a sweep, can share a folder.
"""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any, TypedDict

from mvrs_sim.shell import command_line

FOLDER = "archive"
# Keys of the command that only say where things are on the machine that ran it.
_LOCAL_KEYS = ("out", "store", "data_dir", "scheduler", "hydra.sweep.dir")


class DataFile(TypedDict):
    """A file or a folder of data, which is not copied."""

    path: str  # where it was when the study ran
    is_table: bool  # whether the package reads it, and not the user's own code
    sha256: dict[str, str]  # of each file, by its path within the folder, or by "." for a file


class ArchiveRecord(TypedDict):
    """What the manifest says of one job's archive. Paths of code are relative to its `folder`."""

    command: list[str]  # the arguments of `python -m mvrs_sim`, or none for `run_study`
    folder: str  # within archive/, or "" if the job has no files
    files: dict[str, str]  # the SHA-256 of each
    config_dir: str | None
    import_folders: list[str]
    code: dict[str, dict[str, str]]  # by group: where each `file.py:name` of the config is now
    libraries: list[str]  # those that the user's code imports, each as "name version"
    data: dict[str, DataFile]  # by the text of the setting that names it
    tables: dict[str, list[str]]  # by case: a hash of each table that its function gave
    left_out: dict[str, dict[str, str]]  # by group and name: why it could not be archived
    cells: dict[str, str]  # by each cell's key: a name that a rerun gives it too


def records(manifest: Mapping[str, Any]) -> list[ArchiveRecord]:
    """The record of each job. Results from before format 3 have none."""
    return [job["archive"] for job in manifest["jobs"] if "archive" in job]


def software_versions(manifest: Mapping[str, Any]) -> dict[str, str]:
    """The versions of Python, this package, its libraries, and those of the user's code."""
    versions = dict(manifest["versions"])
    for record in records(manifest):
        for library in record["libraries"]:
            name, version = library.rsplit(" ", 1)
            versions[name] = version
    return versions


def files_to_write(manifest: Mapping[str, Any], contents: Mapping[str, bytes]) -> dict[str, bytes]:
    """The archive's files, by their paths within the results folder."""
    if not records(manifest):
        return {}
    files = {name: contents[name] for name in _listed(manifest) if name in contents}
    files["requirements.txt"] = _requirements(manifest).encode()
    return {f"{FOLDER}/{name}": content for name, content in files.items()}


def read_files(out: Path, manifest: Mapping[str, Any]) -> dict[str, bytes]:
    """The content of the files that the manifest lists and the archive has, by their names."""
    listed = _listed(manifest)
    if not listed:
        return {}
    found = {x.relative_to(out / FOLDER).as_posix(): x for x in (out / FOLDER).rglob("*")}
    return {name: path.read_bytes() for name, path in found.items() if name in listed}


def outdated_files(out: Path, new_manifest: Mapping[str, Any]) -> list[Path]:
    """The files that were archived in `out` for earlier results, and that no one has edited."""
    try:
        old_manifest = json.loads((out / "manifest.json").read_bytes())
        unedited = read_files(out, old_manifest).keys() - changed_files(out, old_manifest)
    except (OSError, ValueError, KeyError, TypeError):
        return []
    return [out / FOLDER / name for name in unedited - _listed(new_manifest).keys()]


def changed_files(out: Path, manifest: Mapping[str, Any]) -> list[str]:
    """The names of the listed files that are missing, or are not as they were archived."""
    found = {name: hashlib.sha256(x).hexdigest() for name, x in read_files(out, manifest).items()}
    return [name for name, sha256 in _listed(manifest).items() if found.get(name) != sha256]


def remove(paths: list[Path]) -> None:
    """Delete archived files, and the folders that this leaves empty."""
    for path in paths:
        with suppress(OSError):  # `rmdir` stops at the first folder that holds something else.
            path.unlink()
            for folder in path.parents:
                folder.rmdir()


def public_command(record: ArchiveRecord) -> str:
    """A job's command for a published page, without the folders and hosts of its machine."""
    arguments = []
    for argument in record["command"]:
        key, equals, value = argument.partition("=")
        if key.lstrip("+") in _LOCAL_KEYS:
            continue
        if equals:
            arguments.append(f"{key}={_without_folders(value)}")
        else:
            arguments.append(_without_folders(argument))
    return command_line(["python", "-m", "mvrs_sim", *arguments])


def _without_folders(text: str) -> str:
    """The last part of an absolute path of any system. Other text is unchanged."""
    for path in (PureWindowsPath(text), PurePosixPath(text)):
        if path.is_absolute():
            return path.name
    return text


def _listed(manifest: Mapping[str, Any]) -> dict[str, str]:
    """The SHA-256 of every job's files, by their paths under archive/."""
    return {
        f"{record['folder']}/{name}": sha256
        for record in records(manifest)
        for name, sha256 in record["files"].items()
    }


def _requirements(manifest: Mapping[str, Any]) -> str:
    """The text of requirements.txt, which pins each library to the study's version."""
    versions = software_versions(manifest)
    python = versions.pop("python")
    package = versions.pop("mvrs_sim")
    commit = manifest["git_commit"] or "unknown"
    lines = [f"# Made with Python {python} and mvrs_sim {package} (commit {commit})."]
    lines += [f"{name}=={version}" for name, version in versions.items()]
    return "\n".join(lines) + "\n"
