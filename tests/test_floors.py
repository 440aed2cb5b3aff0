"""`make test-floors` tests the versions that the package declares as its lowest."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[1]


def versions(lines, operator):
    return {
        requirement.name: Version(bound.version)
        for requirement in map(Requirement, lines)
        for bound in requirement.specifier
        if bound.operator == operator
    }


def test_each_lowest_version_is_pinned():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [project["optional-dependencies"][name] for name in ("sklearn", "dask", "launcher")]
    declared = [line for lines in (project["dependencies"], *extras) for line in lines]
    pins = (ROOT / "constraints-floors.txt").read_text().splitlines()
    pinned = versions([line for line in pins if not line.startswith("#")], "==")
    assert versions(declared, ">=").items() <= pinned.items()
