"""Running the study in a results folder afresh, and comparing the estimates with those stored.

Each job's config is taken from the manifest, and pointed at a temporary copy of the archived code
and at data files that have the archived hashes. The folder itself is only read.

The *manifest* is the folder's manifest.json. It lists *jobs*, each of which is one run of one
study; a sweep has several. A job's archive *record* says where its code and data are.
"""

import logging
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mvrs_sim.errors import InputError, MvrsError
from mvrs_sim.study.agreement import Comparison
from mvrs_sim.study.archive import data_hashes
from mvrs_sim.study.config.definitions import DEFINED
from mvrs_sim.study.config.settings import parse_study
from mvrs_sim.study.runner import run_studies
from mvrs_sim.study.storage import archive_files
from mvrs_sim.study.storage.archive_files import ArchiveRecord, DataFile
from mvrs_sim.study.storage.labels import Job
from mvrs_sim.study.storage.manifest import installed_version
from mvrs_sim.study.storage.results import Results, load_results

log = logging.getLogger("mvrs_sim")


@dataclass(frozen=True)
class Options:
    """How to run a study again."""

    replications: int | None = None  # how many of the first to run, or None for all
    n_jobs: int | None = None  # the number of workers, or None for all cores
    data_dir: Path | None = None  # a folder in which to seek data first
    timed: bool = False  # whether a timed study is timed again


def rerun(folder: Path, options: Options) -> Comparison:
    """Run every job of a results folder again. What may get in the way is logged beforehand."""
    stored = load_results(folder)
    jobs = stored.manifest["jobs"]
    if not all("archive" in job for job in jobs):
        raise InputError(f"{folder} has no archive, as an earlier release wrote it")
    _log_obstacles(folder, stored)
    data = [_found_data(job["archive"], folder, options.data_dir) for job in jobs]
    comparison = Comparison(stored)
    for job, paths in zip(jobs, data, strict=True):
        rows = stored.replications[stored.replications["cell"].isin(job["cells"])]
        R = min(job["config"]["R"], int(rows["replication"].max()) + 1)  # It may have been stopped.
        R = min(R, options.replications or R)
        comparison.add_job(job, R, _run_job(job, folder, paths, R, options))
    comparison.check_tables()
    return comparison


def _log_obstacles(folder: Path, stored: Results) -> None:
    """Name what was not archived, what has been edited since, and the versions that differ."""
    notes = []
    for record in archive_files.records(stored.manifest):
        for group, names in record["left_out"].items():
            notes += [f"{group} {name} could not be archived, so it is left out" for name in names]
    for name in archive_files.changed_files(folder, stored.manifest):
        notes.append(f"{folder / archive_files.FOLDER / name} is missing, or has been edited")
    for name, version in archive_files.software_versions(stored.manifest).items():
        here = installed_version(name)
        if here != version:
            notes.append(f"the study ran with {name} {version}, and here it is {here or 'missing'}")
    for note in dict.fromkeys(notes):
        log.warning("note: %s", note)


def _found_data(record: ArchiveRecord, folder: Path, data_dir: Path | None) -> dict[str, str]:
    """Map each data path, as the user typed it in the config, to where that data is now."""
    return {text: str(_find(text, data, folder, data_dir)) for text, data in record["data"].items()}


def _find(text: str, data: DataFile, folder: Path, data_dir: Path | None) -> Path:
    """Find data with the archived hashes: in `data_dir`, near the results, or at its old path."""
    as_given = text.replace("\\", "/")  # The study may have run on Windows.
    name = Path(as_given).name
    bases = [folder.absolute(), *folder.resolve().parents, Path.cwd()]
    if data_dir:
        bases.insert(0, data_dir.absolute())
    places = [base / relative for base in bases for relative in (name, as_given)]
    faults = []
    for place in dict.fromkeys([*places, Path(data["path"])]):
        if place.exists():
            fault = _data_fault(place, data)
            if not fault:
                return place
            faults.append(fault)
    if faults:
        raise MvrsError(faults[0])
    raise MvrsError(
        f"the data file {name} is missing. It was {data['path']}. "
        "Put it in the results folder, or give its folder as --data-dir"
    )


