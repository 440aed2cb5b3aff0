"""A study's settings, checked as far as they can be without data or numerical code."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from mvrs_sim.catalogue import METHOD_KEYS, MODEL_NAMES, definitions
from mvrs_sim.errors import InputError, mixing_share, unknown_name, whole_number
from mvrs_sim.study.config.cases import CASE_KEYS, Case
from mvrs_sim.study.config.methods import Method
from mvrs_sim.study.config.user_code import NamedCode

TARGETS = ("full", "population")


@dataclass(frozen=True)
class Study:
    """What to run, and where. docs/studies.md describes each key; `config` is their source."""

    case: tuple[Case, ...]
    sampler: tuple[Method, ...]
    n: tuple[int, ...]
    k: tuple[int, ...] | None
    refine: tuple[int, ...]
    outliers: tuple[float, ...]
    N: int | None
    n0: int
    R: int
    seed: int
    target: str
    precision: float | None
    timing: int
    replay: int | None
    out: Path | None
    store: Path | None
    n_jobs: int | None
    scheduler: str | None
    progress: bool | None
    config: Mapping[str, Any]


KEYS = (*(f.name for f in fields(Study) if f.name != "config"), "data_dir", "report")


def parse_study(config: Mapping[str, Any], config_dir: Path | None = None) -> Study:
    """Check a composed config. Users' code is sought in `config_dir`, then the working folder."""
    for key in config:
        if key not in KEYS:
            raise unknown_name("key", key, KEYS)
    values: dict[str, Any] = dict.fromkeys(KEYS) | dict(config)
    if values["target"] not in TARGETS:
        raise unknown_name("target", values["target"], TARGETS)
    if not isinstance(values["progress"], bool | None):
        raise InputError(f"progress must be true or false, not {values['progress']!r}")
    data_dir = _path("data_dir", values["data_dir"] or os.environ.get("MVRS_SIM_DATA") or None)
    out = _path("out", values["out"])
    cases, samplers = _entries("case", values["case"]), _entries("sampler", values["sampler"])
    study = Study(
        case=tuple(
            _case(name, entry, data_dir or user_cache_path("mvrs_sim"), config_dir)
            for name, entry in cases.items()
        ),
        sampler=tuple(_method(name, entry, config_dir) for name, entry in samplers.items()),
        n=_grid("n", values["n"]),
        k=None if values["k"] is None else _grid("k", values["k"]),
        refine=_grid("refine", values["refine"], minimum=0),
        outliers=tuple(
            dict.fromkeys(_share("outliers", x) for x in as_list("outliers", values["outliers"]))
        ),
        N=_optional_count("N", values["N"]),
        n0=whole_number("n0", values["n0"]),
        R=whole_number("R", values["R"]),
        seed=whole_number("seed", values["seed"], minimum=0),
        target=values["target"],
        precision=_precision(values["precision"]),
        timing=whole_number("timing", values["timing"], minimum=0),
        replay=_optional_count("replay", values["replay"], minimum=0),
        out=out,
        store=_path("store", values["store"]) or (out / "store" if out else None),
        n_jobs=None if values["n_jobs"] == -1 else _optional_count("n_jobs", values["n_jobs"]),
        scheduler=None if values["scheduler"] is None else str(values["scheduler"]),
        progress=values["progress"],
        config={**config, "case": cases, "sampler": samplers},
    )
    _check_strata(study)
    _check_baselines(study, config_dir)
    if study.seed >= 2**63:  # It is a column of the results.
        raise InputError(f"seed must be below 2**63, not {study.seed}")
    return study


def as_list(name: str, value: object) -> list[Any]:
    """One value or several, as a list."""
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        return [value]
    if not (values := list(value)):
        raise InputError(f"{name} is an empty list")
    return values


def _check_strata(study: Study) -> None:
    if study.k is None and not any("k" in method.uses for method in study.sampler):
        return
    k, n = max(study.k or [case.k for case in study.case]), min(study.n)
    if k > n:
        raise InputError(f"k = {k} is more than n = {n}: every stratum needs a row")


def _check_baselines(study: Study, config_dir: Path | None) -> None:
    own = [path.stem for path in config_dir.glob("sampler/*.yaml")] if config_dir else []
    names = dict.fromkeys([*(x.name for x in study.sampler), *definitions("sampler"), *own])
    for method in study.sampler:
        if method.baseline and method.baseline not in names:
            raise unknown_name(f"baseline of sampler {method.name}:", method.baseline, names)


