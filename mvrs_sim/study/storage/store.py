"""Finished replications on disk.

    format.json                       the version of this layout
    <scenario key>/<checksum>.npz     a block: some replications of some cells
    timings/<key>/<checksum>.npz      the seconds measured for a set of cells
    tables/<key>.json                 what planning found in a case's file

A file appears whole or not at all, and never changes, so processes share a store without locks.
"""

import io
import json
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.io.disk import write_atomically
from mvrs_sim.study.storage.versions import digest_bytes

FORMAT = 2  # of the store, and of the tables and manifest in `out`
PILOT_FAILED = "pilot failed"  # a measure, under a name that no metric can have
log = logging.getLogger("mvrs_sim")


@dataclass(frozen=True)
class Outcomes:
    """Replications of one cell. All fields but `terms` have a row for each; failures hold NaN.

    `measures` has what else was measured, by name: rows, passes, the control variate, metrics.
    """

    terms: np.ndarray
    replication: np.ndarray
    reference: np.ndarray
    theta: np.ndarray
    se: np.ndarray
    failure: np.ndarray
    seconds: np.ndarray
    warning: np.ndarray
    measures: dict[str, np.ndarray]

    @classmethod
    def blank(cls, numbers: Sequence[int], terms: Sequence[str]) -> "Outcomes":
        shape = len(numbers), len(terms)
        return cls(
            terms=np.array(terms),
            replication=np.array(numbers),
            reference=np.full(shape, np.nan),
            theta=np.full(shape, np.nan),
            se=np.full(shape, np.nan),
            failure=np.full(len(numbers), "", object),
            seconds=np.zeros(len(numbers)),
            warning=np.full(len(numbers), "", object),
            measures={},
        )

    def measure(self, name: str) -> np.ndarray:
        """NaN where it was not measured."""
        return self.measures.get(name, np.full(len(self.replication), np.nan))


_FIELDS = [field.name for field in fields(Outcomes) if field.name != "measures"]


class Store:
    """Outcomes by cell. With no folder, they are kept in memory alone."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._parts: dict[str, list[Outcomes]] = defaultdict(list)
        self._read: set[str] = set()
        if folder is not None:
            _check_format(folder / "format.json")

    def add(self, scenario: str, block: Mapping[str, Outcomes]) -> None:
        arrays = {name: np.stack([vars(x)[name] for x in block.values()]) for name in _FIELDS}
        arrays |= {name: arrays[name].astype(str) for name in ("failure", "warning")}
        names = _measured(block.values())
        arrays["measure"] = np.array(names, str)
        arrays["measures"] = np.array([[x.measure(name) for name in names] for x in block.values()])
        self._write(scenario, {"cell": np.array(list(block)), **arrays})
        for cell, outcomes in block.items():
            self._parts[cell].append(outcomes)

    def missing(self, scenario: str, cell: str, R: int) -> np.ndarray:
        """Which of the first R replications are not stored."""
        stored = [part.replication for part in self._of(scenario, cell)]
        return np.setdiff1d(np.arange(R), np.concatenate(stored)) if stored else np.arange(R)

    def outcomes(self, scenario: str, cell: str, R: int) -> Outcomes:
        """Those of the first R replications that are stored, in order. There must be some."""
        parts = self._of(scenario, cell)
        numbers = np.concatenate([x.replication for x in parts])
        # Two processes may both have stored a replication.
        numbers, rows = np.unique(numbers, return_index=True)
        rows = rows[numbers < R]
        joined = {name: np.concatenate([vars(x)[name] for x in parts]) for name in _FIELDS[1:]}
        measures = {
            name: np.concatenate([x.measure(name) for x in parts])[rows]
            for name in _measured(parts)
        }
        kept = {name: values[rows] for name, values in joined.items()}
        return Outcomes(parts[0].terms, **kept, measures=measures)

    def seconds(self, key: str) -> np.ndarray | None:
        return next((arrays["seconds"] for arrays in self._files(f"timings/{key}")), None)

    def add_seconds(self, key: str, seconds: np.ndarray) -> None:
        self._write(f"timings/{key}", {"seconds": seconds})

    def _of(self, scenario: str, cell: str) -> list[Outcomes]:
        if scenario not in self._read:
            self._read.add(scenario)
            for arrays in self._files(scenario):
                for cell_key, outcomes in _cells_of(arrays):
                    self._parts[cell_key].append(outcomes)
        return self._parts[cell]

    def _write(self, place: str, arrays: Mapping[str, Any]) -> None:
        if self.folder is not None:
            buffer = io.BytesIO()
            np.savez_compressed(buffer, **arrays)
            content = buffer.getvalue()
            write_atomically(self.folder / place / f"{digest_bytes(content)}.npz", content)

    def _files(self, place: str) -> Iterator[dict[str, np.ndarray]]:
        for path in sorted((self.folder / place).glob("*.npz")) if self.folder else []:
            try:
                content = path.read_bytes()
            except FileNotFoundError:  # Another process found it damaged.
                continue
            if digest_bytes(content) == path.stem:
                yield dict(np.load(io.BytesIO(content)))
            else:
                log.warning("%s is damaged; its replications will be computed again", path)
                path.unlink(missing_ok=True)


def _measured(parts: Iterable[Outcomes]) -> list[str]:
    return sorted({name for x in parts for name in x.measures})


def _cells_of(block: dict[str, np.ndarray]) -> Iterator[tuple[str, Outcomes]]:
    """Format 1 has neither warnings nor measures."""
    block.setdefault("warning", np.full(block["failure"].shape, ""))
    names = [str(name) for name in block.get("measure", [])]
    for i, key in enumerate(block["cell"]):
        measures = {name: block["measures"][i, j] for j, name in enumerate(names)}
        yield key, Outcomes(**{name: block[name][i] for name in _FIELDS}, measures=measures)


def _check_format(path: Path) -> None:
    try:
        found = int(json.loads(path.read_bytes())["format"])
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        if not isinstance(error, FileNotFoundError):
            log.warning("%s is damaged, and is written again", path)
        write_atomically(path, json.dumps({"format": FORMAT}).encode())
        return
    refuse_newer(found, f"the store {path.parent}")


def refuse_newer(found: int, owner: str) -> None:
    if found > FORMAT:
        raise InputError(
            f"{owner} has format {found}, newer than format {FORMAT} of this "
            "mvrs_sim: upgrade mvrs_sim, or choose another out or store"
        )