def _data_fault(place: Path, data: DataFile) -> str:
    """Describe the first file here that is missing, changed or new. "" means that none is."""
    try:
        found = data_hashes(place, data["is_table"])
    except InputError as error:  # It is no table, though it has the name of one.
        return str(error)
    for name, sha256 in data["sha256"].items():
        if name not in found:
            return f"the data file {place / name} is missing"
        if found[name] != sha256:
            return f"the data file {place / name} has changed: its SHA-256 was {sha256}"
    for name in sorted(found.keys() - data["sha256"].keys()):
        return f"the data has changed: {place / name} was not part of it"
    return ""


def _run_job(
    job: Job, folder: Path, data: Mapping[str, str], R: int, options: Options
) -> Results | None:
    """Run R replications of a job afresh. Gives None if no case or no sampler was archived."""
    record: ArchiveRecord = job["archive"]
    config = _without(job["config"], record["left_out"])
    if not (config["case"] and config["sampler"]):
        return None
    config |= {"R": R, "n_jobs": options.n_jobs, "data_dir": _data_dir(config, options)}
    config |= {"out": None, "store": None, "scheduler": None, "progress": None, "compute": True}
    if not options.timed:
        config["timing"] = 0
    with _importable_copy(folder, record) as copy:
        for group in DEFINED:
            code = {old: str(copy / new) for old, new in record["code"][group].items()}
            config[group] = _replaced(config[group], {**data, **code})
        config_dir = None if record["config_dir"] is None else copy / record["config_dir"]
        (fresh,) = run_studies([parse_study(config, config_dir)])
    return fresh


def _data_dir(config: Mapping[str, Any], options: Options) -> Path | None:
    """The folder of published data: --data-dir, or else the study's folder if it exists here."""
    old = config.get("data_dir")
    if options.data_dir is None and old and Path(old).expanduser().is_dir():
        return Path(old)
    return options.data_dir


def _without(config: Mapping[str, Any], left_out: Mapping[str, Mapping]) -> dict[str, Any]:
    """The config without the definitions that could not be archived."""
    # A baseline that is left out would be an unknown name. The study's `baseline` was copied into
    # each sampler's entry when it first ran, so only those entries need be kept or cleared.
    kept: dict[str, Any] = dict(config, baseline=None)
    for group in DEFINED:
        entries = config.get(group) or {}
        kept[group] = {name: x for name, x in entries.items() if name not in left_out[group]}
    for name, entry in kept["sampler"].items():
        if entry.get("baseline") in left_out["sampler"]:
            kept["sampler"][name] = entry | {"baseline": None}
    return kept


def _replaced(node: Any, replacements: Mapping[str, str]) -> Any:
    """Nested dicts and lists, with each string that has a replacement replaced."""
    if isinstance(node, dict):
        return {key: _replaced(item, replacements) for key, item in node.items()}
    if isinstance(node, list):
        return [_replaced(item, replacements) for item in node]
    return replacements.get(node, node)


@contextmanager
def _importable_copy(folder: Path, record: ArchiveRecord) -> Iterator[Path]:
    """A temporary copy of a job's code, which Python imports before any other of the same name.

    It is a copy because Python and Numba write their caches beside the code that they run.
    """
    search_path = list(sys.path)
    with TemporaryDirectory(ignore_cleanup_errors=True) as temporary:
        copy = Path(temporary).resolve()
        if record["folder"]:
            source = folder / archive_files.FOLDER / record["folder"]
            for file in filter(Path.is_file, source.rglob("*")):
                target = copy / file.relative_to(source)
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, target)  # without the permissions of a read-only folder
        sys.path[:0] = [str(copy / name) for name in record["import_folders"]]
        try:
            yield copy
        finally:
            sys.path[:] = search_path
            _forget_modules(copy)


def _forget_modules(folder: Path) -> None:
    """Drop the modules loaded from a folder, as the next job's may have the same names."""
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str) and Path(file).is_relative_to(folder):
            del sys.modules[name]
