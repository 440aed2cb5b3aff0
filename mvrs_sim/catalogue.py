"""The built-in models, cases and samplers by name. Commands check a name before NumPy loads."""

import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from mvrs_sim.errors import InputError, unknown_name

PACKAGE = Path(__file__).resolve().parent
# A wheel holds conf/ and experiments/ inside the package, and a checkout beside it.
ROOT = PACKAGE if (PACKAGE / "conf").is_dir() else PACKAGE.parent
CONF = ROOT / "conf"

MODEL_NAMES = (
    *("logistic", "linear", "poisson", "gamma", "softmax", "svm"),
    *("probit", "quantile", "tweedie"),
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


@cache
def definitions(group: str) -> Mapping[str, Mapping[str, Any]]:
    """Each built-in "case" or "sampler", from its file in conf/, which is its only definition."""
    files = sorted((CONF / group).glob("*.yaml"))
    contents = {path.stem: yaml.safe_load(path.read_bytes()) for path in files}
    return {name: content[name] for name, content in contents.items() if name in content}


def survival_model_name(text: str) -> str | None:
    name = text.strip().lower()
    return name if name in SURVIVAL_MODELS else None


def check_model_name(text: str) -> tuple[str, tuple[float, ...]]:
    """The built-in loss that text such as "ols" or "quantile(0.9)" names, and its arguments."""
    name = text.strip().lower()
    if match := _MODEL_WITH_NUMBER.fullmatch(name):
        return match[1], (float(match[2]),)
    if name in SURVIVAL_MODELS:
        raise InputError(
            f"the {name} model is fitted to arrays, by mvrs_sim.fit(X, y, {name!r}) with the time "
            "and the event as the columns of y, or in a study"
        )
    if name not in (*MODEL_NAMES, *_MODEL_ALIASES):
        choices = [*MODEL_NAMES, "quantile(0.9)", "tweedie(1.5)", *SURVIVAL_MODELS]
        raise unknown_name("model", text, choices)
    return _MODEL_ALIASES.get(name, name), ()
