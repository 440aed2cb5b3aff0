"""The built-in models, cases and samplers by name. Commands check a name before NumPy loads."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import yaml

PACKAGE = Path(__file__).resolve().parent
# A wheel holds conf/ and experiments/ inside the package, and a checkout beside it.
ROOT = PACKAGE if (PACKAGE / "conf").is_dir() else PACKAGE.parent
CONF = ROOT / "conf"

MODEL_NAMES = ("logistic", "linear", "poisson", "gamma", "softmax", "svm")
# The keys of a sampler's definition that a study reads. The others are the sampler's settings.
METHOD_KEYS = ("function", "uses", "baseline")


@cache
def definitions(group: str) -> Mapping[str, Mapping[str, Any]]:
    """Each built-in "case" or "sampler", from its file in conf/, which is its only definition."""
    files = sorted((CONF / group).glob("*.yaml"))
    contents = {path.stem: yaml.safe_load(path.read_bytes()) for path in files}
    return {name: content[name] for name, content in contents.items() if name in content}
