"""Checking the command line's KEY=VALUE arguments, where Hydra is silent or hard to follow."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import (
    ChoiceSweep,
    Glob,
    Override,
    Quote,
    QuotedString,
    RangeSweep,
)
from hydra.errors import HydraException

from mvrs_sim.errors import InputError
from mvrs_sim.study.config.compose import DEFINED, GROUPS, SHIELD, check_key
from mvrs_sim.study.config.definitions import chosen_name, known_name, options
from mvrs_sim.study.config.settings import as_list

# Values that are plain text, in which Hydra's grammar would trip on ~, brackets or a comma.
_TEXT = re.compile(
    r"out|store|data_dir|scheduler|report\.labels\..+"
    r"|case(\.\w+)?\.(path|formula|delimiter|decimal|member)"
)
# A model such as quantile(0.9), which Hydra would take for a call of one of its own functions.
_MODEL_WITH_NUMBER = re.compile(r"(?<![\w'\"])(quantile|tweedie)\([^()]*\)", re.IGNORECASE)


def checked(argument: str, sweep: bool, config_dir: Path | None) -> str:
    """Refuse an unknown key or name, and give the argument as Hydra needs it."""
    if argument.lstrip("+~").startswith("hydra"):
        return argument
    key, equals, value = argument.partition("=")
    key = key.lstrip("+")
    if not equals or key.startswith("~"):
        raise InputError(f"arguments have the form KEY=VALUE, not {argument!r}")
    top, dot, rest = key.partition(".")
    check_key(top)
    if dot and top not in (*DEFINED, "report"):
        raise InputError(f"{top} has no settings of its own, so {key} is not a key")
    name, has_setting, setting = rest.partition(".")
    if top in DEFINED and has_setting and (not name.isidentifier() or name.isupper()):
        key = f"{top}.{known_name(top, name, config_dir) or name}.{setting}"
    if top == "case" and key.endswith(".model"):
        value = _MODEL_WITH_NUMBER.sub(r"'\g<0>'", value)
    if _TEXT.fullmatch(key) and not _is_hydra_text(f"{key}={value}", sweep):
        value = QuotedString(value, Quote.single).with_quotes()
    override = _parse(f"{key}={value}")
    if override is None:
        raise InputError(
            f"cannot read {argument!r}: a list is [a,b], and other text goes in quotes"
        )
    if override.is_sweep_override() and key in ("metric", "baseline"):
        hint = f"write 'metric=[{value}]'" if key == "metric" else "run one command for each"
        raise InputError(f"{key} cannot be swept, as it changes no estimate: {hint}")
    if override.is_sweep_override() and not sweep:
        raise InputError(f"for several values write '{key}=[{value}]', or add -m for a sweep")
    if isinstance(span := override.value(), RangeSweep):
        value = _listed(key, value, span)
    if key in GROUPS and (choices := _choices(override)):
        value = ",".join(_named(key, choice, config_dir) for choice in choices)
    # Settings are checked against the functions that take them, so a new one needs no plus sign.
    return f"{'++' if dot else ''}{key}={value}"


def _listed(key: str, text: str, span: RangeSweep) -> str:
    """A range's values, in exact decimals: Hydra's own range(0,0.9,0.3) ends with 0.8999…"""
    if re.search(r"\bsort\s*\(", text):
        raise InputError(f"Hydra changes the values of a range that it sorts: give {key} no sort()")
    start, stop, step = (Decimal(str(x)) for x in (span.start, span.stop, span.step))
    if not (step and (steps := (stop - start) / step).is_finite() and steps > 0):
        raise InputError(f"{key}={text} must hold some values, and come to an end")
    return ",".join(str(start + i * step) for i in range(math.ceil(steps)))


def _named(group: str, choice: object, config_dir: Path | None) -> str:
    """One name or a list of them, each as its file is called."""
    if group == "metric" and choice in (None, []):
        return "[]"
    if group == "experiment" and choice is None:
        return "null"
    names = [chosen_name(group, name, config_dir) for name in as_list(group, choice)]
    text = ",".join(name if name.isidentifier() else repr(name) for name in names)
    return f"[{text}]" if isinstance(choice, list) else text


def shielded(arguments: Sequence[str], config_dir: Path | None) -> list[str]:
    """Hydra takes any folder in --config-dir for a group, so that `out/` would capture `out=`."""
    captured = {x.name for x in config_dir.iterdir() if x.is_dir()} if config_dir else set()
    captured -= set(GROUPS)
    return [f"++{SHIELD}.{x}" if x.partition("=")[0] in captured else x for x in arguments]


def sweep_jobs(arguments: Sequence[str], config_dir: Path | None) -> list[list[str]]:
    """The arguments of each job of a sweep, without those meant for Hydra itself."""
    jobs: list[list[str]] = [[]]
    for argument in arguments:
        override = _parse(argument)
        if override is None or override.is_hydra_override():
            continue
        variants = [argument]
        if isinstance(override.value(), ChoiceSweep | RangeSweep):
            key = override.get_key_element()
            variants = [f"{key}={value}" for value in override.sweep_string_iterator()]
        elif isinstance(pattern := override.value(), Glob):
            names = pattern.filter(options(override.key_or_group, config_dir))
            if not (variants := [f"{override.key_or_group}={name}" for name in names]):
                raise InputError(f"{argument} matches nothing")
        elif override.is_sweep_override():  # An interval, which a sweeper plugin will explore.
            continue
        jobs = [[*job, variant] for job in jobs for variant in variants]
    return jobs


def _parse(argument: str) -> Override | None:
    try:
        return OverridesParser.create().parse_overrides([argument])[0]
    except HydraException:
        return None


def _is_hydra_text(argument: str, sweep: bool) -> bool:
    """Whether Hydra reads the value as the user means it: as text, null, a list or a sweep."""
    override = _parse(argument)
    if override is None or override.is_sweep_override():
        return override is not None and sweep
    if isinstance(value := override.value(), list) and argument.startswith("case."):
        return all(isinstance(x, str | QuotedString) for x in value)
    return isinstance(value, str | QuotedString | None)


def _choices(override: Override) -> list[object]:
    def unquoted(value: object) -> object:
        if isinstance(value, list):
            return [unquoted(item) for item in value]
        return value.text if isinstance(value, QuotedString) else value

    if not override.is_sweep_override():
        return [unquoted(override.value())]
    # The names that glob() stands for come from the group, so they need no check.
    is_listed = isinstance(override.value(), ChoiceSweep | RangeSweep)
    return list(map(unquoted, override.sweep_iterator())) if is_listed else []
