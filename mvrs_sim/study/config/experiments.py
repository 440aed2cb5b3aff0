"""Checking the form of an experiment's file, which is a study's keys saved under a name.

Hydra needs a particular form, and its own errors do not say which. So the usual slips are caught
here, before Hydra reads the file, and the error shows the right form.
"""

import re
from pathlib import Path
from typing import Any

import yaml

from mvrs_sim.errors import InputError

_FORM = (
    'An experiment\'s file begins with the line "# @package _global_". It chooses by name in a '
    'line such as "defaults: [override /case: ueNormal, override /sampler: [opt, mvrs_o]]", and '
    'has each other key on a line of its own, such as "n: 1000"'
)
_GROUPS = ("case", "sampler", "metric")
_HEADER = re.compile(r"\s*(#.*\n\s*)*#\s*@package\s+_global_")  # among the first comments


def check_experiment(path: Path) -> None:
    """Refuse an experiment's file that Hydra would misread."""
    try:
        text = path.read_text("utf-8")
    except UnicodeDecodeError:  # `naming_undecodable_yaml` will name the file.
        return
    if text.startswith("\ufeff#"):
        raise InputError(
            f"{path} begins with a byte-order mark, which hides its header from Hydra: "
            "save it as UTF-8 without one"
        )
    try:
        content = yaml.safe_load(text)
    except yaml.YAMLError:  # Hydra will name the line.
        return
    if content and (fault := _fault(path.stem, text, content)):
        raise InputError(f"{path} {fault}. {_FORM}")


def experiment_files(folder: Path, name: str) -> set[Path]:
    """An experiment's file in a folder, and the files there that it inherits from."""
    found: set[Path] = set()
    waiting = [name]
    while waiting:
        path = folder / f"{Path(waiting.pop()).name.removesuffix('.yaml')}.yaml"
        if path.is_file() and path not in found:
            found.add(path)
            content = yaml.safe_load(path.read_bytes()) or {}
            waiting += [entry for entry in content.get("defaults", []) if isinstance(entry, str)]
    return found


def _fault(name: str, text: str, content: Any) -> str:
    """Describe what is wrong with an experiment's file, or give "" if nothing is."""
    if not isinstance(content, dict):
        return "holds no keys"
    if isinstance(content.get(name), dict) and name not in (*_GROUPS, "report", "hydra"):
        return f'has its keys under "{name}:"'
    if not _HEADER.match(text):
        return "lacks its first line"
    for group in _GROUPS:
        if content.get(group) and not isinstance(content[group], dict):
            return f'chooses its {group} outside "defaults"'
    defaults = content.get("defaults", [])
    if not isinstance(defaults, list):
        return 'has no list under "defaults"'
    for key in (key for entry in defaults if isinstance(entry, dict) for key in entry):
        group = str(key).removeprefix("override ").removeprefix("/")
        if group in _GROUPS and key != f"override /{group}":
            return f'has "{key}" in the place of "override /{group}"'
    return ""
