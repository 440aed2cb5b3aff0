"""Checking the command line's KEY=VALUE arguments, which Hydra calls overrides.

Hydra's grammar suits neither formulas nor paths, and its errors are hard to follow. So each
argument is checked here, and rewritten so that Hydra reads it as the user meant it.

A group, such as `case`, is a key whose value names YAML files. A key is swept if it has
comma-separated values, for each of which Hydra runs a separate job.
"""

import math
import os
import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import product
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
from mvrs_sim.shell import command_line
from mvrs_sim.study.config.compose import DEFINED, GROUPS, SHIELD, check_key
from mvrs_sim.study.config.definitions import chosen_name, known_name, options
from mvrs_sim.study.config.settings import as_list

_PATH_KEY = re.compile(r"out|store|data_dir|case(\.\w+)?\.path")
# Keys whose values are plain text, in which Hydra's grammar would trip on ~, brackets or a comma.
_TEXT_KEY = re.compile(
    rf"{_PATH_KEY.pattern}|scheduler|report\.labels\..+"
    r"|case(\.\w+)?\.(formula|delimiter|decimal|member)"
)
# A value, or an item of one, that starts with \\server or C:\.
_WINDOWS_PATH = re.compile(r"(^|[\[,])(\\\\[^\\]|[A-Za-z]:\\)")
# A model such as quantile(0.9), which Hydra would take for a call of one of its own functions.
_MODEL_WITH_NUMBER = re.compile(r"(?<![\w'\"])(quantile|tweedie)\([^()]*\)", re.IGNORECASE)


def checked(argument: str, sweep: bool, config_dir: Path | None) -> str:
    """Refuse an unknown key or name, and give the argument as Hydra needs it."""
    key, equals, value = argument.partition("=")
    if is_for_hydra(argument):
        return f"{key}{equals}{_written_for_hydra(key, value, sweep)}"
    if not equals or key.startswith("~"):
        raise InputError(f"arguments have the form KEY=VALUE, not {argument!r}")
    key = _checked_key(key.lstrip("+"), config_dir)
    written = _written_for_hydra(key, value, sweep)
    override = _parse(f"{key}={written}")
    if override is None:
        raise InputError(
            f"cannot read {argument!r}: a list is [a,b], and other text goes in single quotes "
            "inside the shell's double ones"
        )
    if override.is_sweep_override():
        _check_swept(key, value, sweep)
    parsed = override.value()
    if isinstance(parsed, RangeSweep):
        written = _range_values(key, value, parsed)
    choices = _choices(override) if key in GROUPS else []
    if choices:
        written = ",".join(_file_names(key, choice, config_dir) for choice in choices)
    # "++" lets Hydra add a setting that no file has. It is checked later, against its function.
    prefix = "++" if "." in key else ""
    return f"{prefix}{key}={written}"


def is_for_hydra(argument: str) -> bool:
    """Whether the argument sets one of Hydra's own settings, and not one of the study's."""
    return key_of(argument).startswith("hydra")


def is_swept(argument: str) -> bool:
    """Whether the argument gives its key a different value in each job."""
    override = _parse(argument)
    return override is not None and override.is_sweep_override()


def key_of(argument: str) -> str:
    """The argument's key, without the signs by which Hydra adds or deletes one."""
    return argument.partition("=")[0].lstrip("+~")


def quoted(text: str) -> str:
    """The text in the quotes of Hydra's grammar."""
    return QuotedString(text, Quote.single).with_quotes()


def _checked_key(key: str, config_dir: Path | None) -> str:
    """Refuse an unknown key, and respell one such as sampler.MVRS-O.draw with its file's name."""
    top, dot, rest = key.partition(".")
    check_key(top)
    if dot and top not in (*DEFINED, "report"):
        raise InputError(f"{top} has no settings of its own, so {key} is not a key")
    name, has_setting, setting = rest.partition(".")
    if top in DEFINED and has_setting and (not name.isidentifier() or name.isupper()):
        return f"{top}.{known_name(top, name, config_dir) or name}.{setting}"
    return key


def _written_for_hydra(key: str, value: str, sweep: bool) -> str:
    """Quote or escape a value that Hydra would otherwise refuse or change."""
    if key.startswith("case.") and key.endswith(".model"):
        return _MODEL_WITH_NUMBER.sub(r"'\g<0>'", value)
    escaped = value
    if _is_windows_path(key, value):
        value = value.replace("\\${", "/${")  # A backslash would switch the interpolation off.
        escaped = value.replace("\\", "\\\\")
    if _TEXT_KEY.fullmatch(key) and not _is_hydra_text(f"{key}={escaped}", sweep):
        return quoted(value)
    return escaped


