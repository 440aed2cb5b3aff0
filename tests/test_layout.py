"""The package's shape: which way imports point, and how much each folder holds."""

import tomllib
from pathlib import Path

import pytest
from importlinter.cli import lint_imports

ROOT = Path(__file__).parents[1]
FOLDERS = sorted(path.parent.relative_to(ROOT) for path in ROOT.glob("mvrs_sim/**/__init__.py"))


def test_imports_point_one_way():
    assert lint_imports(str(ROOT / "pyproject.toml"), no_cache=True) == 0


@pytest.mark.parametrize("folder", FOLDERS, ids=str)
def test_a_folder_can_be_taken_in_at_a_glance(folder):
    assert len(list((ROOT / folder).glob("*.py"))) <= (8 if folder.name == "mvrs_sim" else 15)


def test_a_wheel_would_hold_every_folder():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
    assert {".".join(folder.parts) for folder in FOLDERS} <= set(listed["packages"])
