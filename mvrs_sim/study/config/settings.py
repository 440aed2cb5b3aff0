"""A study's settings, checked as far as they can be without data or numerical code."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from pathlib import Path
from typing import Any

import yaml
from platformdirs import user_cache_path

from mvrs_sim.catalogue import (
    CONF,
    METHOD_KEYS,
    check_model_name,
    survival_model_name,
    without_look,
)
from mvrs_sim.errors import InputError, mixing_share, unknown_name, whole_number
from mvrs_sim.study.config.cases import CASE_KEYS, Case, frame_reader
from mvrs_sim.study.config.definitions import (
    FILE_READER,
    LABELS,
    as_written,
    code_folders,
    is_frame,
    known_name,
    options,
    variants,
)
from mvrs_sim.study.config.methods import (
    METRIC_KEYS,
    SAMPLER_PARTS,
    Method,
    Metric,
    check_column_name,
)
from mvrs_sim.study.config.user_code import NamedCode, names_code

TARGETS = ("full", "population")
UNSUITED = ("refuse", "skip")


@dataclass(frozen=True)
class Study:
    """What to run, and where. docs/studies.md describes each key; `config` is their source."""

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
    config: Mapping[str, Any]
    config_dir: Path | None = None  # the folder of the user's own definitions
    command: tuple[str, ...] = ()  # the arguments of `python -m mvrs_sim`, if that started it

    def sizes(self, n0: int) -> tuple[int, ...]:
        """The values of n that go with a pilot of n0 rows."""
        return tuple(total - n0 for total in self.total) if self.total else self.n

    @property
    def columns(self) -> list[str]:
        """The names of all that could vary from cell to cell, which a figure's axis may have."""
        names = ["n", "k", "refine", "outliers", "N", "n0", "target", "seed"]
        names += [name for case in self.case for name in case.settings]
        names += [name for method in self.sampler for name in method.settings]
        return list(dict.fromkeys(names))


_NOT_KEYS = ("config", "config_dir", "command", "skip_unsuited")
KEYS = (
    *(field.name for field in fields(Study) if field.name not in _NOT_KEYS),
    *("baseline", "unsuited", "data_dir", "report"),
)


def parse_study(config: Mapping[str, Any], config_dir: Path | None = None) -> Study:
    """Check a composed config. Users' code is sought in `config_dir`, then the working folder."""
    for key in config:
        if key not in KEYS:
            raise unknown_name("key", key, KEYS)
    values: dict[str, Any] = dict.fromkeys(KEYS) | dict(config)
    if values["target"] not in TARGETS:
        raise unknown_name("target", values["target"], TARGETS)
    if values["unsuited"] not in (*UNSUITED, None):
        raise unknown_name("value of unsuited:", values["unsuited"], UNSUITED)
    for key in ("progress", "compute"):
        if not isinstance(values[key], bool | None):
            raise InputError(f"{key} must be true or false, not {values[key]!r}")
    data_dir = _path("data_dir", values["data_dir"] or os.environ.get("MVRS_SIM_DATA") or None)
    out = _path("out", values["out"])
    cases = {name: _with_frame(x) for name, x in _entries("case", values["case"]).items()}
    samplers = _entries("sampler", values["sampler"])
    metrics = _entries("metric", values["metric"]) if values["metric"] else {}
    if values["baseline"] is not None and values["replay"] is None:
        samplers = _against(values["baseline"], samplers, config_dir)
    samplers = {name: without_look(entry) for name, entry in samplers.items()}
    total = None if values["total"] is None else _grid("total", values["total"])
    if total and as_list("n", values["n"]) not in ([None], _default("n")):
        raise InputError("total sets n to total − n0, so give no n, or n=null")
    study = Study(
        case=tuple(
            _case(name, variant, data_dir or user_cache_path("mvrs_sim"), config_dir)
            for name, entry in cases.items()
            for variant in variants("case", name, entry, config_dir)
        ),
        sampler=tuple(
            _method(name, variant, config_dir)
            for name, entry in samplers.items()
            for variant in variants("sampler", name, entry, config_dir)
        ),
        metric=tuple(_metric(name, entry, config_dir) for name, entry in metrics.items()),
        n=() if total else _grid("n", values["n"]),
        k=None if values["k"] is None else _grid("k", values["k"]),
        refine=_grid("refine", values["refine"], minimum=0),
        outliers=tuple(
            dict.fromkeys(_share("outliers", x) for x in as_list("outliers", values["outliers"]))
        ),
        N=None if values["N"] is None else _grid("N", values["N"]),
        n0=_grid("n0", values["n0"]),
        total=total,
        R=whole_number("R", values["R"]),
        seed=whole_number("seed", values["seed"], minimum=0),
        target=values["target"],
        precision=_precision(values["precision"]),
        timing=whole_number("timing", values["timing"], minimum=0),
        replay=_optional_count("replay", values["replay"], minimum=0),
        compute=values["compute"] is not False,
        skip_unsuited=values["unsuited"] == "skip",
        out=out,
        store=_path("store", values["store"]) or (out / "store" if out else None),
        n_jobs=None if values["n_jobs"] == -1 else _optional_count("n_jobs", values["n_jobs"]),
        scheduler=None if values["scheduler"] is None else str(values["scheduler"]),
        progress=values["progress"],
        config={**config, "case": cases, "sampler": samplers} | ({"n": None} if total else {}),
        config_dir=config_dir,
    )
    if total and min(total) <= max(study.n0):
        raise InputError(f"total = {min(total)} leaves no rows after n0 = {max(study.n0)}")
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


