"""Turning a config's definitions into the `Case`, `Method` and `Metric` objects of a study.

A config has three groups: case, sampler and metric. Each maps names to definitions, and a
definition is a dict of keys, as its YAML file has them after the command line's changes.
"""

from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from mvrs_sim.catalogue import METHOD_KEYS, check_model_name, survival_model_name
from mvrs_sim.errors import InputError, mixing_share, unknown_name, whole_number
from mvrs_sim.study.config.cases import CASE_KEYS, Case, frame_reader
from mvrs_sim.study.config.definitions import (
    FILE_READER,
    LABELS,
    Definition,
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
from mvrs_sim.study.config.values import non_negative, optional_count, optional_path

Group = dict[str, Definition]


def definitions_in(group: str, node: object) -> Group:
    """The definitions in one group of a config, by name.

    A setting that stands beside the cases and not under one, such as `case.path`, goes to each.
    """
    node = node if isinstance(node, Mapping) else {}
    entries = {key: x for key, x in node.items() if isinstance(x, Mapping) and key != "model"}
    shared = {key: x for key, x in node.items() if key not in entries}
    if shared and (group != "case" or "function" in shared):
        key = "function" if "function" in shared else next(iter(shared))
        raise InputError(f"{group}.{key} must be under a {group}'s name, as {group}.NAME.{key}")
    if not entries:
        raise InputError(f"no {group} is chosen")
    return {str(name): _with_settings(entry, shared) for name, entry in entries.items()}


def _with_settings(entry: Mapping[str, Any], shared: Mapping[str, Any]) -> Definition:
    """A definition in which the settings common to all cases replace the case's values.

    `case.model` replaces the model, but `case.model.delta` changes only one of its settings.
    """
    changed = {**entry, **shared}
    model_settings = shared.get("model")
    if isinstance(model_settings, Mapping) and "function" not in model_settings:
        model = entry.get("model", "logistic")
        if not isinstance(model, Mapping):
            model = {"function": model}
        changed["model"] = {**model, **model_settings}
    return changed


def with_frame_reader(entry: Definition) -> Definition:
    """If a case's definition holds a data frame, replace that by a function that reads it.

    The frame is the case's `data`, or stands in the place of the `path` of `case=file`.
    """
    if entry.get("function") is None:
        key = "data"
    elif entry["function"] == FILE_READER:
        key = "path"
    else:
        return entry
    if not is_frame(entry.get(key)):
        return entry
    settings = {name: x for name, x in entry.items() if name != key and x is not None}
    return settings | {"function": frame_reader(entry[key])}


def with_baseline(baseline: object, samplers: Group, config_dir: Path | None) -> Group:
    """Make one sampler the baseline of all the others, and add it if it is not among them."""
    name = str(baseline)
    if name not in samplers:
        name = known_name("sampler", baseline, config_dir) or name
    own = samplers.get(name, {})  # If it was not chosen, this holds at most some changed settings.
    if "function" not in own and "probabilities" not in own:
        written = as_written("sampler", name, config_dir)
        if not written:
            names = dict.fromkeys([*samplers, *options("sampler", config_dir)])
            raise unknown_name("baseline", baseline, (x for x in names if x != name))
        samplers = samplers | {name: written | own}
    return {x: entry | {"baseline": None if x == name else name} for x, entry in samplers.items()}


def make_cases(group: Group, data_dir: Path, config_dir: Path | None) -> tuple[Case, ...]:
    """A case for each definition, or several if it gives a list of values for a setting."""
    folders = code_folders("case", config_dir)
    return tuple(
        _case(name, variant, data_dir, folders)
        for name, entry in group.items()
        for variant in variants("case", name, entry, config_dir)
    )


def make_methods(group: Group, config_dir: Path | None) -> tuple[Method, ...]:
    """A method for each definition, or several if it gives a list of values for a setting."""
    folders = code_folders("sampler", config_dir)
    methods = []
    for name, entry in group.items():
        make = _method_of_function if "function" in entry else _method_of_parts
        methods += [make(name, x, folders) for x in variants("sampler", name, entry, config_dir)]
    return tuple(methods)


def make_metrics(group: Group, config_dir: Path | None) -> tuple[Metric, ...]:
    """A metric for each definition."""
    folders = code_folders("metric", config_dir)
    return tuple(_metric(name, entry, folders) for name, entry in group.items())


def _case(name: str, entry: Definition, data_dir: Path, folders: list[Path]) -> Case:
    """Make a `Case` from a definition. Its code is sought in `folders`."""
    if "function" not in entry:
        raise InputError(f"case {name} is not among those chosen, or has no `function`")
    settings = {key: value for key, value in entry.items() if key not in CASE_KEYS}
    if settings.get("path") is not None:
        settings["path"] = optional_path("case.path", settings["path"])
    paid = False
    # Any value but "free" or "paid" is left to a function that has its own setting of this name.
    if str(settings.get("labels")) in LABELS:
        paid = settings.pop("labels") == "paid"
    ridge = entry.get("ridge")
    mixing = entry.get("mixing")
    return Case(
        name,
        data=NamedCode.find(entry["function"], settings, folders),
        data_dir=data_dir,
        model=_model(entry.get("model", "logistic"), folders),
        N=optional_count("case.N", entry.get("N")),
        k=whole_number("case.k", entry.get("k", 10)),
        ridge=None if ridge is None else non_negative("case.ridge", ridge),
        mixing=None if mixing is None else mixing_share("case.mixing", mixing),
        paid=paid,
    )


def _model(model: Any, folders: list[Path]) -> str | NamedCode:
    """A built-in model's name, or else a user's class or object, with any settings."""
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


def _method_of_function(name: str, entry: Definition, folders: list[Path]) -> Method:
    """Make a `Method` from a definition that names a function of (context, n, k, rng)."""
    uses = entry.get("uses", ["n", "k"])
    if not isinstance(uses, list | tuple) or any(key not in ("n", "k") for key in uses):
        raise InputError(f"`uses` of sampler {name} must be [n, k], [n] or [], not {uses!r}")
    settings = {key: value for key, value in entry.items() if key not in METHOD_KEYS}
    function = NamedCode.find(entry["function"], settings, folders)
    return Method(name, str(entry.get("baseline") or ""), tuple(uses), function=function)


def _method_of_parts(name: str, entry: Definition, folders: list[Path]) -> Method:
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


def _metric(name: str, entry: Definition, folders: list[Path]) -> Metric:
    """Make a `Metric` from a definition. Its code is sought in `folders`."""
    if "function" not in entry:
        raise InputError(f"metric {name} is not among those chosen, or has no `function`")
    check_column_name(name, "a metric")
    settings = {key: value for key, value in entry.items() if key not in METRIC_KEYS}
    function = NamedCode.find(entry["function"], settings, folders)
    return Metric(name, function, bool(entry.get("held_out")))
