"""The command `python -m mvrs_sim.cli.league`, which `make league` runs.

A league is several studies that share one store of replications. Each case has a study, or *part*,
for each kind of method, since the kinds differ in their replications and sizes. report/league.py
joins the results. Heavy imports wait until the arguments have been checked.
"""

import argparse
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mvrs_sim.catalogue import definitions
from mvrs_sim.cli.figures import add_common_options, asked_sizes, run_command
from mvrs_sim.errors import InputError

if TYPE_CHECKING:
    from mvrs_sim.report.typeset.tables import Table
    from mvrs_sim.study.config.cases import Case
    from mvrs_sim.study.config.methods import Method
    from mvrs_sim.study.config.settings import Study

CASES = [
    *("mzNormal", "nzNormal", "ueNormal", "EXP", "heterogeneous", "misspecified"),
    *("T3", "rare", "covertype", "adult", "adult_categories", "linear", "cox", "elimination"),
    *("adult_labels", "adult_poor_labels", "covertype_labels"),
]
# These may have fewer rows than --N asks for, and so are always used whole.
_ADULT_CASES = ("adult", "adult_categories", "adult_labels", "adult_poor_labels")

R = 200
N = 100_000
PILOT_SIZE = 500
SUBSAMPLE_SIZE = 1000
TIMED_FITS = 7
# Methods that fit most of the table are slow, and far from the others in their errors.
SHARE_OF_R_APART = 0.1
# The costly cases are there for their times.
SHARE_OF_R_COSTLY = 0.2
TIMED_FITS_COSTLY = 3

# A part's name, by what its methods declare that they read. The report goes by its last word.
_PARTS = {"sample": "ranked", "gradient": "gradient", "all": "apart"}
_ONE_STEP_PART = "one_step gradient"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m mvrs_sim.cli.league",
        description="Rank every method among those that know as much. A whole run of the built-in "
        "methods writes OUT/league; any other writes OUT/league_preview.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--R", type=float, help=f"replications (default: {R})")
    add("--N", type=float, help=f"rows of each case but Adult (default: {N:,}; all if real)")
    add("--case", nargs="+", metavar="NAME", help="run only these cases")
    add("--sampler", nargs="+", default=[], metavar="NAME", help="enter your own methods too")
    add("--config-dir", help="the folder that defines them")
    add_common_options(parser)
    run_command(_run, parser.parse_args(arguments))


def _run(options: argparse.Namespace) -> None:
    """Run the league's studies, or load them to redraw, and write and print the report."""
    sizes = asked_sizes(options)

    from mvrs_sim.report.league import write_league
    from mvrs_sim.report.paper.runs import has_data
    from mvrs_sim.report.typeset.tables import to_terminal
    from mvrs_sim.study import load_results, run_studies

    plan = _Plan(options, sizes)
    cases = [case for case in plan.field.case if has_data(case)]
    if all(case.paid for case in cases):
        raise InputError("the league needs a case whose data is there and whose labels are free")
    studies = plan.studies(cases)
    if options.redraw:
        runs = {name: load_results(str(study.out)) for name, study in studies.items()}
        if not all(results.complete for results in runs.values()):
            raise InputError("that league was stopped: run it again without --redraw")
    else:
        runs = dict(zip(studies, run_studies(list(studies.values())), strict=True))

    absent = [case.name for case in plan.field.case if case not in cases]
    warning = _warning(options, sizes, absent)
    folder = options.out / ("league_preview" if warning else "league")

    def show(ranking: "Table", headlines: list[str]) -> None:
        print(to_terminal(ranking.shown), "", ranking.caption, "", *headlines, warning, sep="\n")

    write_league(runs, plan.entered, folder, warning, show)
    print(f"See {folder / 'report.html'}")


def _warning(options: argparse.Namespace, sizes: dict[str, int], absent: Sequence[str]) -> str:
    """How this run differs from the standard league, or "" if it does not."""
    changes = [f"{name} = {value:,}" for name, value in sizes.items()]
    if options.case:
        changes.append("chosen cases")
    if options.config_dir or options.sampler:
        changes.append("your own entries")
    changes += [f"no data for {name}" for name in absent]
    return f"Not the standard league: {'; '.join(changes)}." if changes else ""


