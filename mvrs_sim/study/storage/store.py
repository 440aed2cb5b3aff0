"""The store, which keeps finished replications on disk so that none is computed twice.

    format.json                       the version of this layout
    <scenario key>/<checksum>.npz     a block: some replications of some cells, or of their metrics
    timings/<key>/<checksum>.npz      the seconds measured for a set of cells
    tables/<key>.json                 what planning found of a case's table

A file appears whole or not at all, and never changes, so processes share a store without locks.

A *cell* is one method at one value of every setting, and a *scenario* is the table and pilot that
some cells share. A *key* is a hash of settings, code and data.
"""

import io
import json
import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.io.disk import write_atomically
from mvrs_sim.study.storage.outcomes import ROW_FIELDS, TEXT_FIELDS, Outcomes
from mvrs_sim.study.storage.versions import digest_bytes

FORMAT = 3  # of the store, and of the tables and manifest in `out`
log = logging.getLogger("mvrs_sim")


class Store:
    """The outcomes of cells and of metrics, by key. With no folder they are kept only in memory."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._parts: dict[str, list[Outcomes]] = defaultdict(list)
        self._scenarios_read: set[str] = set()
        if folder is not None:
            _check_format(folder / "format.json")

    def add(self, scenario: str, block: Mapping[str, Outcomes]) -> None:
        """Save the outcomes, by key, that a worker computed for the same replications."""
        # Metrics have no coefficients, so their arrays cannot be stacked with those of estimates.
        estimates = {key: outcomes for key, outcomes in block.items() if len(outcomes.terms)}
        metrics = {key: outcomes for key, outcomes in block.items() if key not in estimates}
        for group in (estimates, metrics):
            if group:
                self._write(scenario, _packed(group))
            for key, outcomes in group.items():
                self._parts[key].append(outcomes)

    def missing(self, scenario: str, key: str, R: int) -> np.ndarray:
        """Which of the first R replications are not stored."""
        stored = [part.replication for part in self._parts_of(scenario, key)]
        return np.setdiff1d(np.arange(R), np.concatenate(stored)) if stored else np.arange(R)

    def outcomes(self, scenario: str, key: str, R: int) -> Outcomes:
        """Those of the first R replications that are stored, in order. There must be some."""
        stored = Outcomes.concatenate(self._parts_of(scenario, key))
        # Two processes may both have stored a replication.
        numbers, rows = np.unique(stored.replication, return_index=True)
        return stored.take(rows[numbers < R])

    def seconds(self, key: str) -> np.ndarray | None:
        """The times that `add_seconds` saved under this key, if any."""
        return next((arrays["seconds"] for arrays in self._files(f"timings/{key}")), None)

    def add_seconds(self, key: str, seconds: np.ndarray) -> None:
        """Save the times that were measured for a set of cells."""
        self._write(f"timings/{key}", {"seconds": seconds})

    def _parts_of(self, scenario: str, key: str) -> list[Outcomes]:
        """What each block holds under this key. A scenario's files are read on first use."""
        if scenario not in self._scenarios_read:
            self._scenarios_read.add(scenario)
            for arrays in self._files(scenario):
                for stored_key, outcomes in _unpacked(arrays):
                    self._parts[stored_key].append(outcomes)
        return self._parts[key]

    def _write(self, place: str, arrays: Mapping[str, Any]) -> None:
        """Write arrays to a subfolder, as a file that is named by its checksum."""
        if self.folder is not None:
            buffer = io.BytesIO()
            np.savez_compressed(buffer, **arrays)
            content = buffer.getvalue()
            write_atomically(self.folder / place / f"{digest_bytes(content)}.npz", content)

    def _files(self, place: str) -> Iterator[dict[str, np.ndarray]]:
        """The arrays of each file in a subfolder. One that fails its checksum is deleted."""
        if self.folder is None:
            return
        for path in sorted((self.folder / place).glob("*.npz")):
            try:
                content = path.read_bytes()
            except FileNotFoundError:  # Another process found it damaged.
                continue
            if digest_bytes(content) == path.stem:
                yield dict(np.load(io.BytesIO(content)))
            else:
                log.warning("%s is damaged; its replications will be computed again", path)
                path.unlink(missing_ok=True)


def _packed(block: Mapping[str, Outcomes]) -> dict[str, np.ndarray]:
    """The arrays of a block's file, each with a first axis that runs over the keys in "cell"."""
    parts = block.values()
    arrays = {"cell": np.array(list(block)), "terms": np.stack([part.terms for part in parts])}
    for name in ROW_FIELDS:
        stacked = np.stack([getattr(part, name) for part in parts])
        arrays[name] = stacked.astype(str) if name in TEXT_FIELDS else stacked
    # Few methods fill these fields, so they take no space unless one does.
    if np.isnan(arrays["interval"]).all():
        del arrays["interval"]
    if (arrays["named"] == "").all():
        del arrays["named"]
    names = sorted({name for part in parts for name in part.measures})
    arrays["measure"] = np.array(names, str)
    arrays["measures"] = np.array([[part.measure(name) for name in names] for part in parts])
    return arrays


def _unpacked(arrays: Mapping[str, np.ndarray]) -> Iterator[tuple[str, Outcomes]]:
    """Each key of a block's file, with its outcomes. A field that the file lacks stays blank."""
    names = [str(name) for name in arrays.get("measure", [])]
    for i, key in enumerate(arrays["cell"]):
        blank = Outcomes.blank(arrays["replication"][i], arrays["terms"][i])
        fields = {name: arrays[name][i] for name in ROW_FIELDS if name in arrays}
        measures = {name: arrays["measures"][i, j] for j, name in enumerate(names)}
        yield key, replace(blank, **fields, measures=measures)


def _check_format(path: Path) -> None:
    """Refuse a store that a later release wrote, and mark a new store with today's format."""
    try:
        found = int(json.loads(path.read_bytes())["format"])
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        if not isinstance(error, FileNotFoundError):
            log.warning("%s is damaged, and is written again", path)
        write_atomically(path, json.dumps({"format": FORMAT}).encode())
        return
    refuse_newer(found, f"the store {path.parent}")


def refuse_newer(found: int, owner: str) -> None:
    """Refuse a format that only a later release can read. `owner` names what has it."""
    if found > FORMAT:
        raise InputError(
            f"{owner} has format {found}, newer than format {FORMAT} of this "
            "mvrs_sim: upgrade mvrs_sim, or choose another out or store"
        )
