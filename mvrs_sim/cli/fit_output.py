"""What `mvrs-fit` prints and writes. Importing this loads no numerical library."""

import json
import math
import sys
import textwrap
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from mvrs_sim.errors import InputError
from mvrs_sim.io.disk import check_writable, write_atomically

if TYPE_CHECKING:
    import pandas as pd

    from mvrs_sim.api.condense import Condensed
    from mvrs_sim.api.fit_formula import FormulaFit

STATISTICS = ("deviance", "llf", "aic", "dispersion", "df_resid")
ONLY_THE_FORMULA = (
    "The condensed rows stand for the whole table only in the terms of this formula. Tests on any"
    " other column or term are invalid: pure noise is usually significant. Put a grouping column"
    " in the formula, as C(group)."
)


def print_text(text: str, stream: TextIO) -> None:
    """Escape what the terminal cannot show, or would obey, in the data's names and labels."""
    for line in text.split("\n"):
        print_line(line, stream)


def print_line(line: str, stream: TextIO) -> None:
    """As `print_text`, but a line break is escaped too."""
    encoding = stream.encoding or "utf-8"
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
    print(shown.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def show_fit(fit: "FormulaFit", as_json: bool) -> None:
    """Print a fit's summary, or its results as JSON."""
    print_text(json.dumps(_as_json(fit), indent=2) if as_json else fit.summary(), sys.stdout)


def show_condensed(result: "Condensed", as_json: bool) -> None:
    """Print the fit of all rows, and how far the condensed rows can be trusted."""
    rows = len(result.table)
    se_error = result.table.attrs["mvrs_se_error"]
    if as_json:
        print_line(f"warning: {ONLY_THE_FORMULA}", sys.stderr)
        formula = result.table.attrs["mvrs_formula"]
        condensed = {"n_rows": rows, "se_error": se_error, "formula": formula}
        print_text(
            json.dumps(_as_json(result.fit) | {"condensed": condensed}, indent=2), sys.stdout
        )
    else:
        rounded_up = max(math.ceil(se_error * 10_000), 1) / 10_000
        accuracy = (
            f"Condensed to {rows:,} rows. With mvrs_weight as counts, their model-based standard"
            f" errors are within {rounded_up:.2%} of the whole table's."
        )
        parts = [
            textwrap.fill(ONLY_THE_FORMULA, 80),
            result.fit.summary(),
            textwrap.fill(accuracy, 80),
        ]
        print_text("\n\n".join(parts), sys.stdout)
    sys.stdout.flush()
    for message in result.warnings:
        print_line(f"warning: {message}", sys.stderr)


def _as_json(fit: "FormulaFit") -> dict[str, Any]:
    """A fit's results as JSON can hold them, with null for a number that is not finite."""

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


def is_csv(path: Path) -> bool:
    return path.suffix.lower() == ".csv"


def check_destination(flag: str, path: Path, data: str) -> None:
    """Refuse, before any work is done, a path that cannot or must not be written."""
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{flag} needs a name that ends in .csv or .parquet, not {path}")
    if path.resolve().is_relative_to(Path(data).expanduser().resolve()):
        raise InputError(f"{flag} {path} would overwrite or add to the data")
    if path.is_dir():
        raise InputError(f"{flag} {path} is a folder")
    check_writable(flag, path.parent)


def save_table(table: "pd.DataFrame", path: Path) -> None:
    """Write CSV or Parquet, by the path's suffix, and say if any text had to be changed."""
    from mvrs_sim.io.spreadsheet import guarded_columns, to_csv

    if not is_csv(path):
        write_atomically(path, _as_parquet(table, path))
        return
    write_atomically(path, to_csv(table).encode())
    if guarded := guarded_columns(table):
        print_line(
            f"warning: in {path}, text that a spreadsheet would run as a formula now begins with an"
            f" apostrophe, as in '+. That changes labels in {', '.join(map(repr, guarded))},"
            " and can change a fit. A .parquet file keeps them as they are.",
            sys.stderr,
        )


def _as_parquet(table: "pd.DataFrame", path: Path) -> bytes:
    """The bytes of a Parquet file with the frame's columns and attrs. `path` is for errors."""
    import pyarrow as pa
    import pyarrow.parquet

    name, count = Counter(table.columns).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"cannot write {path}: {count} columns are named {name!r}. Rename one, or write .csv"
        )
    try:
        columns = pa.Table.from_pandas(table, preserve_index=False)
        record = columns.schema.pandas_metadata
        # pandas cannot read its own record of a column of lists or structs in Arrow's form.
        record["columns"] = [c for c in record["columns"] if "[pyarrow]" not in c["numpy_type"]]
        metadata = {"pandas": json.dumps(record), "PANDAS_ATTRS": json.dumps(table.attrs)}
        buffer = pa.BufferOutputStream()
        pa.parquet.write_table(columns.replace_schema_metadata(metadata), buffer)
    except pa.ArrowException as error:
        raise InputError(f"cannot write {path}: {error.args[-1]}. Write .csv instead") from None
    return buffer.getvalue().to_pybytes()
