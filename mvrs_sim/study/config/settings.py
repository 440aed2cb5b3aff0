"""A study's settings, checked as far as they can be without data or numerical code.

`parse_study` turns a composed config, which is plain dicts and lists, into a `Study`.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import yaml
from platformdirs import user_cache_path

from mvrs_sim.catalogue import CONF, without_look
from mvrs_sim.errors import InputError, unknown_name, whole_number
from mvrs_sim.study.config import entries
from mvrs_sim.study.config.cases import Case
from mvrs_sim.study.config.definitions import options
from mvrs_sim.study.config.methods import Method, Metric
from mvrs_sim.study.config.values import (
    as_list,
    counts,
    optional_count,
    optional_counts,
    optional_path,
    optional_relative_error,
    shares,
)

TARGETS = ("full", "population")
UNSUITED = ("refuse", "skip")


@dataclass(frozen=True)
class Study:
    """What to run, and where. docs/studies.md describes each key."""

    case: tuple[Case, ...]
    sampler: tuple[Method, ...]
    metric: tuple[Metric, ...]
    n: tuple[int, ...]
    k: tuple[int, ...] | None
    refine: tuple[int, ...]
    outliers: tuple[float, ...]
    N: tuple[int, ...] | None
    n0: tuple[int, ...]
    total: tuple[int, ...] | None
    R: int
    seed: int
    target: str
    precision: float | None
    timing: int
    replay: int | None
    compute: bool
    skip_unsuited: bool
    out: Path | None
    store: Path | None
    n_jobs: int | None
    scheduler: str | None
    progress: bool | None
    config: Mapping[str, Any]  # what all this was parsed from, for the manifest
    config_dir: Path | None = None  # the folder of the user's own definitions
    experiment: str | None = None  # the name of the one that the config began from
    command: tuple[str, ...] = ()  # the arguments of `python -m mvrs_sim`, if that started it

    def sizes(self, n0: int) -> tuple[int, ...]:
        """The values of n that go with a pilot of n0 rows."""
        return tuple(total - n0 for total in self.total) if self.total else self.n

    @property
    def columns(self) -> list[str]:
        """The names of all settings that could vary, and so could be on a figure's axis."""
        names = ["n", "k", "refine", "outliers", "N", "n0", "target", "seed"]
        names += [name for case in self.case for name in case.settings]
        names += [name for method in self.sampler for name in method.settings]
        return list(dict.fromkeys(names))


_NOT_KEYS = ("config", "config_dir", "experiment", "command", "skip_unsuited")
KEYS = (
    *(field.name for field in fields(Study) if field.name not in _NOT_KEYS),
    *("baseline", "unsuited", "data_dir", "report"),
)


def parse_study(config: Mapping[str, Any], config_dir: Path | None = None) -> Study:
    """Check a composed config. Users' code is sought in `config_dir`, then the working folder."""
    values: dict[str, Any] = dict.fromkeys(KEYS) | dict(config)
    _check_keys_and_choices(values)
    data_dir = _data_dir(values["data_dir"])
    out = optional_path("out", values["out"])
    store = optional_path("store", values["store"])
    if out and not store:
        store = out / "store"

    cases = entries.definitions_in("case", values["case"])
    cases = {name: entries.with_frame_reader(entry) for name, entry in cases.items()}
    samplers = entries.definitions_in("sampler", values["sampler"])
    metrics = entries.definitions_in("metric", values["metric"]) if values["metric"] else {}
    if values["baseline"] is not None and values["replay"] is None:
        samplers = entries.with_baseline(values["baseline"], samplers, config_dir)
    samplers = {name: without_look(entry) for name, entry in samplers.items()}
    resolved = {**config, "case": cases, "sampler": samplers}

    total = optional_counts("total", values["total"])
    if total:
        if as_list("n", values["n"]) not in ([None], _default("n")):
            raise InputError("total sets n to total − n0, so give no n, or n=null")
        resolved["n"] = None

    study = Study(
        case=entries.make_cases(cases, data_dir, config_dir),
        sampler=entries.make_methods(samplers, config_dir),
        metric=entries.make_metrics(metrics, config_dir),
        n=() if total else counts("n", values["n"]),
        k=optional_counts("k", values["k"]),
        refine=counts("refine", values["refine"], minimum=0),
        outliers=shares("outliers", values["outliers"]),
        N=optional_counts("N", values["N"]),
        n0=counts("n0", values["n0"]),
        total=total,
        R=whole_number("R", values["R"]),
        seed=whole_number("seed", values["seed"], minimum=0),
        target=values["target"],
        precision=optional_relative_error("precision", values["precision"]),
        timing=whole_number("timing", values["timing"], minimum=0),
        replay=optional_count("replay", values["replay"], minimum=0),
        compute=values["compute"] is not False,
        skip_unsuited=values["unsuited"] == "skip",
        out=out,
        store=store,
        n_jobs=None if values["n_jobs"] == -1 else optional_count("n_jobs", values["n_jobs"]),
        scheduler=None if values["scheduler"] is None else str(values["scheduler"]),
        progress=values["progress"],
        config=resolved,
        config_dir=config_dir,
    )
    if total and min(total) <= max(study.n0):
        raise InputError(f"total = {min(total)} leaves no rows after n0 = {max(study.n0)}")
    _check_strata(study)
    _check_baselines(study)
    if study.seed >= 2**63:  # It is a column of the results.
        raise InputError(f"seed must be below 2**63, not {study.seed}")
    return study


def _check_keys_and_choices(values: Mapping[str, Any]) -> None:
    """Refuse an unknown key, and a wrong value for a key that has only a few."""
    for key in values:
        if key not in KEYS:
            raise unknown_name("key", key, KEYS)
    if values["target"] not in TARGETS:
        raise unknown_name("target", values["target"], TARGETS)
    if values["unsuited"] not in (*UNSUITED, None):
        raise unknown_name("value of unsuited:", values["unsuited"], UNSUITED)
    for key in ("progress", "compute"):
        if not isinstance(values[key], bool | None):
            raise InputError(f"{key} must be true or false, not {values[key]!r}")


def _data_dir(given: object) -> Path:
    """The folder of published data: the one given, or $MVRS_SIM_DATA, or the user's cache."""
    chosen = given or os.environ.get("MVRS_SIM_DATA") or None
    return optional_path("data_dir", chosen) or user_cache_path("mvrs_sim")


def _default(key: str) -> Any:
    """A key's default value, from conf/config.yaml."""
    return yaml.safe_load((CONF / "config.yaml").read_bytes())[key]


def _check_strata(study: Study) -> None:
    """Refuse more strata than the smallest subsample has rows."""
    if study.k is None and not any("k" in method.uses for method in study.sampler):
        return
    k = max(study.k or [case.k for case in study.case])
    n = min(study.sizes(max(study.n0)))
    if k > n:
        raise InputError(f"k = {k} is more than n = {n}: every stratum needs a row")


def _check_baselines(study: Study) -> None:
    """Refuse a baseline that names no sampler. It need not be one that the study runs."""
    names = dict.fromkeys([*(x.name for x in study.sampler), *options("sampler", study.config_dir)])
    for method in study.sampler:
        if method.baseline and method.baseline not in names:
            raise unknown_name(f"baseline of sampler {method.name}:", method.baseline, names)
