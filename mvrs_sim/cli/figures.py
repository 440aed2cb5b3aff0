"""The command `python -m mvrs_sim.report`, which `make figures` runs.

It runs the study behind each of the paper's figures and tables, writes the report, and prints a
verdict on each of the paper's claims. The league's command shares its options and error handling.
"""

import argparse
import io
import logging
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mvrs_sim.errors import InputError, MvrsError, unknown_name, whole_number

if TYPE_CHECKING:
    from mvrs_sim.report.typeset.tables import Table


def main(arguments: Sequence[str] | None = None) -> None:
    run_command(_run, _parser().parse_args(arguments))


def run_command(run: Callable[[argparse.Namespace], None], options: argparse.Namespace) -> None:
    """Run a command that writes a report, so that a fault gets one line and an exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.basicConfig(format="%(message)s")
    logging.getLogger("mvrs_sim").setLevel(logging.INFO)
    try:
        run(options)
    except (MvrsError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        print("\ninterrupted: what has finished is stored", file=sys.stderr)
        sys.exit(130)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m mvrs_sim.report",
        description="Rebuild the paper's figures and tables, with a verdict on each claim. A whole "
        "run at the paper's settings writes OUT/paper; any other writes OUT/preview.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--R", type=float, help="replications (default: the paper's 1000)")
    add("--N", type=float, help="rows of each data set (default: the paper's)")
    add("--only", nargs="+", metavar="PRESET", help="run only these, then draw all that is stored")
    add_common_options(parser)
    return parser


def add_common_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that this command shares with the league's."""
    add = parser.add_argument
    add("--redraw", action="store_true", help="draw from stored results and compute nothing")
    add("--n-jobs", type=int, help="workers (default: all cores)")
    add("--data-dir", help="real data (default: $MVRS_SIM_DATA, else the user's cache)")
    add("--out", type=Path, default=Path("outputs"), help="(default: outputs)")


def asked_sizes(options: argparse.Namespace) -> dict[str, int]:
    """Those of --R and --N that were given, as whole numbers."""
    sizes = {}
    for name in ("R", "N"):
        value = getattr(options, name)
        if value is not None:
            sizes[name] = whole_number(f"--{name}", value)
    return sizes


def _run(options: argparse.Namespace) -> None:
    """Run the paper's studies, write the report and print the verdicts."""
    sizes = asked_sizes(options)
    if options.redraw and options.only:
        raise InputError("--redraw draws all that is stored, so it cannot go with --only")

    from mvrs_sim.report.paper.document import is_complete, write_report
    from mvrs_sim.report.paper.items import ITEMS
    from mvrs_sim.report.paper.runs import Runs, Size

    for name in options.only or []:
        if name not in ITEMS:
            raise unknown_name("preset", name, ITEMS)
    size = Size(**sizes)
    runs = Runs(options.out / "runs", size)
    if not options.redraw:
        runs.compute(options.only or list(ITEMS), n_jobs=options.n_jobs, data_dir=options.data_dir)
    results = runs.load()
    is_whole_paper = size == Size() and is_complete(results)
    folder = options.out / ("paper" if is_whole_paper else "preview")

    def show(verdicts: "Table") -> None:
        if size.warning:
            print(size.warning)
        for claim, verdict, evidence in verdicts.shown.itertuples(index=False):
            print(f"{claim}: {verdict}\n    {evidence}")

    write_report(results, folder, size.warning, show)
    print(f"See {folder / 'report.html'}")
    failed = [
        name for name, run in results.items() if (run.summary["failed"] == run.summary["R"]).any()
    ]
    if failed:
        raise MvrsError(f"every replication of some cell failed in: {', '.join(failed)}")
