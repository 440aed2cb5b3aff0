"""The built-in models, cases and samplers by name.

Each case and sampler is defined by one YAML file in conf/, which this module reads. It imports no
numerical library, so that a command can refuse a wrong name at once.
"""

import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from mvrs_sim.errors import InputError, unknown_name

PACKAGE = Path(__file__).resolve().parent
# A wheel holds conf/ and experiments/ inside the package, and a checkout beside it.
ROOT = PACKAGE if (PACKAGE / "conf").is_dir() else PACKAGE.parent
CONF = ROOT / "conf"
# The compiled loader is several times faster, but not every build of PyYAML has it.
_SAFE_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)

MODEL_NAMES = (
    "logistic",
    "linear",
    "poisson",
    "gamma",
    "softmax",
    "svm",
    "probit",
    "quantile",
    "tweedie",
)
SURVIVAL_MODELS = ("cox", "weibull")  # each a Model, where the others are a Loss
_MODEL_ALIASES = {
    "binomial": "logistic",
    "gaussian": "linear",
    "ols": "linear",
    "multinomial": "softmax",
}
_MODEL_WITH_NUMBER = re.compile(
    r"(quantile|tweedie)\(\s*(?:(?:tau|power)\s*=\s*)?(-?\d*\.?\d+)\s*\)"
)
# The keys of a sampler's definition that a study reads. The others are the sampler's settings.
METHOD_KEYS = ("function", "uses", "baseline")
# The key of a sampler's look. Because of its hyphen, no function's parameter can have this name.
_LOOK_KEY = "shown-as"


class Look(NamedTuple):
    """How figures and tables show a built-in sampler. It has no effect on any result.

    A marker is Matplotlib's name for one, or a tuple of its number of points, its kind (0 for a
    polygon, 1 for a star) and its angle. Legends list the samplers by increasing `order`.
    """

    label: str
    colour: str
    marker: str | tuple[int, ...]
    order: float


@cache
def definitions(group: str) -> Mapping[str, Mapping[str, Any]]:
    """What a study needs to run each built-in "case" or "sampler", by name."""
    return {name: without_look(entry) for name, entry in _read_group(group).items()}


@cache
def sampler_looks() -> Mapping[str, Look]:
    """The look of each built-in sampler, in the order of a legend."""
    looks = {}
    for name, entry in _read_group("sampler").items():
        if _LOOK_KEY in entry:
            look = Look(**entry[_LOOK_KEY])
            if not isinstance(look.marker, str):
                look = look._replace(marker=tuple(look.marker))
            looks[name] = look
    return dict(sorted(looks.items(), key=lambda item: item[1].order))


def without_look(definition: Mapping[str, Any]) -> dict[str, Any]:
    """A sampler's definition without its look, which is not one of its settings."""
    return {key: value for key, value in definition.items() if key != _LOOK_KEY}


@cache
def _read_group(group: str) -> Mapping[str, Mapping[str, Any]]:
    """Each definition in conf/<group>/ by its name, just as its file has it."""
    entries = {}
    for path in sorted((CONF / group).glob("*.yaml")):
        content = yaml.load(path.read_bytes(), _SAFE_LOADER)
        if path.stem in content:  # Other files, such as omvrs.yaml, only list several definitions.
            entries[path.stem] = content[path.stem]
    return entries


def survival_model_name(text: str) -> str | None:
    """The survival model that the text names, or None if it names none."""
    name = text.strip().lower()
    return name if name in SURVIVAL_MODELS else None


def check_model_name(text: str) -> tuple[str, tuple[float, ...]]:
    """The built-in loss that text such as "ols" or "quantile(0.9)" names, and its arguments."""
    name = text.strip().lower()
    if match := _MODEL_WITH_NUMBER.fullmatch(name):
        return match[1], (float(match[2]),)
    if name in SURVIVAL_MODELS:
        raise InputError(
            f"the {name} model has no loss of a linear predictor, which this needs. "
            "fit, fit_formula and studies take it"
        )
    if name not in (*MODEL_NAMES, *_MODEL_ALIASES):
        choices = [*MODEL_NAMES, "quantile(0.9)", "tweedie(1.5)", *SURVIVAL_MODELS]
        raise unknown_name("model", text, choices)
    return _MODEL_ALIASES.get(name, name), ()
