"""The command `python -m mvrs_sim.cli.rerun`, with which a referee checks a folder of results.

A *cell* is one sampler on one case at one value of every setting. study/rerun.py does the work.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mvrs_sim.cli.figures import run_command
from mvrs_sim.errors import InputError, MvrsError, whole_number
from mvrs_sim.io.disk import check_writable

if TYPE_CHECKING:
    from mvrs_sim.study.agreement import Comparison

DIFFERENCES_SHOWN = 20


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command with these arguments, or else with those of the command line."""
    run_command(_run, _parser().parse_args(arguments))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m mvrs_sim.cli.rerun",
        description="Run the study in a results folder afresh, and say whether the results agree "
        "with those stored. The exit code is 1 if they do not. The folder is not changed. This "
        "runs the folder's code, so use it only on a folder that you trust.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="a study's results, which may have been moved")
    add("--R", type=float, help="run only the first R replications (default: all)")
    add("--n-jobs", type=int, help="workers (default: all cores)")
    add("--data-dir", type=Path, help="where the data files are, if they have moved")
    add("--out", type=Path, help="write the fresh results and their report to this other folder")
    return parser


def _run(options: argparse.Namespace) -> None:
    """Check the options, run the study again, and print the verdict."""
    from mvrs_sim.study.rerun import Options, rerun

    folder = options.folder.expanduser()
    replications = None if options.R is None else whole_number("--R", options.R)
    data_dir = options.data_dir and options.data_dir.expanduser()
    out = options.out and options.out.expanduser()
    if out:
        if out.resolve().is_relative_to(folder.resolve()):
            raise InputError(f"--out must lie outside {folder}, which is not to be changed")
        check_writable("--out", out)

    print(f"Running the study in {folder} afresh. This runs the folder's code.", flush=True)
    comparison = rerun(folder, Options(replications, options.n_jobs, data_dir, timed=bool(out)))
    if out and comparison.fresh:
        _write_report(comparison, out)
    _conclude(comparison)


def _write_report(comparison: "Comparison", out: Path) -> None:
    """Write the fresh results of all jobs to `out`, with their figures and page."""
    from mvrs_sim.report.results import Results
    from mvrs_sim.study.storage.merge import merge

    page = Results(**vars(merge(comparison.fresh))).report(out)
    print(f"The fresh results are in {page}")


def _conclude(comparison: "Comparison") -> None:
    """Print the verdict, and raise unless everything was run again and agrees."""
    from mvrs_sim.study.agreement import TOLERANCE

    if comparison.differences:
        print(*comparison.differences[:DIFFERENCES_SHOWN], sep="\n", flush=True)
        raise MvrsError(f"the results differ in {_count(len(comparison.differences), 'place')}")
    if comparison.compared:
        closeness = "bit for bit"
        if not comparison.is_identical:
            closeness = f"to a relative error of {TOLERANCE:g}"
        print(f"The {comparison.compared:,} estimates agree, {closeness}.")
        if comparison.tables_checked:
            print("So do the numbers in summary.csv and coefficients.csv, to six digits.")
        else:
            print("summary.csv and coefficients.csv are checked only if all replications are run.")
        print("Times, figures and LaTeX tables are not checked; --out makes them anew.", flush=True)
    missing = [f"metric {name}" for name in sorted(comparison.metrics_not_run)]
    if comparison.not_run:
        missing.insert(0, _count(len(comparison.not_run), "cell"))
    if missing:
        raise MvrsError(f"{', '.join(missing)} could not be run again")


def _count(number: int, noun: str) -> str:
    """A number with its noun, such as "1 cell" or "2 cells"."""
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"


if __name__ == "__main__":
    main()
