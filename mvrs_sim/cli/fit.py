"""The command `mvrs-fit`: its flags, and the library call that each use of it makes.

A flag that is not given is left out of the options, so that the library's own default applies.
Heavy imports wait until the arguments have been checked. fit_output.py prints and writes the
results.
"""

import argparse
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from mvrs_sim.catalogue import (
    MODEL_NAMES,
    SURVIVAL_MODELS,
    check_model_name,
    definitions,
    survival_model_name,
)
from mvrs_sim.cli import labelling
from mvrs_sim.cli.fit_output import (
    check_destination,
    is_csv,
    print_line,
    save_table,
    show_condensed,
    show_fit,
)
from mvrs_sim.errors import InputError, MvrsError, unknown_name

if TYPE_CHECKING:
    import pandas as pd

    from mvrs_sim.api.fit_formula import FormulaFit
    from mvrs_sim.formula.rows import FormulaRows

# A table that was fitted whole is its own subsample, but a large one is not worth copying.
MAX_SAVED_BYTES = 1 << 28
# The flags that each ask for more than a plain fit. All but the last name a file to write.
TASKS = ("save", "condense", "choose_labels", "labels")
# The samplers that are defined by a function and can run outside a study. To find that out from
# their declarations would import NumPy and slow the help, so a test compares this list with those.
SAMPLER_FUNCTIONS = ("full", "iboss", "oss", "osumc", "slev", "unif_n0_plus_n")
EPILOG = """\
example:
  mvrs-fit claims.csv.gz "n_claims ~ age + C(region) + offset(log(exposure))" --model poisson

The formula is evaluated as Python, so it must be your own. Nothing in FILE is evaluated."""


