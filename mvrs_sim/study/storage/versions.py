"""Digests of settings and of code, which decide whether a stored result can be used again.

A file of code is identified by its syntax tree, so comments, docstrings and layout do not count.
Its imports are followed, so that an edit of any file that it can run changes its digest too.
"""

import hashlib
import json
import sys
from functools import cache
from importlib import metadata
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mvrs_sim.catalogue import PACKAGE
from mvrs_sim.study.storage.syntax import parsed, remembering_parser

# The modules that run every replication. Its case, method and metrics have keys of their own.
_COMPUTING = ("mvrs_sim.study.replication", "mvrs_sim.study.timing")
_ONLY_PRESENTING = ("cli", "report")  # folders whose code cannot change an estimate
_READERS = ("mvrs_sim.io.files", "mvrs_sim.io.frames", "mvrs_sim.formula")
_DROPPED_BITS = 26  # of a float's 52
_LIBRARIES = ("numba", "numpy", "scipy")  # whose versions are in every key


def digest(*parts: object) -> str:
    """A 128-bit key for values that JSON can hold."""
    return digest_bytes(json.dumps(parts, sort_keys=True).encode())


def digest_bytes(content: bytes | memoryview) -> str:
    """The first 128 bits of the SHA-256 of some bytes, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()[:32]


def digest_file(path: Path) -> str:
    """As `digest_bytes`, for the content of a file of any size."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def digest_array(array: np.ndarray) -> str:
    """Hash an array. Floats are rounded to about eight digits, as processors differ after that."""
    values = array.ravel(order="K")
    content = hashlib.sha256()
    for block in np.array_split(values, 1 + len(values) // 2**16):
        if block.dtype == float:
            half = 1 << (_DROPPED_BITS - 1)  # Adding it makes the shift round to the nearest.
            block = (block.view(np.uint64) + half) >> _DROPPED_BITS
        content.update(block.data)
    return content.hexdigest()[:32]


@cache
def code_version() -> str:
    """A key for the code that every replication runs."""
    return digest(*map(module_version, _COMPUTING), *map(metadata.version, _LIBRARIES))


@cache
def module_version(module: str) -> str:
    """A key for a module of this package and all that it imports."""
    files = files_behind(module)
    with remembering_parser() as parse:
        return digest(sorted(parse(path.read_bytes()).digest for path in files))


def files_behind(module: str) -> set[Path]:
    """The files that a module of this package can run, found by following its imports.

    `mvrs_sim` itself imports its names on first use, so it counts as every file outside `cli` and
    `report`. The readers of files count only for a case, as every other module is handed a table.
    """
    if module == "mvrs_sim":
        files = PACKAGE.rglob("*.py")
        return {x for x in files if x.relative_to(PACKAGE).parts[0] not in _ONLY_PRESENTING}
    left_out = () if module.startswith("mvrs_sim.data.") else _READERS
    found: set[Path] = set()
    seen: set[str] = set()
    waiting = [module]
    with remembering_parser() as parse:
        while waiting:
            name = waiting.pop()
            if name in seen or (name != module and name.startswith(left_out)):
                continue
            seen.add(name)
            place = PACKAGE.joinpath(*name.split(".")[1:])
            for path in {place.with_suffix(".py"), place / "__init__.py"} - found:
                if path.is_file():
                    found.add(path)
                    imports = parse(path.read_bytes()).imports
                    waiting += [x for x in imports if x.startswith("mvrs_sim.")]
    return found


class Dependencies(NamedTuple):
    """All that a user's code consists of."""

    files: dict[Path, str]  # the digest of each source file
    folders: set[Path]  # those from which the files are imported
    libraries: set[str]  # the installed ones that they import, each as "name version"
    imports_mvrs_sim: bool


def dependencies(source: str) -> Dependencies:
    """Follow the imports of a user's code, which is given as a file or as a module's name."""
    places = [Path(source)] if source.endswith(".py") else _places(source.partition(".")[0])
    folders = {place.parent for place in places}
    waiting = _python_files(places)
    files: dict[Path, str] = {}
    installed: set[str] = set()
    while waiting:
        path = waiting.pop()
        if path in files:
            continue
        files[path], imports = parsed(path.read_bytes())
        packages = {name.partition(".")[0] for name in imports}
        for name in sorted(packages - installed - {*sys.stdlib_module_names, *_LIBRARIES}):
            places = [] if name == "mvrs_sim" else _places(name, beside=path.parent)
            found = [] if any(map(is_installed, places)) else _python_files(places)
            if found:
                waiting += found
                folders.update(place.parent for place in places)
            else:
                installed.add(name)
    libraries = {x for name in installed - {"mvrs_sim"} for x in installed_versions(name)}
    return Dependencies(files, folders, libraries, "mvrs_sim" in installed)


def is_installed(path: Path) -> bool:
    """Whether a file or folder belongs to an installed library, and not to the user's own code."""
    return "site-packages" in path.parts or "dist-packages" in path.parts


def installed_versions(module: str) -> list[str]:
    """The name and version of each distribution that provides a top-level module."""
    return [f"{name} {metadata.version(name)}" for name in _distributions().get(module, [])]


_distributions = cache(metadata.packages_distributions)


def _places(name: str, beside: Path | None = None) -> list[Path]:
    """The file of a top-level module, or the folders of a package, found without importing it.

    The folder `beside` is searched first. But as in Python, a mere folder of that name, with no
    __init__.py, gives way to a real module elsewhere.
    """
    spec = PathFinder.find_spec(name, [str(beside)]) if beside else None
    if (spec is None or spec.origin is None) and name != "__main__":
        spec = find_spec(name) or spec
    if spec is None:
        return []
    if spec.submodule_search_locations:
        return [Path(folder) for folder in spec.submodule_search_locations]
    return [Path(spec.origin)] if spec.origin and spec.origin.endswith(".py") else []


def _python_files(places: list[Path]) -> list[Path]:
    """The given files, and all Python files within the given folders."""
    files = []
    for place in places:
        files += sorted(place.rglob("*.py")) if place.is_dir() else [place]
    return files
