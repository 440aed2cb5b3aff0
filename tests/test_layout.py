"""The package's shape: which way imports point, and that a wheel has all of it."""

import tomllib
from pathlib import Path

from importlinter.cli import lint_imports

ROOT = Path(__file__).parents[1]
FOLDERS = sorted(path.parent.relative_to(ROOT) for path in ROOT.glob("mvrs_sim/**/__init__.py"))


def test_imports_point_one_way():
    assert lint_imports(str(ROOT / "pyproject.toml"), no_cache=True) == 0


def test_a_wheel_would_hold_every_folder():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
    assert {".".join(folder.parts) for folder in FOLDERS} <= set(listed["packages"])
