"""Digests of settings and of code, which decide whether a stored result can be used again."""

import ast
import hashlib
import json
import sys
from functools import cache
from importlib import metadata
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mvrs_sim.catalogue import PACKAGE

# What a replication starts from. The code of its case, method and metrics has keys of its own.
_COMPUTING = ("mvrs_sim.study.replication", "mvrs_sim.study.timing")
_ONLY_PRESENTING = ("cli", "report")
_READERS = ("mvrs_sim.io.files", "mvrs_sim.io.frames", "mvrs_sim.formula")
_DOCUMENTED = ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef
_DROPPED_BITS = 26  # of a float's 52
_LIBRARIES = ("numba", "numpy", "scipy")


def digest(*parts: object) -> str:
    """A 128-bit key for values that JSON can hold."""
    return digest_bytes(json.dumps(parts, sort_keys=True).encode())


def digest_bytes(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def digest_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def digest_array(array: np.ndarray) -> str:
    """Floats count to about eight digits, as their last bits differ from processor to processor."""
    values, content = array.ravel(order="K"), hashlib.sha256()
    for block in np.array_split(values, 1 + len(values) // 2**16):
        if block.dtype == float:
            block = (block.view(np.uint64) + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS
        content.update(block.data)
    return content.hexdigest()[:32]


@cache
def code_version() -> str:
    """A key for the code that every replication runs."""
    return digest(*map(module_version, _COMPUTING), *map(metadata.version, _LIBRARIES))


@cache
def module_version(module: str) -> str:
    """A key for a module of this package and all that it imports."""
    return digest(sorted(_parsed(path.read_bytes()).digest for path in files_behind(module)))


def files_behind(module: str) -> set[Path]:
    """The files that a module of this package can run, found by following its imports.

    The package itself loads names on demand, so it stands for all that does not merely present.
    Only a case reads files: every other module is handed a table.
    """
    if module == "mvrs_sim":
        files = PACKAGE.rglob("*.py")
        return {x for x in files if x.relative_to(PACKAGE).parts[0] not in _ONLY_PRESENTING}
    left_out = () if module.startswith("mvrs_sim.data.") else _READERS
    found: set[Path] = set()
    waiting = [module]
    while waiting:
        place = PACKAGE.joinpath(*(name := waiting.pop()).split(".")[1:])
        for path in {place.with_suffix(".py"), place / "__init__.py"} - found:
            if path.is_file() and (name == module or not name.startswith(left_out)):
                found.add(path)
                waiting += [x for x in _parsed(path.read_bytes()).imports if x[:9] == "mvrs_sim."]
    return found


def module_files(name: str, folder: Path | None = None) -> list[Path]:
    """The source files of a top-level module or package, found without importing it."""
    spec = PathFinder.find_spec(name, [str(folder)]) if folder else None
    if spec is None or spec.origin is None:
        spec = (find_spec(name) if name != "__main__" else None) or spec
    if spec is None:
        return []
    if spec.submodule_search_locations:
        folders = map(Path, spec.submodule_search_locations)
        return sorted(path for package in folders for path in package.rglob("*.py"))
    return [Path(spec.origin)] if spec.origin and spec.origin.endswith(".py") else []


def dependencies(files: list[Path]) -> tuple[dict[Path, str], set[str]]:
    """Follow imports: give a digest of each user's file reached, and the libraries' versions."""
    sources: dict[Path, str] = {}
    libraries: set[str] = set()
    known = {*sys.stdlib_module_names, *_LIBRARIES}
    waiting = list(files)
    while waiting:
        path = waiting.pop()
        if path in sources:
            continue
        sources[path], imports = _parsed(path.read_bytes())
        for name in sorted({x.partition(".")[0] for x in imports} - known):
            found = [] if name == "mvrs_sim" else module_files(name, path.parent)
            if found and {"site-packages", "dist-packages"}.isdisjoint(found[0].parts):
                waiting += found
            else:
                known.add(name)
                libraries.update(_installed_versions(name))
    return sources, libraries


class _Source(NamedTuple):
    digest: str
    imports: frozenset[str]


@cache
def _parsed(source: bytes) -> _Source:
    """What a file does, without its comments, docstrings and layout, and what it imports."""
    try:
        waiting: list[Any] = [ast.parse(source)]
    except SyntaxError:  # Reported, with its line, if the file is ever run.
        return _Source(digest_bytes(source), frozenset())
    words: list[object] = []
    imports: set[str] = set()
    while waiting:
        node = waiting.pop()
        if isinstance(node, list):
            words.append(len(node))
            waiting += node
        elif not isinstance(node, ast.AST):
            words.append([node])
        else:
            if isinstance(node, _DOCUMENTED) and ast.get_docstring(node, False) is not None:
                del node.body[0]
            elif isinstance(node, ast.Import):
                imports.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imports.update([str(node.module)], (f"{node.module}.{x.name}" for x in node.names))
            # Empty fields are left out, as each version of Python adds some.
            parts = {name: x for name, x in ast.iter_fields(node) if x is not None and x != []}
            words += type(node).__name__, *parts
            waiting += parts.values()
    return _Source(digest_bytes(repr(words).encode()), frozenset(imports))


_distributions = cache(metadata.packages_distributions)


def _installed_versions(module: str) -> list[str]:
    if module == "mvrs_sim":
        return [module_version(module)]
    return [f"{name} {metadata.version(name)}" for name in _distributions().get(module, [])]
