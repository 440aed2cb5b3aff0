"""Whether a run's settings are those of its preset, so that it cannot pass for the paper's."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

from mvrs_sim.catalogue import definitions
from mvrs_sim.study.config.compose import configure
from mvrs_sim.study.config.settings import Study, as_list
from mvrs_sim.study.storage.results import Results

# The keys that decide the numbers. The others say only where and how a study runs.
_KEYS = (
    "case",
    "sampler",
    "n",
    "k",
    "refine",
    "outliers",
    "N",
    "n0",
    "R",
    "seed",
    "target",
    "total",
    "precision",
    "timing",
)


@cache
def preset_study(preset: str) -> Study:
    """The study that a preset defines."""
    return configure(experiment=preset)


def differences(preset: str, results: Results) -> str:
    """A sentence that lists the settings that are not the preset's, or "" if there are none."""
    usual = _distinct_values([preset_study(preset).config])
    run = _distinct_values(job["config"] for job in results.manifest["jobs"])
    changes = []
    for key, values in run.items():
        if set(values) != set(usual[key]):
            changes.append(f"{key}={','.join(values)}")
    changes += [f"{key}={value}" for key, value in changed_definitions(results, preset).items()]
    return f"Differs from the preset {preset}: {'; '.join(changes)}." if changes else ""


def changed_definitions(results: Results, preset: str | None = None) -> dict[str, Any]:
    """The settings in which the run's cases and samplers differ from the built-in ones.

    A preset's own changes to them are not counted.
    """
    preset_config = preset_study(preset).config if preset else {}
    changed = {}
    for job in results.manifest["jobs"]:
        for group in ("case", "sampler"):
            usual = {**definitions(group), **preset_config.get(group, {})}
            for name, definition in job["config"][group].items():
                if name not in usual:  # a user's own
                    continue
                for key, value in definition.items():
                    if value != usual[name].get(key):
                        changed[f"{group}.{name}.{key}"] = value
    return changed


def _distinct_values(configs: Iterable[Mapping[str, Any]]) -> dict[str, list[str]]:
    """The distinct values of each key over all jobs, written so that 2e4 and 20000 are one.

    The values of `case` and `sampler` are the names in them.
    """
    texts: dict[str, list[str]] = defaultdict(list)
    for config in configs:
        for key in _KEYS:
            given = config.get(key)
            values = list(given) if isinstance(given, Mapping) else as_list(key, given)
            texts[key] += [f"{x:.15g}" if isinstance(x, float) else str(x) for x in values]
    return {key: list(dict.fromkeys(found)) for key, found in texts.items()}
