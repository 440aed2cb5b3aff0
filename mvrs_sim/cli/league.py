"""The command `python -m mvrs_sim.cli.league`, which `make league` runs."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mvrs_sim.catalogue import definitions
from mvrs_sim.cli.figures import add_common_options, asked_sizes, run_command
from mvrs_sim.errors import InputError

if TYPE_CHECKING:
    from mvrs_sim.study.config.cases import Case
    from mvrs_sim.study.config.methods import Method
    from mvrs_sim.study.config.settings import Study

LOGISTIC_CASES = [
    *("mzNormal", "nzNormal", "ueNormal", "EXP", "heterogeneous", "misspecified"),
    *("T3", "rare", "covertype", "adult"),
]
LABEL_CASES = ["adult_labels", "covertype_labels"]
_SMALL = ("adult", "adult_labels")  # They may have fewer rows than --N asks for.
R, N, TIMED_FITS = 300, 100_000, 9
# Methods that fit most of the table are slow, and far from the others in their errors.
SHARE_OF_R_APART = 0.1
_SETTINGS: dict[str, Any] = {"n0": 500, "n": 1000, "unsuited": "skip", "metric": "mahalanobis"}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m mvrs_sim.cli.league",
        description="Rank every method at equal numbers of rows. A whole run of the built-in "
        "methods writes OUT/league; any other writes OUT/league_preview.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--R", type=float, help=f"replications (default: {R})")
    add("--N", type=float, help=f"rows of each case but Adult (default: {N:,}, or all if real)")
    add("--case", nargs="+", metavar="NAME", help="run only these cases")
    add("--sampler", nargs="+", default=[], metavar="NAME", help="enter your own methods too")
    add("--config-dir", help="the folder that defines them")
    add_common_options(parser)
    run_command(_run, parser.parse_args(arguments))


def _run(options: argparse.Namespace) -> None:
    sizes = asked_sizes(options)

    from mvrs_sim.report.league import write_league
    from mvrs_sim.report.typeset.tables import to_terminal
    from mvrs_sim.study import load_results, run_studies

    studies, entered, absent = _studies(options, sizes)
    if options.redraw:
        runs = {name: load_results(str(study.out)) for name, study in studies.items()}
        if not all(results.complete for results in runs.values()):
            raise InputError("that league was stopped: run it again without --redraw")
    else:
        runs = dict(zip(studies, run_studies(list(studies.values())), strict=True))
    changes = [f"{name} = {value:,}" for name, value in sizes.items()]
    changes += ["chosen cases"] if options.case else []
    changes += ["your own entries"] if options.config_dir or options.sampler else []
    changes += [f"no data for {name}" for name in absent]
    warning = f"Not the standard league: {'; '.join(changes)}." if changes else ""
    folder = options.out / ("league_preview" if changes else "league")
    ranking, headlines = write_league(runs, entered, folder, warning)
    lines = [to_terminal(ranking.shown), "", ranking.caption, "", *headlines, warning]
    print(*lines, f"See {folder / 'report.html'}", sep="\n")


def _studies(
    options: argparse.Namespace, sizes: dict[str, int]
) -> tuple[dict[str, "Study"], list[str], list[str]]:
    """The league's parts, the methods that were entered, and the cases without data."""
    from mvrs_sim.contract.traits import traits
    from mvrs_sim.report.paper.adult import ADULT_ITEMS
    from mvrs_sim.report.paper.runs import has_data
    from mvrs_sim.study import configure
    from mvrs_sim.study.storage.versions import digest

    keys: dict[str, Any] = {name: getattr(options, name) for name in ("n_jobs", "data_dir")}
    keys["store"] = Path(options.out, "runs", "store")
    asked = digest(sizes, options.case, options.sampler, options.config_dir)
    out = Path(options.out, "runs", f"league_{asked[:8]}")
    own = keys | {"config_dir": options.config_dir}
    # unif has only n rows, so unif_n0_plus_n stands in for it. The default fit is the full fit.
    built_in = [x for x in definitions("sampler") if x not in ("unif", "default")]
    names = dict.fromkeys([*built_in, *options.sampler])
    chosen = options.case or [*LOGISTIC_CASES, "linear", *LABEL_CASES]
    field = configure(case=chosen, sampler=[*names], **own)
    if len(field.sampler) > len(field.config["sampler"]):
        raise InputError("the league takes one value of each of a sampler's settings")
    reads = {x.name: traits(x.build()).reads for x in field.sampler}
    reads["negative"] = "all"  # It keeps every row of the rarer class.
    entries = {
        name: {"plus_n0": True} if "plus_n0" in definition else {}
        for name, definition in field.config["sampler"].items()
    }
    replications = sizes.get("R", R)
    groups = {
        group: ({k: x for k, x in entries.items() if reads[k] == read}, count)
        for group, read, count in [
            ("ranked", "sample", replications),
            ("gradient", "gradient", replications),
            ("apart", "all", max(2, math.ceil(SHARE_OF_R_APART * replications))),
        ]
    } | {"labels": (entries, replications)}
    cases = [case for case in field.case if has_data(case)]
    if all(case.paid for case in cases):
        raise InputError("the league needs a case whose data is there and whose labels are free")
    studies = {
        f"{case.name} {group}": configure(
            case=case.name,
            sampler=samplers,
            R=count,
            N=None if case.name in _SMALL else sizes.get("N", N if case.simulated else None),
            # On one table, the linear model's deterministic methods would have one error each.
            target="population" if case.name == "linear" else "full",
            timing=min(TIMED_FITS, replications) * (group != "labels"),
            out=out / f"{case.name}_{group}",
            **_SETTINGS | own,
        )
        for case in cases
        for group, (samplers, count) in groups.items()
        if (group == "labels") == case.paid
        and any(x.name in samplers and _suits(x, case) for x in field.sampler)
    }
    if any(case.name == "adult" for case in cases):
        fewer: dict[str, Any] = {"R": sizes["R"]} if "R" in sizes else {}
        studies |= {x: configure(experiment=x, out=out / x, **fewer | keys) for x in ADULT_ITEMS}
    entered = (
        list(configure(sampler=options.sampler, **own).config["sampler"]) if options.sampler else []
    )
    return studies, entered, [case.name for case in field.case if case not in cases]


def _suits(method: "Method", case: "Case") -> bool:
    from mvrs_sim.contract.traits import check_suits

    try:
        check_suits(method.name, method.build(), case.loss(), case.ridge)
    except InputError:
        return False
    return True


if __name__ == "__main__":
    main()
