"""Checking the command line's KEY=VALUE arguments, where Hydra is silent or hard to follow."""

import re
from collections.abc import Sequence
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
from mvrs_sim.study.config.compose import GROUPS, SHIELD, check_choice, check_key, options
from mvrs_sim.study.config.settings import as_list

# Values that are plain text, in which Hydra's grammar would trip on ~, brackets or a comma.
_TEXT = re.compile(
    r"out|store|data_dir|scheduler|case(\.\w+)?\.(path|formula|delimiter|decimal|member)"
)


def checked(argument: str, sweep: bool, config_dir: Path | None) -> str:
    """Refuse an unknown key or name, and give the argument as Hydra needs it."""
    if argument.lstrip("+~").startswith("hydra"):
        return argument
    key, equals, value = argument.partition("=")
    key = key.lstrip("+")
    if not equals or key.startswith("~"):
        raise InputError(f"arguments have the form KEY=VALUE, not {argument!r}")
    top, dot, _ = key.partition(".")
    check_key(top)
    if dot and top not in ("case", "sampler", "report"):
        raise InputError(f"{top} has no settings of its own, so {key} is not a key")
    if _TEXT.fullmatch(key) and not _is_hydra_text(f"{key}={value}", sweep):
        value = QuotedString(value, Quote.single).with_quotes()
    override = _parse(f"{key}={value}")
    if override is None:
        raise InputError(
            f"cannot read {argument!r}: a list is [a,b], and other text goes in quotes"
        )
    if override.is_sweep_override() and not sweep:
        raise InputError(f"for several values write '{key}=[{value}]', or add -m for a sweep")
    if key in GROUPS:
        for choice in _choices(override):
            for name in as_list(key, choice):
                if (key, name) != ("experiment", None):
                    check_choice(key, name, config_dir)
    # Settings are checked against the functions that take them, so a new one needs no plus sign.
    return f"{'++' if dot else ''}{key}={value}"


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
    """Whether Hydra reads the value as the user means it: as text, as null, or as a sweep."""
    override = _parse(argument)
    if override is None or override.is_sweep_override():
        return override is not None and sweep
    return isinstance(override.value(), str | QuotedString | None)


def _choices(override: Override) -> list[object]:
    def unquoted(value: object) -> object:
        if isinstance(value, list):
            return [unquoted(item) for item in value]
        return value.text if isinstance(value, QuotedString) else value

    if not override.is_sweep_override():
        return [unquoted(override.value())]
    # The names that glob() stands for come from the group, so they need no check.
    return list(map(unquoted, getattr(override.value(), "list", [])))