def _is_windows_path(key: str, value: str) -> bool:
    """Whether a value's backslashes separate folders, although Hydra would read them as escapes."""
    is_quoted = value.lstrip("[").startswith(("'", '"'))
    if is_quoted or value.startswith("\\" * 4):  # The user has already written it for Hydra.
        return False
    return bool(_WINDOWS_PATH.search(value) or (os.name == "nt" and _PATH_KEY.fullmatch(key)))


def _check_swept(key: str, value: str, sweep: bool) -> None:
    """Refuse comma-separated values outside a sweep, or for a key that cannot be swept."""
    as_a_list = command_line([f"{key}=[{value}]"])
    if key in ("metric", "baseline"):
        hint = f"write {as_a_list}" if key == "metric" else "run one command for each"
        raise InputError(f"{key} cannot be swept, as it changes no estimate: {hint}")
    if not sweep:
        raise InputError(f"for several values write {as_a_list}, or add -m for a sweep")


def _range_values(key: str, text: str, span: RangeSweep) -> str:
    """List a range's values in exact decimals, as Hydra's range(0,0.9,0.3) ends with 0.8999…"""
    if re.search(r"\bsort\s*\(", text):
        raise InputError(f"Hydra changes the values of a range that it sorts: give {key} no sort()")
    start, stop, step = (Decimal(str(x)) for x in (span.start, span.stop, span.step))
    steps = (stop - start) / step if step else Decimal(0)
    if not (steps.is_finite() and steps > 0):
        raise InputError(f"{key}={text} must hold some values, and come to an end")
    return ",".join(str(start + i * step) for i in range(math.ceil(steps)))


def _file_names(group: str, choice: object, config_dir: Path | None) -> str:
    """Replace the name, or list of names, chosen in a group by the names of their YAML files."""
    if group == "metric" and choice in (None, []):
        return "[]"
    if group == "experiment" and choice is None:
        return "null"
    names = [chosen_name(group, name, config_dir) for name in as_list(group, choice)]
    text = ",".join(name if name.isidentifier() else repr(name) for name in names)
    return f"[{text}]" if isinstance(choice, list) else text


def shielded(arguments: Sequence[str], config_dir: Path | None) -> list[str]:
    """Move under SHIELD each key that has the name of a folder in the user's config folder.

    Hydra takes every such folder for a config group. With a folder `out/` there, it would read
    `out=results` as the choice of a file out/results.yaml.
    """
    if config_dir is None:
        return list(arguments)
    clashing = {path.name for path in config_dir.iterdir() if path.is_dir()} - set(GROUPS)
    return [
        f"++{SHIELD}.{argument}" if argument.partition("=")[0] in clashing else argument
        for argument in arguments
    ]


def sweep_jobs(arguments: Sequence[str], config_dir: Path | None) -> list[list[str]]:
    """The arguments of each job of a sweep, in Hydra's order, without those for Hydra itself."""
    variants: dict[str, list[str]] = {}  # by key, as a key's last argument replaces its others
    for argument in arguments:
        override = _parse(argument)
        if override is None or override.is_hydra_override():
            continue
        key = override.get_key_element()
        value = override.value()
        if isinstance(value, ChoiceSweep | RangeSweep):
            variants[key] = [f"{key}={item}" for item in override.sweep_string_iterator()]
        elif isinstance(value, Glob):
            names = value.filter(options(override.key_or_group, config_dir))
            if not names:
                raise InputError(f"{argument} matches nothing")
            variants[key] = [f"{key}={name}" for name in names]
        elif not override.is_sweep_override():  # An interval is left to a sweeper plugin.
            variants[key] = [argument]
    return [list(job) for job in product(*variants.values())]


def _parse(argument: str) -> Override | None:
    """Hydra's reading of an argument, or None if its grammar does not allow it."""
    try:
        return OverridesParser.create().parse_overrides([argument])[0]
    except HydraException:
        return None


def _is_hydra_text(argument: str, sweep: bool) -> bool:
    """Whether Hydra reads the value as the user means it: as text, null, a list or a sweep."""
    override = _parse(argument)
    if override is None:
        return False
    if override.is_sweep_override():
        return sweep
    value = override.value()
    if isinstance(value, list) and argument.startswith("case."):
        return all(isinstance(item, str | QuotedString) for item in value)
    return isinstance(value, str | QuotedString | None)


def _choices(override: Override) -> list[object]:
    """The values that an override takes: one, or one for each job if it is swept."""
    if not override.is_sweep_override():
        return [_unquoted(override.value())]
    if isinstance(override.value(), ChoiceSweep | RangeSweep):
        return [_unquoted(value) for value in override.sweep_iterator()]
    return []  # The names that glob() stands for come from the group, so they need no check.


def _unquoted(value: object) -> object:
    """A parsed value, or a list of values, with Hydra's quoted strings as plain strings."""
    if isinstance(value, list):
        return [_unquoted(item) for item in value]
    return value.text if isinstance(value, QuotedString) else value
