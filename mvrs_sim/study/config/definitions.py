"""The YAML files that define cases, samplers, metrics and experiments.

Each kind is a *group*, with a subfolder of its name in conf/ and in the user's config folder, which
is called `folder` here. This module finds a definition by its name, and expands one that gives a
list of values for a setting into one definition for each value.
"""

import inspect
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import product
from numbers import Real
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from mvrs_sim.catalogue import CONF, ROOT
from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.study.config.experiments import check_experiment
from mvrs_sim.study.config.methods import SAMPLER_PARTS
from mvrs_sim.study.config.user_code import NamedCode, names_code

Definition = dict[str, Any]

DEFINED = ("case", "sampler", "metric")  # the groups whose files each hold one definition
# The paper's cases, figures and tables, each in the order of their numbers.
_CASES = "mzNormal nzNormal ueNormal EXP heterogeneous misspecified"
_FIGURES = "mse_logistic mse_robustness mse_svm strata variance real_data iboss iboss_outliers"
_TABLES = "omvrs time_logistic time_svm coefficients_covertype coefficients_susy"
# By group: each word that may stand before such a number, as in `case3` or `fig4`.
_NUMBERED = {
    "case": {"": _CASES, "case": _CASES, "boundary": "svm1 svm2 svm3 svm4"},
    "experiment": {"figure": _FIGURES, "fig": _FIGURES, "table": _TABLES},
}
# Keys that the study itself reads and that take one value, so that a list means several.
_SINGLE_VALUED = "model N k ridge mixing probabilities strata draw pilot pooled"
# A user's function that has one of these names is given the built-in's other settings, as it was in
# version 0.1. Later built-ins give none, or each new one could change a user's existing study.
_NAMES_OF_VERSION_0_1 = f"""{_CASES} svm1 svm2 svm3 svm4 T3 mixNormal rare linear quantile softmax
    adult covertype susy file accuracy excess_loss averaging case_control default full iboss lcc
    mscle mvrs_o_pooled mvrs_u_pooled negative one_step osmac osmac_l oss slev unif_n0_plus_n
    unweighted unweighted_l"""
LABELS = ("free", "paid")
FILE_READER = "mvrs_sim.data.file:load_dataset"


def definition_files(group: str, folder: Path | None) -> dict[str, Path]:
    """The file behind each name of a group. A user's own replaces a built-in of the same name."""
    places = [ROOT / "experiments" if group == "experiment" else CONF / group]
    if folder:
        places.append(folder / group)
    return {path.stem: path for place in places for path in place.glob("*.yaml")}


def options(group: str, folder: Path | None) -> list[str]:
    """The names that can be chosen in a group."""
    return sorted(definition_files(group, folder), key=str.lower)


def builds_on_file(group: str, name: str, entry: Mapping, folder: Path | None) -> bool:
    """Whether a definition given in Python adds to the file of its name, or stands alone."""
    path = definition_files(group, folder).get(name)
    if path is None:
        return False
    is_complete = "function" in entry or is_frame(entry.get("data"))
    is_built_in = path.parent == CONF / group
    if is_complete and is_built_in:
        return name in _NAMES_OF_VERSION_0_1.split()
    return True


def known_name(group: str, name: object, folder: Path | None) -> str | None:
    """The name that is meant, also by the paper's spelling of it: 3, MVRS-O or figure1."""
    names = options(group, folder)
    if str(name) in names:
        return str(name)
    spellings = {
        f"{prefix}{number}": known
        for prefix, listed in _NUMBERED.get(group, {}).items()
        for number, known in enumerate(listed.split(), 1)
    }
    spellings |= {_simplified(known): known for known in names}
    return spellings.get(_simplified(name))


def chosen_name(group: str, name: object, folder: Path | None) -> str:
    """As `known_name`, but an unknown name or an experiment of the wrong form is refused."""
    known = known_name(group, name, folder)
    if known is None:
        error = unknown_name(group, name, options(group, folder))
        raise error if folder else InputError(f"{error}. Your own need --config-dir")
    if group == "experiment":
        check_experiment(definition_files(group, folder)[known])
    return known


def _simplified(name: object) -> str:
    """A name's letters and digits alone, in lower case."""
    return "".join(filter(str.isalnum, str(name).lower()))


def as_written(group: str, name: str, folder: Path | None) -> Definition:
    """A definition as its file has it, or nothing if it has no file."""
    path = definition_files(group, folder).get(name)
    content: Any = OmegaConf.to_container(OmegaConf.load(path)) if path else {}
    return content.get(name) or {}


def code_folders(group: str, folder: Path | None) -> list[Path]:
    """Where a Python file that a definition names is sought."""
    return [folder / group, folder, Path.cwd()] if folder else [Path.cwd()]


def variants(group: str, name: str, entry: Definition, folder: Path | None) -> list[Definition]:
    """One definition for each combination of the values of the settings that are given as lists."""
    written = as_written(group, name, folder)
    return list(_combinations(entry, written, code_folders(group, folder)))


def _combinations(entry: Mapping, written: Any, folders: Sequence[Path]) -> Iterator[Definition]:
    """The variants of a definition, or of the model within one. `written` is its file's form."""
    written = written if isinstance(written, Mapping) else {}
    choices = []
    for key, value in entry.items():
        if key == "model" and isinstance(value, Mapping):
            choices.append(list(_combinations(value, written.get(key), folders)))
        elif _is_list_like(value) and _takes_one_value(key, entry, written, folders):
            if not len(value):
                raise InputError(f"{key} is an empty list")
            choices.append(value.tolist() if hasattr(value, "tolist") else list(value))
        else:
            choices.append([value])
    return (dict(zip(entry, values, strict=True)) for values in product(*choices))


def _is_list_like(value: object) -> bool:
    """Whether a value is a flat collection, such as a list, a range or a 1-D array."""
    is_several = isinstance(value, Collection) and not isinstance(value, str | bytes | Mapping)
    return is_several and getattr(value, "ndim", 1) == 1


def is_frame(value: object) -> bool:
    """Whether a value is a data frame, of any library."""
    return hasattr(value, "columns") and not callable(value)


def _takes_one_value(key: str, entry: Mapping, written: Mapping, folders: Sequence[Path]) -> bool:
    """Whether a list for this setting means several values to try, and is not itself one value.

    A vector of means, say, is one value. The setting's usual value decides: that in the
    definition's file, or else its default or its annotation in the function.
    """
    if key in _SINGLE_VALUED.split() or (key in SAMPLER_PARTS and "function" not in entry):
        return True
    if key == "labels" and all(str(value) in LABELS for value in entry[key]):
        return True
    if entry.get("function") == FILE_READER:
        return key != "na"  # the words for a missing value
    usual = written.get(key)
    function = entry.get("function", entry.get("probabilities"))
    if usual is None and names_code(function):
        parameters = NamedCode.find(function, {}, folders).parameters()
        if key in parameters:
            return _is_scalar(parameters[key])
    return isinstance(usual, str | int | float)


def _is_scalar(parameter: inspect.Parameter) -> bool:
    """Whether a function's parameter is one number or word, by its annotation or its default."""
    types = inspect.formatannotation(parameter.annotation).strip("'").split(" | ")
    is_annotated = {"int", "float", "str", "bool", "None"}.issuperset(types)
    return is_annotated or isinstance(parameter.default, str | Real)
