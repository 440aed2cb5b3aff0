"""What a Python file does and what it imports, apart from its comments, docstrings and layout.

Every study needs this for a hundred of the package's files, and parsing them takes half a second.
So the answers are remembered in the user's cache folder. They are filed by a hash of each file's
bytes, so they cannot be out of date.
"""

import ast
import hashlib
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from platformdirs import user_cache_path

from mvrs_sim.errors import MvrsError
from mvrs_sim.io.disk import write_atomically

MOST_REMEMBERED = 1000  # files, which is several versions of the package
_CAN_HAVE_DOCSTRING = ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef


class Syntax(NamedTuple):
    """What parsing a Python file finds."""

    digest: str  # of the syntax tree, without docstrings
    imports: frozenset[str]  # the names of the modules, and of what is imported from them


@cache
def parsed(source: bytes) -> Syntax:
    """Parse the content of a Python file."""
    try:
        waiting: list[Any] = [ast.parse(source)]
    except SyntaxError:  # Reported, with its line, if the file is ever run.
        return Syntax(_sha256(source), frozenset())
    tokens: list[object] = []  # the tree, flattened so that no two trees give the same list
    imports: set[str] = set()
    while waiting:
        node = waiting.pop()
        if isinstance(node, list):
            tokens.append(len(node))
            waiting += node
        elif not isinstance(node, ast.AST):
            tokens.append([node])
        else:
            if isinstance(node, _CAN_HAVE_DOCSTRING) and ast.get_docstring(node, False) is not None:
                del node.body[0]
            elif isinstance(node, ast.Import):
                imports.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imports.add(str(node.module))
                imports.update(f"{node.module}.{alias.name}" for alias in node.names)
            # Empty fields are left out, as each version of Python adds some.
            parts = {name: x for name, x in ast.iter_fields(node) if x is not None and x != []}
            tokens += [type(node).__name__, *parts]
            waiting += parts.values()
    return Syntax(_sha256(repr(tokens).encode()), frozenset(imports))


@contextmanager
def remembering_parser() -> Iterator[Callable[[bytes], Syntax]]:
    """Give a function like `parsed` that uses the cache file. New answers are saved on exit."""
    path = _cache_file()
    known = _remembered(path)
    count_before = len(known)

    def parse(source: bytes) -> Syntax:
        key = _sha256(source)
        if key not in known:
            known[key] = parsed(source)
        return known[key]

    yield parse
    if len(known) > count_before:
        latest = list(known.items())[-MOST_REMEMBERED:]
        content = {key: [syntax.digest, sorted(syntax.imports)] for key, syntax in latest}
        with suppress(MvrsError):  # A cache that cannot be written only costs time.
            write_atomically(path, json.dumps(content).encode())


def _cache_file() -> Path:
    """The cache's path. It differs for each version of Python and of this parser."""
    parser = _sha256(Path(__file__).read_bytes() + sys.version.encode())
    return user_cache_path("mvrs_sim") / "syntax" / f"{parser}.json"


@cache
def _remembered(path: Path) -> dict[str, Syntax]:
    """What the cache file holds, or nothing if it is missing or damaged. Callers add to it."""
    try:
        content = json.loads(path.read_bytes())
        return {key: Syntax(digest, frozenset(names)) for key, (digest, names) in content.items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def _sha256(content: bytes) -> str:
    """The first 128 bits of the SHA-256, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()[:32]
