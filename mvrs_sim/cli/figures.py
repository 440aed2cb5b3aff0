"""The command `python -m mvrs_sim.report`, which `make figures` runs."""

import argparse
import io
import logging
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from mvrs_sim.errors import InputError, MvrsError, unknown_name, whole_number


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
    add = parser.add_argument
    add("--redraw", action="store_true", help="draw from stored results and compute nothing")
    add("--n-jobs", type=int, help="workers (default: all cores)")
    add("--data-dir", help="real data (default: $MVRS_SIM_DATA, else the user's cache)")
    add("--out", type=Path, default=Path("outputs"), help="(default: outputs)")


def asked_sizes(options: argparse.Namespace) -> dict[str, int]:
    asked = {name: getattr(options, name) for name in ("R", "N")}
    return {name: whole_number(f"--{name}", x) for name, x in asked.items() if x is not None}


def _run(options: argparse.Namespace) -> None:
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
    folder = options.out / ("paper" if size == Size() and is_complete(results) else "preview")
    verdicts = write_report(results, folder, size.warning)

    if size.warning:
        print(size.warning)
    for claim, verdict, evidence in verdicts.shown.itertuples(index=False):
        print(f"{claim}: {verdict}\n    {evidence}")
    print(f"See {folder / 'report.html'}")
    if lost := [
        name for name, x in results.items() if (x.summary["failed"] == x.summary["R"]).any()
    ]:
        raise MvrsError(f"every replication of some cell failed in: {', '.join(lost)}")
