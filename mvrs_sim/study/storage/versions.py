"""Digests of settings and of code, which decide whether a stored result can be used again."""

import ast
import hashlib
import json
import sys
from collections.abc import Iterator
from functools import cache
from importlib import metadata
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path

from mvrs_sim.catalogue import PACKAGE

# All other code is taken to compute, so that a new or moved file cannot be forgotten.
_ONLY_PRESENTING = ("cli", "report")
_LIBRARIES = ("numba", "numpy", "scipy")


def digest(*parts: object) -> str:
    """A 128-bit key for values that JSON can hold."""
    return digest_bytes(json.dumps(parts, sort_keys=True).encode())


def digest_bytes(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


@cache
def code_version() -> str:
    """A key for the code that computes estimates. Reports and commands can change without it."""
    files = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))
    computing = [PACKAGE / path for path in files if path.parts[0] not in _ONLY_PRESENTING]
    sources = [path.read_text("utf-8") for path in computing]
    return digest(sources, *map(metadata.version, _LIBRARIES))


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
    known = {*sys.stdlib_module_names, *_LIBRARIES, "mvrs_sim"}
    waiting = list(files)
    while waiting:
        path = waiting.pop()
        if path in sources:
            continue
        source = path.read_bytes()
        sources[path] = digest_bytes(source)
        for name in sorted(set(_imports(source)) - known):
            found = module_files(name, path.parent)
            if found and {"site-packages", "dist-packages"}.isdisjoint(found[0].parts):
                waiting += found
            else:
                known.add(name)
                libraries.update(_installed_versions(name))
    return sources, libraries


def _imports(source: bytes) -> Iterator[str]:
    try:
        tree = ast.parse(source)
    except SyntaxError:  # Reported, with its line, if the file is ever run.
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and node.level == 0:
            yield node.module.partition(".")[0]


_distributions = cache(metadata.packages_distributions)


def _installed_versions(module: str) -> list[str]:
    return [f"{name} {metadata.version(name)}" for name in _distributions().get(module, [])]