class _Parser(argparse.ArgumentParser):
    """Reports a wrong argument like any other fault, in one line."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see mvrs-fit --help)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit code."""
    try:
        _run(**vars(_parser().parse_args(argv)))
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (MvrsError, OSError) as error:
        print_line(f"error: {error}", sys.stderr)
        return 1
    except MemoryError:
        print("error: out of memory; use fewer terms or a smaller --n", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        "mvrs-fit",
        description="Fit a model to all rows of a table of any size, or choose a few of its rows.",
        epilog=EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    _add_model_flags(parser)
    _add_subsample_flags(parser)
    labelling.add_arguments(parser)
    _add_reading_flags(parser)
    return parser


def _add_model_flags(parser: argparse.ArgumentParser) -> None:
    models = ", ".join([*MODEL_NAMES, *SURVIVAL_MODELS])
    add = parser.add_argument
    add("file", metavar="FILE", help="CSV, TSV or LIBSVM, plain or packed; Parquet file or folder")
    add("formula", metavar="FORMULA", help='such as "y ~ x + C(group)" or "Surv(time, event) ~ ."')
    add(
        "--model",
        default="logistic",
        help=f'{models}, "quantile(0.9)" or "tweedie(1.5)" (default: logistic)',
    )
    add("--ties", choices=["breslow", "efron"], help="cox's rule for tied times (default: breslow)")
    add("--ridge", type=float, help="penalty on the slopes")
    add("--sample-weight", metavar="COLUMN", help="survey or exposure weights, on any scale")
    add("--freq-weight", metavar="COLUMN", help="how many rows each row stands for")
    add("--cluster", metavar="COLUMN", help="rows with the same value need not be independent")
    add("--cov-type", help="of the standard errors: HC0 (default), HC1 or nonrobust")
    add("--json", dest="as_json", action="store_true", help="print JSON in place of the table")


def _add_subsample_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("choosing rows (by default all are fitted)").add_argument
    add(
        "--condense",
        type=Path,
        metavar="OUT",
        help="write --n rows (default: 2000) whose weighted fit is that of all: .csv or .parquet",
    )
    add("--save", type=Path, metavar="OUT", help="write a sampler's rows: .csv or .parquet")
    add("--sampler", help=", ".join(sampler_names()))
    add("--seed", type=number, help="repeats a result")
    add("--n", type=number, help="size of the subsample")
    add("--n0", type=number, help="size of the pilot")
    add("--k", type=number, help="number of strata")
    add("--refine", type=passes, help="correcting passes: auto (default), or 0 for the paper's fit")


def _add_reading_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading text (each is found from the file if absent)")
    add = group.add_argument
    add("--delimiter", help="one character, tab or space")
    add("--decimal", metavar="MARK", help='"." or ","; the other then separates thousands')
    add("--encoding", help="such as utf-8 or cp1250")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--skip", type=number, metavar="LINES", help="lines above the table")
    add("--na", action="append", metavar="TEXT", help="a missing value's spelling; can be repeated")
    add("--member", help="the file to read in a zip")


def sampler_names() -> list[str]:
    """The built-in samplers that this command can run."""
    return [
        name
        for name, definition in definitions("sampler").items()
        if "function" not in definition or name in SAMPLER_FUNCTIONS
    ]


def number(text: str) -> float:
    """Parse a flag's number. This keeps every digit of a long seed, and takes 1e4 too."""
    return int(text) if text.lstrip("-").isdigit() else float(text)


def passes(text: str) -> str | float:
    """Parse the value of --refine."""
    return text if text == "auto" else number(text)


def _run(
    file: str,
    formula: str,
    model: Any,
    ties: str | None = None,
    as_json: bool = False,
    **options: Any,
) -> None:
    """Check the parsed flags, and do what they ask. `options` has those not named here."""
    _check_arguments(file, model, ties, options)
    with _stopping_at_once():
        import_module("mvrs_sim.api.fit_formula")
    if ties is not None:
        from mvrs_sim.models.general.survival import Cox

        model = Cox(ties=ties)

    if "condense" in options:
        _condense(file, formula, model, as_json, options)
    elif "choose_labels" in options:
        out = options["choose_labels"]
        table = labelling.choose(formula, file, model, options)
        save_table(table, out)
        advice = "Add the response, and then give the file as --labels."
        print_line(f"Wrote {len(table):,} rows to {out}. {advice}", sys.stdout)
    elif "labels" in options:
        show_fit(labelling.fit(formula, file, model, options), as_json)
    else:
        _fit(file, formula, model, as_json, options)


def _check_arguments(file: str, model: str, ties: str | None, options: dict[str, Any]) -> None:
    """Refuse what can be seen to be wrong before anything is loaded."""
    if not survival_model_name(model):
        check_model_name(model)
    if ties is not None and survival_model_name(model) != "cox":
        raise InputError("--ties goes with --model cox")
    if "sampler" in options and options["sampler"] not in definitions("sampler"):
        raise unknown_name("sampler", options["sampler"], sampler_names())
    labelling.check_arguments(options)
    flags = {labelling.flag_name(task): options[task] for task in TASKS if task in options}
    if len(flags) > 1:
        raise InputError(f"give only one of {' and '.join(flags)}")
    for flag, path in flags.items():
        if flag != "--labels":
            check_destination(flag, path, file)


def _fit(file: str, formula: str, model: Any, as_json: bool, options: dict[str, Any]) -> None:
    """Fit the model and print the result. With --save, write the fitted rows too."""
    from mvrs_sim.api.fit_formula import fitted

    out = options.pop("save", None)
    with fitted(formula, file, model, options, progress=True) as (fit, rows):
        show_fit(fit, as_json)  # first, so that it is not lost if the subsample cannot be written
        if out is not None:
            save_table(_subsample(fit, rows), out)


def _condense(file: str, formula: str, model: Any, as_json: bool, options: dict[str, Any]) -> None:
    """Print the fit of all rows, and write the condensed table."""
    from mvrs_sim.api.condense import DEFAULT_ROWS, condensed

    out = options.pop("condense")
    n = options.pop("n", DEFAULT_ROWS)
    seed = options.pop("seed", None)
    cov_type = options.pop("cov_type", "HC0")
    result = condensed(
        formula,
        file,
        model,
        n,
        seed,
        options,
        progress=True,
        keep_text=is_csv(out),
        cov_type=cov_type,
    )
    show_condensed(result, as_json)
    save_table(result.table, out)


def _subsample(fit: "FormulaFit", rows: "FormulaRows") -> "pd.DataFrame":
    """The formula's columns at the fitted rows, with each row's position and weight."""
    if fit.sampler == "full" and rows.nbytes > MAX_SAVED_BYTES:
        raise InputError(
            "all rows were fitted, so there is no subsample to save. Try --sampler mvrs_o"
        )
    table = fit._subsample(rows)
    if taken := {"mvrs_row", "mvrs_weight"}.intersection(table.columns):
        raise InputError(f"cannot save the subsample: the data has a column {taken.pop()!r}")
    return table.assign(mvrs_row=fit.indices, mvrs_weight=fit.weights)


@contextmanager
def _stopping_at_once() -> Iterator[None]:
    """Make Ctrl-C end the process at once.

    A library that is interrupted while it loads may otherwise report an ImportError, or carry on.
    """

    def stop(*_: object) -> NoReturn:
        print("interrupted", file=sys.stderr, flush=True)
        os._exit(130)

    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if __name__ == "__main__":
    sys.exit(main())
