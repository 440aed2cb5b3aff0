"""Code that a config names as `file.py:name` or `package.module:name`, with its settings."""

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

_modules: dict[tuple[str, str], ModuleType] = {}
_first_seen: dict[Path, str] = {}
_loading = threading.RLock()


@dataclass(frozen=True, eq=False)
class NamedCode:
    """A function or class, in a form that a worker process can load for itself."""

    source: str
    name: str
    version: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    given: Any = None
    # What a live object depends on cannot be known, so this stands for it in the key, and its
    # results are never used again.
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
        place = Path(self.source).name  # So that a project can move and keep its results.
        content = json.dumps([self.given, self.settings], sort_keys=True, default=self._stand_in)
        return digest(place, self.name, self.version, content)

    def _stand_in(self, value: object) -> str:
        return str(value) if isinstance(value, Path | np.generic) else self.token

    @property
    def is_built_in(self) -> bool:
        return _is_ours(self.source)

    def __str__(self) -> str:
        return self.name

    def load(self) -> Any:
        if not self.source:
            return self.given
        module = _module(self.source, self.version)
        if not hasattr(module, self.name):
            public = [name for name in vars(module) if not name.startswith("_")]
            raise unknown_name(f"name in {self.source}:", self.name, public)
        return getattr(module, self.name)

    def parameters(self) -> Mapping[str, inspect.Parameter]:
        function = self.load()
        if not callable(function):
            raise InputError(f"{self.name} must be a function, not {type(function).__name__}")
        return inspect.signature(function).parameters

    def bound(self) -> Callable[..., Any]:
        """The function, with its settings given."""
        return partial(self.load(), **protected(self.settings)) if self.settings else self.load()

    def check_call(self, owner: str, arguments: str, others: Sequence[str]) -> None:
        """Refuse a function that cannot be called with these arguments, and then its settings."""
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
        free = {p.name: p for p in named if p.name not in supplied}
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
        for name in self.settings:
            if name not in free and (name in supplied or not takes_any):
                raise unknown_name(f"setting of {owner}:", name, [*free, *others])
        for name, parameter in free.items():
            if parameter.default is parameter.empty and self.settings.get(name) is None:
                raise InputError(f"{owner} needs the setting {name!r}")


def names_code(value: object) -> bool:
    """Whether a value in a config is a function or its address, as opposed to a built-in's name."""
    return callable(value) or (isinstance(value, str) and ":" in value)


def protected(value: Any) -> Any:
    """The value in a form through which a user's code cannot change what others see."""
    if isinstance(value, np.ndarray):
        view = value.view()
        view.flags.writeable = False
        return view
    if type(value) is dict:
        return {key: protected(x) for key, x in value.items()}
    return type(value)(map(protected, value)) if type(value) in (list, tuple, set) else value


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
    with _loading:
        if (source, version) not in _modules:
            try:
                if _version(source) != version:
                    raise InputError(f"{source} is not the same as when the study began")
                if not _is_ours(source):
                    _forget_edited(dependencies(source).files)
                module = _run_file(source, version) if source.endswith(".py") else None
                _modules[source, version] = module or import_module(source)
            except InputError:
                raise
            except (Exception, SystemExit) as error:
                where = (
                    "" if isinstance(error, SyntaxError | ImportError) else f" ({origin(error)})"
                )
                raise InputError(f"cannot load {source}: {describe(error)}{where}") from error
        return _modules[source, version]


def _forget_edited(files: Mapping[Path, str]) -> None:
    """Make Python import these files again if one has changed, as it may under a notebook."""
    if any(_first_seen.get(path, content) != content for path, content in files.items()):
        paths = set(map(str, files))
        for name, module in list(sys.modules.items()):
            if getattr(module, "__dict__", {}).get("__file__") in paths and name != "__main__":
                del sys.modules[name]
    _first_seen.update(files)


def _run_file(file: str, version: str) -> ModuleType:
    path = Path(file)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # Lets the file import its neighbours.
    module = ModuleType(f"{path.stem}_{version}")
    module.__file__ = file
    sys.modules[module.__name__] = module
    exec(compile(path.read_bytes(), file, "exec"), vars(module))
    return module
