"""The paper's names for cases and methods. Users' own keep the names they were given."""

from collections.abc import Iterable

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
}

METHODS = {
    "unif": "UNIF",
    "mvrs_u": "MVRS-U",
    "omvrs_u": "OMVRS-U",
    "opt": "OPT",
    "mvrs_o": "MVRS-O",
    "omvrs_o": "OMVRS-O",
    "iboss": "IBOSS",
    "l_opt": "L-OPT",
    "mvrs_l": "MVRS-L",
    "leverage": "Leverage",
    "balanced": "Balanced",
    "unif_n0_plus_n": "UNIF(n0 + n)",
    "mvrs_u_pooled": "MVRS-U pooled",
    "mvrs_o_pooled": "MVRS-O pooled",
    "osmac": "OSMAC-A",
    "osmac_l": "OSMAC-L",
    "unweighted": "Unweighted-A",
    "unweighted_l": "Unweighted-L",
    "mscle": "MSCLE",
    "lcc": "LCC",
    "case_control": "Case-control",
    "slev": "SLEV",
    "oss": "OSS",
    "negative": "Negative sampling",
    "one_step": "One-step",
    "averaging": "Averaging",
    "default": "Default fit",
    "full": "FULL",
}


def case_label(name: str) -> str:
    return CASES.get(name, name)


def short_case_label(name: str) -> str:
    return CASES[name].partition(" (")[0] if name in CASES else name


def method_label(name: str) -> str:
    return METHODS.get(name, name)


def listing(names: Iterable[str]) -> str:
    """Join names as a sentence would: "A, B and C"."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
