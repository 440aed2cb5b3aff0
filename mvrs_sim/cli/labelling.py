"""The two steps of `mvrs-fit` for labels that cost: `--choose-labels` and then `--labels`."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mvrs_sim.cli.fit_output import is_csv
from mvrs_sim.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from mvrs_sim.api.fit_formula import FormulaFit


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of both steps to the command's parser."""
    add = parser.add_argument_group(
        "labels that cost (FILE need not have the response)"
    ).add_argument
    add("--surrogate", metavar="COLUMN", help="the column that predicts the response")
    add("--choose-labels", type=Path, metavar="OUT", help="write the --n rows to label")
    add("--labels", metavar="LABELLED", help="fit from those rows, with the response filled in")


def check_arguments(options: dict[str, Any]) -> None:
    """Refuse flags that do not go together, and a plan that would replace work already done."""
    steps = [name for name in ("choose_labels", "labels") if name in options]
    if len(steps) > 1:
        raise InputError("give --choose-labels first, and --labels once the rows are labelled")
    if not steps:
        if "surrogate" in options:
            raise InputError("--surrogate goes with --choose-labels or --labels")
        return
    if "surrogate" not in options:
        raise InputError(f"{flag_name(steps[0])} needs --surrogate, the column of predictions")
    if "choose_labels" in options:
        if "n" not in options:
            raise InputError("--choose-labels needs --n, the number of labels")
        if options["choose_labels"].exists():
            raise InputError(
                f"{options['choose_labels']} exists, and may hold labels. Remove it, or give "
                "another name"
            )


def choose(formula: str, file: str, model: str, options: dict[str, Any]) -> "pd.DataFrame":
    """The rows that `--choose-labels` is to write."""
    from mvrs_sim.api.labelling import rows_to_label

    others = _only(options, "choose_labels", "n", "seed")
    surrogate = others.pop("surrogate")
    n = others.pop("n")
    seed = others.pop("seed", None)
    to_csv = is_csv(options["choose_labels"])
    return rows_to_label(formula, file, model, surrogate, n, seed, others, keep_text=to_csv)


def fit(formula: str, file: str, model: str, options: dict[str, Any]) -> "FormulaFit":
    """The fit that `--labels` is to print."""
    from mvrs_sim.api.labelling import fit_labels

    return fit_labels(formula, file, options["labels"], model, **_only(options, "labels"))


def _only(options: dict[str, Any], step: str, *own: str) -> dict[str, Any]:
    """The options to pass on to a step. Any that it would ignore is refused."""
    from mvrs_sim.io.read_options import READ_OPTIONS

    for name in options:
        if name not in (step, "surrogate", *own, *READ_OPTIONS):
            raise InputError(f"{flag_name(name)} does not go with {flag_name(step)}")
    return {name: value for name, value in options.items() if name != step}


def flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")