class _Plan:
    """The studies that make up a league. `field` is one study of all its cases and methods."""

    def __init__(self, options: argparse.Namespace, sizes: dict[str, int]):
        from mvrs_sim.study import configure
        from mvrs_sim.study.storage.versions import digest

        self.options = options
        self.sizes = sizes
        asked = digest(sizes, options.case, options.sampler, options.config_dir)
        self.out = Path(options.out, "runs", f"league_{asked[:8]}")
        self.common_keys: dict[str, Any] = {
            "n_jobs": options.n_jobs,
            "data_dir": options.data_dir,
            "store": Path(options.out, "runs", "store"),
        }
        self.configure = partial(configure, config_dir=options.config_dir, **self.common_keys)

        # unif has only n rows, so unif_n0_plus_n takes its place. The default fit is the full fit.
        built_in = [name for name in definitions("sampler") if name not in ("unif", "default")]
        samplers = list(dict.fromkeys([*built_in, *options.sampler]))
        self.field = self.configure(case=options.case or CASES, sampler=samplers)
        if len(self.field.sampler) > len(self.field.config["sampler"]):
            raise InputError("the league takes one value of each of a sampler's settings")
        self.entered: list[str] = []
        if options.sampler:
            self.entered = list(self.configure(sampler=options.sampler).config["sampler"])

    def studies(self, cases: Sequence["Case"]) -> dict[str, "Study"]:
        """Each part of each case, and then the rivals' published tables if Adult is among them."""
        from mvrs_sim.report.paper.adult import ADULT_ITEMS
        from mvrs_sim.study import configure

        studies = {
            f"{case.name} {part}": self._study(case, part, samplers)
            for case in cases
            for part, samplers in self._parts(case).items()
        }
        if any(case.name == "adult" for case in cases):
            keys = dict(self.common_keys)
            if "R" in self.sizes:
                keys["R"] = self.sizes["R"]
            for name in ADULT_ITEMS:
                studies[name] = configure(experiment=name, out=self.out / name, **keys)
        return studies

    def _parts(self, case: "Case") -> dict[str, list[str]]:
        """The methods that suit a case, grouped by what they declare."""
        from mvrs_sim.contract.traits import traits
        from mvrs_sim.report.league_times import TIMED_METHODS
        from mvrs_sim.report.standings import COSTLY_CASES

        methods = list(self.field.sampler)
        if case.paid:
            return {"labels": [method.name for method in methods]}
        if case.name in COSTLY_CASES and not self.options.case:
            methods = [x for x in methods if x.name in (*TIMED_METHODS, *self.entered)]
        parts: dict[str, list[str]] = {part: [] for part in (*_PARTS.values(), _ONE_STEP_PART)}
        for method in methods:
            if _suits(method, case):
                declared = _PARTS[traits(method.build()).reads]
                parts[_ONE_STEP_PART if method.name == "one_step" else declared].append(method.name)
        return {part: samplers for part, samplers in parts.items() if samplers}

    def _study(self, case: "Case", part: str, samplers: Sequence[str]) -> "Study":
        """The study of these samplers on one case, with the sizes that the rules give that part."""
        from mvrs_sim.report.standings import COSTLY_CASES
        from mvrs_sim.sampling.walk import CANDIDATES

        replications = self.sizes.get("R", R)
        timed_fits = 0 if case.paid else min(TIMED_FITS, replications)
        if part == "apart":
            replications = _share(SHARE_OF_R_APART, replications)
        elif case.name in COSTLY_CASES:
            replications = _share(SHARE_OF_R_COSTLY, replications)
        if case.name in COSTLY_CASES:
            timed_fits = min(TIMED_FITS_COSTLY, timed_fits)

        # With paid labels the size of the table hardly matters, and all of Covertype is slow.
        is_cut = case.simulated or case.name == "covertype_labels"
        rows = self.sizes.get("N", N if is_cut else None)
        if case.name in _ADULT_CASES:
            rows = None
        n = SUBSAMPLE_SIZE
        if part == _ONE_STEP_PART:  # as many rows as the walk holds, if the table has them
            if rows is None and case.reads_users_table:
                rows = case.N or len(case.read()[0].y)
            n = min(CANDIDATES * n, (rows or N) - PILOT_SIZE)
        settings = self.field.config["sampler"]
        return self.configure(
            case=case.name,
            sampler={x: {"plus_n0": True} if "plus_n0" in settings[x] else {} for x in samplers},
            unsuited="skip",
            metric="mahalanobis",
            N=rows,
            n0=PILOT_SIZE,
            n=n,
            R=replications,
            # On one table, the linear model's deterministic methods would have one error each.
            target="population" if case.name == "linear" else "full",
            timing=timed_fits,
            out=self.out / f"{case.name}_{part.replace(' ', '_')}",
        )


def _share(share: float, replications: int) -> int:
    """A share of the replications, but enough for a Monte Carlo error."""
    return max(2, math.ceil(share * replications))


def _suits(method: "Method", case: "Case") -> bool:
    """Whether a method can run on a case's model, with every label known."""
    from mvrs_sim.contract.traits import check_suits

    try:
        check_suits(method.name, method.build(), case.loss(), case.ridge)
    except InputError:
        return False
    return True


if __name__ == "__main__":
    main()
