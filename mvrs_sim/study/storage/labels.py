"""Telling cells apart where a case or a sampler has several definitions under one name."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

Job = Mapping[str, Any]
Cells = Mapping[str, Mapping[str, Any]]  # A manifest's account of each cell, by its key.


def cells_of(manifest: Mapping[str, Any]) -> Cells:
    return {key: cell for job in manifest["jobs"] for key, cell in job["cells"].items()}


def setting_columns(cells: Cells) -> pd.DataFrame:
    """For each cell, the settings that vary within some case or sampler, as numbers or as text."""
    settings = {key: cell.get("settings", {}) for key, cell in cells.items()}
    columns = {}
    for name in dict.fromkeys(name for own in settings.values() for name in own):
        group, values = "sampler" if name.startswith("sampler.") else "case", defaultdict(set)
        for key, cell in cells.items():
            values[cell[group][0]].add(settings[key].get(name))
        if any(len(found) > 1 for found in values.values()):
            column = [own.get(name) for own in settings.values()]
            if any(isinstance(x, str) for x in column):
                columns[name] = pd.Series(["" if x is None else str(x) for x in column])
            else:
                columns[name] = pd.to_numeric(pd.Series(column))
    return pd.DataFrame(columns, index=range(len(cells))).set_axis(list(cells))


def plain_names(cells: Cells, group: str) -> dict[str, str]:
    """Name each cell's case or sampler, with a number if no setting tells its definitions apart.

    That is so where only the data or the code behind the name differs.
    """
    known: dict[tuple, list[str]] = defaultdict(list)
    places = {}
    for key, cell in cells.items():
        name, definition = cell[group]
        own = sorted(x for x in cell["settings"].items() if x[0].startswith(group))
        alike = known[name, *own]
        alike += [] if definition in alike else [definition]
        places[key] = name, alike, alike.index(definition) + 1
    return {
        key: f"{name}#{number}" if len(alike) > 1 else name
        for key, (name, alike, number) in places.items()
    }


def names_by_job(jobs: Sequence[Job], group: str) -> dict[str, str]:
    """As `plain_names`, but say how jobs define a name differently, as in `mzNormal[mean=1]`."""
    names = plain_names(cells_of({"jobs": jobs}), group)
    for job in jobs:
        for key, cell in job["cells"].items():
            name = cell[group][0]
            own = job["config"][group][name]
            others = [x["config"][group].get(name, own) for x in jobs]
            differing = {k for x in others for k in own | x if x.get(k) != own.get(k)}
            if settings := [f"{k}={own[k]}" for k in sorted(differing) if k in own]:
                names[key] = f"{name}[{','.join(settings)}]"
    return names
