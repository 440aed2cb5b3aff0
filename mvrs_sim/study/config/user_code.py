"""Finding, loading and calling the code that a config names.

A config names a function or class as `file.py:name` or `package.module:name`. `NamedCode` holds
that address with a digest of the code, so that each worker can load the same code for itself, and
so that the store can tell when the code has changed. The rest of the module turns errors in such
code into one-line messages.
"""

import inspect
import json
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any
from uuid import uuid4

import numpy as np

from mvrs_sim.errors import InputError, MvrsError, unknown_name
from mvrs_sim.moved import current_path
from mvrs_sim.study.storage.versions import dependencies, digest, module_version

_modules: dict[tuple[str, str], ModuleType] = {}  # those loaded so far, by source and version
_loaded_digests: dict[Path, str] = {}  # of each user's file, when it was last loaded
_loading = threading.RLock()


@dataclass(frozen=True, eq=False)
class NamedCode:
    """A function or class, in a form that a worker process can load for itself."""

    source: str  # the file's path or the module's name, or "" if the object itself was given
    name: str
    version: str  # a digest of the source and of all that it imports
    settings: Mapping[str, Any] = field(default_factory=dict)  # its keyword arguments
    given: Any = None  # the object itself, as from a notebook
    # What a Python object depends on cannot be known. So in the key it is replaced by this random
    # text, and its results are never used again.
    token: str = field(default_factory=lambda: uuid4().hex)

    @classmethod
    def find(
        cls, target: object, settings: Mapping[str, Any], folders: Sequence[Path]
    ) -> "NamedCode":
        """Locate `target`, without running it. Relative file names are sought in `folders`."""
        if not isinstance(target, str):
            return cls("", getattr(target, "__name__", "function"), "", settings, target)
        source, _, name = target.rpartition(":")
        if not source or not name:
            raise InputError(f"name code as file.py:name or package.module:name, not {target!r}")
        source, name = current_path(source, name)
        if source.endswith(".py"):
            source = str(locate(source, folders))
        return cls(source, name, _version(source), settings)

    @property
    def key(self) -> str:
        """A hash of the code and its settings, by which stored results are found again."""
        file_name = Path(self.source).name  # So that a project can move and keep its results.
        content = json.dumps([self.given, self.settings], sort_keys=True, default=self._as_text)
        return digest(file_name, self.name, self.version, content)

    def _as_text(self, value: object) -> str:
        """The text that the key has for a value that JSON cannot hold."""
        return str(value) if isinstance(value, Path | np.generic) else self.token

    @property
    def is_built_in(self) -> bool:
        """Whether the code is part of this package."""
        return _is_ours(self.source)

    def __str__(self) -> str:
        return self.name

    def load(self) -> Any:
        """The function or class itself."""
        if not self.source:
            return self.given
        module = _module(self.source, self.version)
        if not hasattr(module, self.name):
            public = [name for name in vars(module) if not name.startswith("_")]
            raise unknown_name(f"name in {self.source}:", self.name, public)
        return getattr(module, self.name)

    def parameters(self) -> Mapping[str, inspect.Parameter]:
        """The parameters of the function's signature, by name."""
        function = self.load()
        if not callable(function):
            raise InputError(f"{self.name} must be a function, not {type(function).__name__}")
        return inspect.signature(function).parameters

    def bound(self) -> Callable[..., Any]:
        """The function, with its settings filled in as keyword arguments."""
        return partial(self.load(), **protected(self.settings)) if self.settings else self.load()

    def check_call(self, owner: str, arguments: str, others: Sequence[str]) -> None:
        """Refuse a function that cannot take its settings and `arguments`, such as "context, n".

        `owner` names the definition in an error, and `others` is as in `check_settings`.
        """
        count = len(arguments.split(","))
        self.check_settings(owner, list(self.parameters())[:count], others)
        try:
            inspect.signature(self.load()).bind(*range(count), **self.settings)
        except TypeError:
            raise InputError(f"{owner} must take ({arguments})") from None

    def check_settings(self, owner: str, supplied: Sequence[str], others: Sequence[str]) -> None:
        """Refuse a setting that the function does not take, and the lack of one that it needs.

        The study gives the arguments in `supplied`, and itself reads the keys in `others`.
        """
        parameters = self.parameters().values()
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        settable = {p.name: p for p in named if p.name not in supplied}
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
        for name in self.settings:
            if name not in settable and (name in supplied or not takes_any):
                raise unknown_name(f"setting of {owner}:", name, [*settable, *others])
        for name, parameter in settable.items():
            if parameter.default is parameter.empty and self.settings.get(name) is None:
                raise InputError(f"{owner} needs the setting {name!r}")


