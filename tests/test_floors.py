"""The pinned versions agree with those that the package declares, on each kind of machine."""

import tomllib
from pathlib import Path

import pytest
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


@pytest.mark.parametrize(
    ("system", "processor", "python", "too_new"),
    [
        ("linux", "x86_64", "3.11.2", {"soupsieve": "4"}),
        ("darwin", "x86_64", "3.13.0", {"numba": "0.63", "llvmlite": "0.46", "numpy": "2.4"}),
        ("darwin", "arm64", "3.14.0", {}),
        ("win32", "AMD64", "3.11.9", {}),
    ],
)
def test_each_machine_has_one_pin_that_it_can_install(system, processor, python, too_new):
    machine = {"sys_platform": system, "platform_machine": processor, "python_full_version": python}

    def applying(lines):
        found = [Requirement(line) for line in lines if not line.startswith("#")]
        return [x for x in found if x.marker is None or x.marker.evaluate(machine)]

    pins = applying((ROOT / "constraints.txt").read_text().splitlines())
    pinned = {
        pin.name.lower(): version for pin in pins for version in versions([str(pin)], "==").values()
    }
    assert len(pinned) == len(pins)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for requirement in applying(project["dependencies"]):
        assert pinned[requirement.name] in requirement.specifier
    for name, version in too_new.items():
        assert pinned[name] < Version(version)
