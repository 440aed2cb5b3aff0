"""The command `mvrs-fit`. Heavy imports wait until the arguments have been checked."""

import argparse
import json
import math
import os
import signal
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, TextIO

from mvrs_sim.catalogue import MODEL_NAMES, check_model_name, definitions
from mvrs_sim.errors import InputError, MvrsError, unknown_name
from mvrs_sim.io.disk import check_writable, write_atomically

if TYPE_CHECKING:
    import pandas as pd

    from mvrs_sim.api.fit_formula import FormulaFit
    from mvrs_sim.formula.rows import FormulaRows

# A table that was fitted whole is its own subsample, but a large one is not worth copying.
MAX_SAVED_BYTES = 1 << 28
STATISTICS = ("deviance", "llf", "aic", "dispersion", "df_resid")
EPILOG = """\
example:
  mvrs-fit claims.csv.gz 'n_claims ~ age + C(region) + offset(log(exposure))' --model poisson

The formula is evaluated as Python, so it must be your own. Nothing in FILE is evaluated."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see mvrs-fit --help)")


def main(argv: Sequence[str] | None = None) -> int:
    try:
        _run(**vars(_parser().parse_args(argv)))
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (MvrsError, OSError) as error:
        _print([f"error: {error}"], sys.stderr)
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
        description="Fit a model to a table of any size, from a subsample of its rows.",
        epilog=EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("file", metavar="FILE", help="CSV, TSV or LIBSVM, plain or packed; Parquet file or folder")
    add("formula", metavar="FORMULA", help="such as 'y ~ x + C(group)' or 'y ~ .'")
    add(
        "--model",
        default="logistic",
        help=f"{', '.join(MODEL_NAMES)}, 'quantile(0.9)' or 'tweedie(1.5)' (default: logistic)",
    )
    add("--sample-weight", metavar="COLUMN", help="survey or exposure weights, on any scale")
    add("--freq-weight", metavar="COLUMN", help="how many rows each row stands for")
    add("--cluster", metavar="COLUMN", help="rows with the same value need not be independent")
    add("--cov-type", help="of the standard errors: HC0 (default), HC1 or nonrobust")
    add("--json", dest="as_json", action="store_true", help="print JSON in place of the table")
    add("--save", type=Path, metavar="OUT", help="write the weighted subsample: .csv or .parquet")
    add(
        "--condense",
        type=Path,
        metavar="OUT",
        help="fit all rows, and write --n of them (default: 2000) whose weighted fit is the same",
    )

    add = parser.add_argument_group("fitting (the defaults need no tuning)").add_argument
    add("--sampler", help=", ".join(definitions("sampler")))
    add("--seed", type=number, help="repeats a result")
    add("--n", type=number, help="size of the subsample")
    add("--n0", type=number, help="size of the pilot")
    add("--k", type=number, help="number of strata")
    add("--refine", type=passes, help="correcting passes: auto (default), or 0 for the paper's fit")
    add("--ridge", type=float, help="penalty on the slopes")

    add = parser.add_argument_group(
        "reading text (each is found from the file if absent)"
    ).add_argument
    add("--delimiter", help="one character, tab or space")
    add("--decimal", metavar="MARK", help="'.' or ','; the other then separates thousands")
    add("--encoding", help="such as utf-8 or cp1250")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--skip", type=number, metavar="LINES", help="lines above the table")
    add("--na", action="append", metavar="TEXT", help="a missing value's spelling; can be repeated")
    add("--member", help="the file to read in a zip")
    return parser


def number(text: str) -> float:
    """Keeps every digit of a long seed, and takes 1e4 too."""
    return int(text) if text.lstrip("-").isdigit() else float(text)


def passes(text: str) -> str | float:
    return text if text == "auto" else number(text)


def _run(
    file: str,
    formula: str,
    model: str,
    as_json: bool = False,
    save: Path | None = None,
    condense: Path | None = None,
    **options: Any,
) -> None:
    check_model_name(model)
    if "sampler" in options and options["sampler"] not in definitions("sampler"):
        raise unknown_name("sampler", options["sampler"], definitions("sampler"))
    if save and condense:
        raise InputError("give --save or --condense, not both")
    if out := save or condense:
        _check_destination("--save" if save else "--condense", out, Path(file).expanduser())
    with _stopping_at_once():
        from mvrs_sim.api.condense import DEFAULT_ROWS, condensed
        from mvrs_sim.api.fit_formula import fitted

    if condense:
        n, seed = options.pop("n", DEFAULT_ROWS), options.pop("seed", None)
        fit, table = condensed(formula, file, model, n, seed, options, progress=True)
        _show(fit, as_json)
        _save(table, condense)
        return
    with fitted(formula, file, model, options, progress=True) as (fit, rows):
        _show(fit, as_json)  # first, so that it is not lost if the subsample cannot be written
        if save is not None:
            _save(_subsample(fit, rows), save)


def _show(fit: "FormulaFit", as_json: bool) -> None:
    text = json.dumps(_as_json(fit), indent=2) if as_json else fit.summary()
    _print(text.split("\n"), sys.stdout)


@contextmanager
def _stopping_at_once() -> Iterator[None]:
    """A library that Ctrl-C catches while it loads may report an ImportError, or carry on."""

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


def _print(lines: Sequence[str], stream: TextIO) -> None:
    """Escape what the terminal cannot show, or would obey, in the data's names and labels."""
    encoding = stream.encoding or "utf-8"
    for line in lines:
        shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
        print(shown.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def _as_json(fit: "FormulaFit") -> dict[str, Any]:
    def finite(pairs: Iterable[tuple[str, float]]) -> dict[str, float | None]:
        return {name: value if math.isfinite(value) else None for name, value in pairs}

    def by_name(values: Any) -> dict[str, float | None]:
        return finite(zip(fit.names, values.to_numpy().ravel(order="F").tolist(), strict=True))

    classes = None
    if fit.classes is not None:
        classes = [c if isinstance(c, int | float) else str(c) for c in fit.classes]
    return {
        "model": fit.model,
        "sampler": fit.sampler,
        "ridge": fit.ridge,
        "params": by_name(fit.params),
        "bse": by_name(fit.bse),
        "cov_type": fit.cov_type,
        "n_clusters": fit.n_clusters,
        **finite((name, getattr(fit, name)) for name in STATISTICS),
        "n_rows": fit.n_rows,
        "n_dropped": fit.n_dropped,
        "classes": classes,
        "positive": classes[1] if classes and len(classes) == 2 else None,
        "notes": list(fit.notes),
    }


def _check_destination(flag: str, save: Path, data: Path) -> None:
    if save.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{flag} needs a name that ends in .csv or .parquet, not {save}")
    if save.resolve().is_relative_to(data.resolve()):
        raise InputError(f"{flag} {save} would overwrite or add to the data")
    if save.is_dir():
        raise InputError(f"{flag} {save} is a folder")
    check_writable(flag, save.parent)


def _subsample(fit: "FormulaFit", rows: "FormulaRows") -> "pd.DataFrame":
    if fit.sampler == "full" and rows.nbytes > MAX_SAVED_BYTES:
        raise InputError(
            "all rows were fitted, so there is no subsample to save. Try --sampler mvrs_o"
        )
    table = fit._subsample(rows)
    if taken := {"mvrs_row", "mvrs_weight"}.intersection(table.columns):
        raise InputError(f"cannot save the subsample: the data has a column {taken.pop()!r}")
    return table.assign(mvrs_row=fit.indices, mvrs_weight=fit.weights)


def _save(table: "pd.DataFrame", path: Path) -> None:
    from mvrs_sim.io.spreadsheet import to_csv

    if path.suffix.lower() == ".csv":
        write_atomically(path, to_csv(table).encode())
    else:
        write_atomically(path, table.to_parquet(index=False))


if __name__ == "__main__":
    sys.exit(main())