def names_code(value: object) -> bool:
    """Whether a value in a config is a function or its address, as opposed to a built-in's name."""
    return callable(value) or (isinstance(value, str) and ":" in value)


def protected(value: Any) -> Any:
    """A value that is safe to hand to a user's code: arrays read-only, and containers copied."""
    if isinstance(value, np.ndarray):
        view = value.view()
        view.flags.writeable = False
        return view
    if type(value) is dict:
        return {key: protected(x) for key, x in value.items()}
    if type(value) in (list, tuple, set):
        return type(value)(map(protected, value))
    return value


def describe(error: BaseException) -> str:
    """An exception as one line."""
    return " ".join(f"{type(error).__name__}: {error}".split())


@contextmanager
def users_code(failure: str) -> Iterator[None]:
    """Report a fault in a user's code as one line, with the file and line that raised it."""
    try:
        yield
    except (MvrsError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{failure}: {describe(error)} ({origin(error)})") from error


@contextmanager
def without_exit() -> Iterator[None]:
    """Keep `sys.exit` in a user's code, wherever it is called, from ending a study in silence."""
    try:
        yield
    except SystemExit as error:
        raise MvrsError(f"the study was ended by {describe(error)} ({origin(error)})") from error


def origin(error: BaseException) -> str:
    """The file and line that raised an exception."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{Path(frame.filename).name}, line {frame.lineno}"


def locate(file: str, folders: Sequence[Path]) -> Path:
    """Find a file of code in the first of the folders that has it."""
    for folder in folders:
        if (path := folder / Path(file).expanduser()).is_file():
            return path.resolve()
    raise InputError(f"cannot find {file} in {' or '.join(map(str, folders))}")


def _is_ours(source: str) -> bool:
    """Whether the source is a module of this package."""
    return source.partition(".")[0] == "mvrs_sim" and not source.endswith(".py")


def _version(source: str) -> str:
    """A digest of a file or module, of the code that it imports, and of the libraries' versions."""
    if _is_ours(source):
        return module_version(source)
    found = dependencies(source)
    package = module_version("mvrs_sim") if found.imports_mvrs_sim else None
    return digest(sorted(found.files.values()), sorted(found.libraries), package)


def _module(source: str, version: str) -> ModuleType:
    """The module of a file or of a module's name, loaded once for each version."""
    with _loading:
        if (source, version) not in _modules:
            try:
                _modules[source, version] = _load(source, version)
            except InputError:
                raise
            except (Exception, SystemExit) as error:
                reason = describe(error)
                if not isinstance(error, SyntaxError | ImportError):  # These name their own place.
                    reason += f" ({origin(error)})"
                raise InputError(f"cannot load {source}: {reason}") from error
        return _modules[source, version]


def _load(source: str, version: str) -> ModuleType:
    """Import a module or run a file, provided that its code still has the expected digest."""
    if _version(source) != version:
        raise InputError(f"{source} is not the same as when the study began")
    if not _is_ours(source):
        _forget_edited(dependencies(source).files)
    return _run_file(source, version) if source.endswith(".py") else import_module(source)


def _forget_edited(digests: Mapping[Path, str]) -> None:
    """Make Python import these files again if one has changed, as it may under a notebook."""
    if any(_loaded_digests.get(path, current) != current for path, current in digests.items()):
        paths = set(map(str, digests))
        for name, module in list(sys.modules.items()):
            if getattr(module, "__dict__", {}).get("__file__") in paths and name != "__main__":
                del sys.modules[name]
    _loaded_digests.update(digests)


def _run_file(file: str, version: str) -> ModuleType:
    """Run a Python file as a module, under a name that no other file or version has."""
    path = Path(file)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # Lets the file import its neighbours.
    module = ModuleType(f"{path.stem}_{version}")
    module.__file__ = file
    sys.modules[module.__name__] = module
    exec(compile(path.read_bytes(), file, "exec"), vars(module))
    return module