def _default(key: str) -> Any:
    return yaml.safe_load((CONF / "config.yaml").read_bytes())[key]


def _check_strata(study: Study) -> None:
    if study.k is None and not any("k" in method.uses for method in study.sampler):
        return
    k, n = max(study.k or [case.k for case in study.case]), min(study.sizes(max(study.n0)))
    if k > n:
        raise InputError(f"k = {k} is more than n = {n}: every stratum needs a row")


def _check_baselines(study: Study, config_dir: Path | None) -> None:
    names = dict.fromkeys([*(x.name for x in study.sampler), *options("sampler", config_dir)])
    for method in study.sampler:
        if method.baseline and method.baseline not in names:
            raise unknown_name(f"baseline of sampler {method.name}:", method.baseline, names)


def _against(
    baseline: object, samplers: dict[str, dict[str, Any]], config_dir: Path | None
) -> dict[str, dict[str, Any]]:
    """Make one sampler the baseline of all the others, and add it if it is not among them."""
    name = str(baseline)
    if name not in samplers:
        name = known_name("sampler", baseline, config_dir) or name
    if not {"function", "probabilities"} & set(entry := samplers.get(name, {})):
        if not (written := as_written("sampler", name, config_dir)):
            names = dict.fromkeys([*samplers, *options("sampler", config_dir)])
            raise unknown_name("baseline", baseline, (x for x in names if x != name))
        samplers = samplers | {name: written | entry}
    return {x: entry | {"baseline": None if x == name else name} for x, entry in samplers.items()}


def _entries(group: str, node: object) -> dict[str, dict[str, Any]]:
    """The definitions in a group. A setting beside the cases, like `case.path`, goes to each."""
    node = node if isinstance(node, Mapping) else {}
    entries = {k: v for k, v in node.items() if isinstance(v, Mapping) and k != "model"}
    shared = {k: v for k, v in node.items() if k not in entries}
    if shared and (group != "case" or "function" in shared):
        key = "function" if "function" in shared else next(iter(shared))
        raise InputError(f"{group}.{key} must be under a {group}'s name, as {group}.NAME.{key}")
    if not entries:
        raise InputError(f"no {group} is chosen")
    return {str(name): _with_settings(entry, shared) for name, entry in entries.items()}


def _with_settings(entry: Mapping[str, Any], shared: Mapping[str, Any]) -> dict[str, Any]:
    """`case.model.delta` changes one setting of the model, where `case.model` replaces it."""
    changed = {**entry, **shared}
    if isinstance(model := shared.get("model"), Mapping) and "function" not in model:
        own = entry.get("model", "logistic")
        changed["model"] = {**(own if isinstance(own, Mapping) else {"function": own}), **model}
    return changed


