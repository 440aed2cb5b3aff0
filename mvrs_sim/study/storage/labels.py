"""Telling cells apart where a case or a sampler has several definitions under one name.

That happens when a setting is given a list of values, or when jobs that share a results folder
define a name differently. A setting that varies becomes a column of the tables. Where that is not
enough, the name itself is marked. All this is worked out from the manifest.

A *cell* is one row of the summary, a *job* is one run of one study, and a `group` is "case" or
"sampler".
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

Job = Mapping[str, Any]  # one of the manifest's "jobs"
# What the manifest has for each cell, by the cell's key. That is its "settings", and its "case" and
# its "sampler", each as a pair of a name and a digest of the definition.
Cells = Mapping[str, Mapping[str, Any]]


def cells_of(manifest: Mapping[str, Any]) -> Cells:
    """The manifest's entries for the cells of all jobs, by the cells' keys."""
    return {key: cell for job in manifest["jobs"] for key, cell in job["cells"].items()}


def setting_columns(cells: Cells) -> pd.DataFrame:
    """A row for each cell, with a column for each setting that varies within a case or sampler."""
    settings = [cell.get("settings", {}) for cell in cells.values()]  # Format 1 has none.
    columns = {}
    for name in dict.fromkeys(name for own in settings for name in own):
        values = [own.get(name) for own in settings]
        group = "sampler" if name.startswith("sampler.") else "case"
        owners = [cell[group][0] for cell in cells.values()]
        # It varies if some case or sampler has more than one value.
        if len(set(zip(owners, values, strict=True))) > len(set(owners)):
            columns[name] = _as_column(values)
    return pd.DataFrame(columns, index=range(len(cells))).set_axis(list(cells))


def _as_column(values: Sequence[float | str | None]) -> pd.Series:
    """Numbers, or all as text if any value is."""
    if any(isinstance(x, str) for x in values):
        return pd.Series(["" if x is None else str(x) for x in values])
    return pd.to_numeric(pd.Series(values))


def plain_names(cells: Cells, group: str) -> dict[str, str]:
    """The name of each cell's case or sampler, by the cell's key.

    Definitions with the same name and settings, but other data or code, are numbered: `mine#2`.
    """

    def appearance(cell: Mapping[str, Any]) -> tuple:
        settings = [(key, x) for key, x in cell["settings"].items() if key.startswith(group)]
        return cell[group][0], *sorted(settings)

    look_alikes: dict[tuple, list[str]] = defaultdict(list)  # the digests of their definitions
    for cell in cells.values():
        definitions = look_alikes[appearance(cell)]
        if cell[group][1] not in definitions:
            definitions.append(cell[group][1])

    names = {}
    for key, cell in cells.items():
        name, definition = cell[group]
        definitions = look_alikes[appearance(cell)]
        names[key] = f"{name}#{definitions.index(definition) + 1}" if len(definitions) > 1 else name
    return names


def names_by_job(jobs: Sequence[Job], group: str) -> dict[str, str]:
    """As `plain_names`, but say how jobs define a name differently, as in `mzNormal[mean=1]`."""
    names = plain_names(cells_of({"jobs": jobs}), group)
    for job in jobs:
        for key, cell in job["cells"].items():
            name = cell[group][0]
            own = job["config"][group][name]
            others = [other["config"][group].get(name, own) for other in jobs]
            differing = [x for x in sorted(own) if any(other.get(x) != own[x] for other in others)]
            if differing:
                settings = ",".join(f"{x}={own[x]}" for x in differing)
                names[key] = f"{name}[{settings}]"
    return names
