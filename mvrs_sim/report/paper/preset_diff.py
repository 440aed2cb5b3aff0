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
_KEYS = ("case", "sampler", "n", "k", "refine", "outliers", "N", "n0", "R", "seed", "target")


@cache
def preset_study(preset: str) -> Study:
    return configure(experiment=preset)


def differences(preset: str, results: Results) -> str:
    """A sentence that lists the settings that are not the preset's, or "" if there are none."""
    usual = _values([preset_study(preset).config])
    run = _values(job["config"] for job in results.manifest["jobs"])
    changed = [f"{key}={','.join(x)}" for key, x in run.items() if set(x) != set(usual[key])]
    changed += [f"{key}={value}" for key, value in changed_definitions(results, preset).items()]
    return f"Differs from the preset {preset}: {'; '.join(changed)}." if changed else ""


def changed_definitions(results: Results, preset: str | None = None) -> dict[str, Any]:
    """The settings in which the run's cases and samplers differ from the built-in ones.

    A preset's own changes to them are not counted.
    """
    config = preset_study(preset).config if preset else {}
    return {
        f"{group}.{name}.{key}": own[key]
        for job in results.manifest["jobs"]
        for group in ("case", "sampler")
        for name, own in job["config"][group].items()
        if (usual := config.get(group, {}).get(name) or definitions(group).get(name))
        for key in own
        if own[key] != usual.get(key)
    }


def _values(configs: Iterable[Mapping[str, Any]]) -> dict[str, dict[str, None]]:
    """The distinct values of each key over all jobs, written so that 2e4 and 20000 are one."""
    values: dict[str, dict[str, None]] = defaultdict(dict)
    for config in configs:
        for key in (*_KEYS, "total", "precision", "timing"):
            given = config.get(key)
            for x in given if isinstance(given, Mapping) else as_list(key, given):
                values[key][f"{x:.15g}" if isinstance(x, float) else str(x)] = None
    return values
