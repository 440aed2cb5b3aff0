"""Import paths and fields of earlier releases, which programs, configs and pickles still name.

An import hook serves each old module, so no stub files are needed. Only whole modules can be served
in this way: a name that leaves a module which still exists needs an alias there.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module, and where its names are now. "module:name" is for a name that went elsewhere.
MOVED = {
    # Documented, or needed to call what is documented
    "sampling.asymptotic": "inference.asymptotic",
    "sampling.context": "contract.context",
    "sampling.pilot": "contract.pilot",
    "sampling.subsample": "contract.subsample",
    "sampling.full": "inference.exact",
    "sampling.problem": "models.problem",
    "sampling.samplers": "sampling.sampler",
    "sampling.samplers:SAMPLERS": "api.samplers:SAMPLERS",
    "study.results": "study.storage.results",
    "fit_cli": "cli.fit",
    # Named in conf/
    "data.formula_table": "data.file",
    "sampling.iboss": "methods.iboss",
    "sampling.samplers:full": "inference.exact:full",
    "study.baselines": "methods.uniform",
    "study.default_fit": "methods.default",
    # Named in pickles
    "data.design_matrix": "formula.design_matrix",
    "data.expressions": "formula.expressions",
    "data.formula": "formula.parse",
    "data.formula_rows": "formula.rows",
    "data.row_index": "formula.row_index",
    "fitting": "api.fit",
    "inference.variance": "contract.covariance",
    "formula_fit": "api.fit_formula",
    "result": "api.result",
}
# For each class, the old name of each field that released pickles hold, with its name today.
RENAMED_FIELDS = {
    "Expression": {"spelt": "used_as_text"},
    "Fit": {"_gaps": "_unidentified"},
}
_PREFIX = "mvrs_sim."


def current_path(module: str, name: str) -> tuple[str, str]:
    """The module and the name under which `module:name` is found today."""
    if not module.startswith(_PREFIX):
        return module, name
    old = module.removeprefix(_PREFIX)
    destination = MOVED.get(f"{old}:{name}") or MOVED.get(old, old)
    new, _, new_name = destination.partition(":")
    return _PREFIX + new, new_name or name


def current_fields(class_name: str, state: dict[str, Any]) -> dict[str, Any]:
    """A pickled object's fields, under the names that they have today."""
    renamed = RENAMED_FIELDS[class_name]
    return {renamed.get(name, name): value for name, value in state.items()}


class _OldModules(MetaPathFinder, Loader):
    """Serves each old module as an empty one that looks its names up where they are now."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_old = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(name, self) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        def find(name: str) -> Any:
            new, new_name = current_path(module.__name__, name)
            return getattr(import_module(new), new_name)

        vars(module)["__getattr__"] = find


def serve_old_modules() -> None:
    sys.meta_path.append(_OldModules())