def _entries(group: str, node: object) -> dict[str, dict[str, Any]]:
    """The definitions in a group. A setting beside the cases, like `case.path`, goes to each."""
    node = node if isinstance(node, Mapping) else {}
    entries = {k: v for k, v in node.items() if isinstance(v, Mapping) and k != "model"}
    shared = {k: v for k, v in node.items() if k not in entries}
    if shared and (group == "sampler" or "function" in shared):
        key = "function" if "function" in shared else next(iter(shared))
        raise InputError(f"{group}.{key} must be under a {group}'s name, as {group}.NAME.{key}")
    if not entries:
        raise InputError(f"no {group} is chosen")
    return {str(name): {**entry, **shared} for name, entry in entries.items()}


def _case(name: str, entry: dict[str, Any], data_dir: Path, config_dir: Path | None) -> Case:
    if "function" not in entry:
        raise InputError(f"case {name} is not among those chosen, or has no `function`")
    folders = _folders("case", config_dir)
    settings = {key: value for key, value in entry.items() if key not in CASE_KEYS}
    if settings.get("path") is not None:  # A worker may have another working folder.
        settings["path"] = _path("case.path", settings["path"])
    ridge, mixing = entry.get("ridge"), entry.get("mixing")
    return Case(
        name,
        data=NamedCode.find(entry["function"], settings, folders),
        data_dir=data_dir,
        model=_model(entry.get("model", "logistic"), folders),
        N=_optional_count("case.N", entry.get("N")),
        k=whole_number("case.k", entry.get("k", 10)),
        ridge=None if ridge is None else _number("case.ridge", ridge),
        mixing=None if mixing is None else mixing_share("case.mixing", mixing),
    )


def _model(model: Any, folders: list[Path]) -> str | NamedCode:
    if isinstance(model, Mapping):
        settings = dict(model)
        if "function" not in settings:
            raise InputError("a model with settings needs `function: file.py:ClassName`")
        return NamedCode.find(settings.pop("function"), settings, folders)
    if model in MODEL_NAMES:
        return str(model)
    if isinstance(model, str | Real | list | None) and ":" not in str(model):
        raise unknown_name("model", model, MODEL_NAMES)
    return NamedCode.find(model, {}, folders)


def _method(name: str, entry: dict[str, Any], config_dir: Path | None) -> Method:
    folders = _folders("sampler", config_dir)
    baseline = str(entry.get("baseline") or "")
    if "function" in entry:
        uses = entry.get("uses", ["n", "k"])
        if not isinstance(uses, list | tuple) or any(key not in ("n", "k") for key in uses):
            raise InputError(f"`uses` of sampler {name} must be [n, k], [n] or [], not {uses!r}")
        settings = {key: value for key, value in entry.items() if key not in METHOD_KEYS}
        function = NamedCode.find(entry["function"], settings, folders)
        return Method(name, baseline, tuple(uses), function=function)
    valid = ("probabilities", "strata", "draw", "baseline")
    for key in entry:
        if key not in valid:
            raise unknown_name(f"setting of sampler {name}:", key, [*valid, "function"])
    if "probabilities" not in entry:
        raise InputError(f"sampler {name} is not among those chosen, or has no `probabilities`")
    parts = {"strata": "none", "draw": "replacement"} | entry
    parts.pop("baseline", None)
    if callable(parts["probabilities"]) or ":" in str(parts["probabilities"]):
        parts["probabilities"] = NamedCode.find(parts["probabilities"], {}, folders)
    return Method(name, baseline, ("n", "k") if parts["strata"] == "count" else ("n",), parts=parts)


def _folders(group: str, config_dir: Path | None) -> list[Path]:
    return [config_dir / group, config_dir, Path.cwd()] if config_dir else [Path.cwd()]


def _grid(name: str, value: object, minimum: int = 1) -> tuple[int, ...]:
    return tuple(dict.fromkeys(whole_number(name, x, minimum) for x in as_list(name, value)))


def _optional_count(name: str, value: object, minimum: int = 1) -> int | None:
    return None if value is None else whole_number(name, value, minimum)


def _number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a number, at least 0, not {value!r}")
    return float(value)


def _share(name: str, value: object) -> float:
    if (share := _number(name, value)) > 1:
        raise InputError(f"{name} must be between 0 and 1, not {value!r}")
    return share


def _precision(value: object) -> float | None:
    if value is None:
        return None
    if not 0 < (precision := _number("precision", value)) < 1:
        raise InputError(f"precision is a relative error between 0 and 1, not {value!r}")
    return precision


def _path(name: str, value: object) -> Path | None:
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike | int) or value == "":
        raise InputError(f"{name} must be a path, not {value!r}")
    return Path(str(value)).expanduser().absolute()