def _with_frame(entry: dict[str, Any]) -> dict[str, Any]:
    """A data frame is given as a case's `data`, or in the place of the file of `case=file`."""
    source = entry.get("function")
    key = "data" if source is None else "path" if source == FILE_READER else ""
    if not is_frame(entry.get(key)):
        return entry
    settings = {name: x for name, x in entry.items() if name != key and x is not None}
    return settings | {"function": frame_reader(entry[key])}


def _case(name: str, entry: dict[str, Any], data_dir: Path, config_dir: Path | None) -> Case:
    if "function" not in entry:
        raise InputError(f"case {name} is not among those chosen, or has no `function`")
    folders = code_folders("case", config_dir)
    settings = {key: value for key, value in entry.items() if key not in CASE_KEYS}
    if settings.get("path") is not None:  # A worker may have another working folder.
        settings["path"] = _path("case.path", settings["path"])
    # Any other value is left to a function that has its own setting of this name.
    paid = str(settings.get("labels")) in LABELS and settings.pop("labels") == "paid"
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
        paid=paid,
    )


def _model(model: Any, folders: list[Path]) -> str | NamedCode:
    if isinstance(model, Mapping):
        settings = dict(model)
        function = settings.pop("function", "")
        if isinstance(function, str) and ":" not in function:
            raise InputError(
                "a model with settings needs `function: file.py:ClassName`. "
                "A built-in one takes its number in its name, as case.model=quantile(0.9)"
            )
        return NamedCode.find(function, settings, folders)
    if isinstance(model, str | Real | list | None) and ":" not in str(model):
        if not survival_model_name(str(model)):
            check_model_name(str(model))
        return str(model)
    return NamedCode.find(model, {}, folders)


def _method(name: str, entry: dict[str, Any], config_dir: Path | None) -> Method:
    folders = code_folders("sampler", config_dir)
    if "function" in entry:
        return _method_of_function(name, entry, folders)
    return _method_of_parts(name, entry, folders)


def _method_of_function(name: str, entry: dict[str, Any], folders: list[Path]) -> Method:
    uses = entry.get("uses", ["n", "k"])
    if not isinstance(uses, list | tuple) or any(key not in ("n", "k") for key in uses):
        raise InputError(f"`uses` of sampler {name} must be [n, k], [n] or [], not {uses!r}")
    settings = {key: value for key, value in entry.items() if key not in METHOD_KEYS}
    function = NamedCode.find(entry["function"], settings, folders)
    return Method(name, str(entry.get("baseline") or ""), tuple(uses), function=function)


def _method_of_parts(name: str, entry: dict[str, Any], folders: list[Path]) -> Method:
    """A `Sampler`. If its probabilities are a user's function, any other keys go to that."""
    known = (*SAMPLER_PARTS, "baseline")
    settings = {key: value for key, value in entry.items() if key not in known}
    parts: dict[str, Any] = {"strata": "none", "draw": "replacement"}
    parts |= {key: value for key, value in entry.items() if key in SAMPLER_PARTS}
    if names_code(parts.get("probabilities")):
        parts["probabilities"] = NamedCode.find(parts["probabilities"], settings, folders)
    elif settings:
        raise unknown_name(
            f"setting of sampler {name}:", next(iter(settings)), [*known, "function"]
        )
    elif "probabilities" not in parts:
        raise InputError(f"sampler {name} is not among those chosen, or has no `probabilities`")
    uses = ("n", "k") if parts["strata"] == "count" else ("n",)
    return Method(name, str(entry.get("baseline") or ""), uses, parts=parts)


def _metric(name: str, entry: dict[str, Any], config_dir: Path | None) -> Metric:
    if "function" not in entry:
        raise InputError(f"metric {name} is not among those chosen, or has no `function`")
    check_column_name(name, "a metric")
    settings = {key: value for key, value in entry.items() if key not in METRIC_KEYS}
    function = NamedCode.find(entry["function"], settings, code_folders("metric", config_dir))
    return Metric(name, function, bool(entry.get("held_out")))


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
