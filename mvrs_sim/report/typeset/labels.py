"""What cases, methods, settings and measures are called in print.

A name that a user chose comes first; it holds within a `renaming` context. Then comes the built-in
label, which is the paper's if the paper has one. Anything else keeps its name in the config.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from mvrs_sim.catalogue import sampler_looks

CASES = {
    "mzNormal": "Case 1 (mzNormal)",
    "nzNormal": "Case 2 (nzNormal)",
    "ueNormal": "Case 3 (ueNormal)",
    "EXP": "Case 4 (EXP)",
    "heterogeneous": "Case 5 (heterogeneous)",
    "misspecified": "Case 6 (misspecified)",
    "svm1": "Boundary 1 (linear)",
    "svm2": "Boundary 2 (different weights)",
    "svm3": "Boundary 3 (non-linear)",
    "svm4": "Boundary 4 (jump)",
    "susy": "SUSY",
    "covertype": "Covertype",
    "adult": "Adult",
    "rare": "Rare events",
    "linear": "Linear model",
    "softmax": "Softmax model",
    "quantile": "Quantile regression",
    "cox": "Cox model",
    "weibull": "Weibull model",
    "adult_labels": "Adult with paid labels",
    "covertype_labels": "Covertype with paid labels",
    "adult_categories": "Adult with categories",
    "adult_poor_labels": "Adult with a poor surrogate",
    "elimination": "Costly model (an ODE)",
}

_MEASURES = {
    "mse": "MSE",
    "mahalanobis": "Mahalanobis error",
    "over_theory": "MSE / asymptotic MSE",
    "excess_loss": "Excess loss",
    "accuracy": "Accuracy",
    "coverage": "Coverage",
    "gain": "Gain",
    "median_squared_error": "Median squared error",
    "mse_cv": "MSE with a control variate",
    "mse_estimated": "Estimated MSE",
    "mse_asymptotic": "Asymptotic MSE",
    "rows": "Rows",
    "rows_held": "Rows held",
    "passes": "Passes",
    "labels": "Labels",
    "failed": "Failed fits",
    "warned": "Fits with a warning",
}
# The symbols of settings, by the last part of their keys.
_SYMBOLS = {"n0": "n₀", "rho": "ρ", "sigma": "σ", "alpha": "α", "tau": "τ", "ridge": "λ"}
# Settings that are called by a word, and then the longer names that some have on an axis.
_HEADS = {"refine": "Refinements", "outliers": "Outliers", "seed": "Seed", "target": "Target"}
_AXES = {
    "n": "Subsample size n",
    "n0": "Pilot size n₀",
    "k": "Number of strata k",
    "N": "Full data size N",
    "refine": "Refinement passes",
    "outliers": "Proportion of outliers α",
    "sampler.iboss.share": "Share of rows that IBOSS shortlists",
}
# The paper's symbols where they stand alone, so that they can be set in italics.
SYMBOL = re.compile(r"(?<![^ (])([nkN](?=[ ₀,;:)]|\.?$|\. )|R(?= =)|(?<=this )R)")

_chosen: ContextVar[Mapping[str, str]] = ContextVar("labels")


@contextmanager
def renaming(labels: Mapping[str, str]) -> Iterator[None]:
    """A context in which these names of cases, methods, settings, metrics and terms are used."""
    token = _chosen.set(labels)
    try:
        yield
    finally:
        _chosen.reset(token)


def label(name: str, usual: str | None = None) -> str:
    """The user's label for a name, else its `usual` label, else the name itself."""
    return _chosen.get({}).get(name, usual or name)


def case_label(name: str) -> str:
    return label(name, CASES.get(name))


def short_case_label(name: str) -> str:
    """Such as "Case 1" for "Case 1 (mzNormal)"."""
    return label(name, CASES.get(name, "").partition(" (")[0])


def method_label(name: str) -> str:
    look = sampler_looks().get(name)
    return label(name, look.label if look else None)


def measure_label(name: str) -> str:
    return label(name, _MEASURES.get(name))


def setting_label(name: str, as_head: bool = True) -> str:
    """A setting's label as the head of a column, or else for use within a phrase.

    `case.rho` is "ρ". `sampler.iboss.share` is "IBOSS share" as a head, and "share" in a phrase.
    """
    if name in _HEADS:
        return label(name, _HEADS[name] if as_head else _HEADS[name].lower())
    parts = name.split(".")
    usual = _SYMBOLS.get(parts[-1], parts[-1])
    if as_head and name.startswith("sampler."):
        usual = f"{method_label(parts[1])} {usual}"
    return label(name, usual)


def setting_heads(names: Sequence[str]) -> dict[str, str]:
    """Each setting's label, or its key if the label would head another column too."""
    heads = {name: setting_label(name) for name in names}
    all_heads = [*heads.values(), "Case", "Method", "MSE"]
    return {name: head if all_heads.count(head) == 1 else name for name, head in heads.items()}


def axis_label(name: str) -> str:
    """A setting's label on an axis, such as "Subsample size n"."""
    return label(name, _AXES.get(name) or setting_label(name))


def listing(names: Iterable[str]) -> str:
    """Join names as a sentence would: "A, B and C"."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
