"""What a report says of how its results were made: the settings, the software and the machine.

A *job* is one run of a command into a results folder, whose manifest records the job's config.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from mvrs_sim.study.storage.results import Results

# A report may be published, so it names no folder or host of the machine that made it.
_LOCAL_KEYS = ("out", "store", "data_dir", "scheduler")


def published_config(job: Mapping[str, Any]) -> dict[str, Any]:
    """A job's config without the keys that name folders or hosts."""
    return {key: value for key, value in job["config"].items() if key not in _LOCAL_KEYS}


def provenance(results: Results) -> dict[str, Any]:
    """The manifest of some results, with only the config and finishing time of their last job."""
    environment = dict(results.manifest)
    job = environment.pop("jobs")[-1]
    return {"config": published_config(job), "finished": job["finished"], **environment}


def command_facts(results: Results) -> dict[str, str]:
    """How a study was started and how to run it again, as far as is known, by their headings."""
    facts = {}
    if results.commands:
        facts["Command"] = "\n".join(results.commands)
    if results.has_archive:
        facts["To run it again"] = "python -m mvrs_sim.cli.rerun FOLDER"
    return facts


def environment_facts(runs: Sequence[Results]) -> dict[str, str]:
    """The lines at the foot of a page, by their headings. Each lists what any of the runs used."""
    facts: dict[str, list[str]] = {
        heading: [] for heading in ("Finished", "Commit", "Processor", "BLAS", "Versions")
    }
    for run in map(provenance, runs):
        facts["Finished"].append(run["finished"][: len("YYYY-MM-DD")])
        facts["Commit"].append(run["git_commit"] or "unknown")
        facts["Processor"].append(f"{run['cpu']}, {run['cores']} cores")
        facts["BLAS"] += run["blas"]
        facts["Versions"] += [f"{name} {version}" for name, version in run["versions"].items()]
    return {heading: "; ".join(dict.fromkeys(values)) for heading, values in facts.items()}
