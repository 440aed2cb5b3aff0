"""Tables and sentences for the experiments that go beyond the paper."""

from collections.abc import Iterator

import pandas as pd

from mvrs_sim.report.cells import (
    in_order,
    on_frontier,
    select,
    varying_settings,
    with_most_precise_mse,
)
from mvrs_sim.report.page import Bullets
from mvrs_sim.report.pairing import mse_ratio, with_timings
from mvrs_sim.report.summaries import failed_fits, naming
from mvrs_sim.report.typeset.labels import case_label, method_label
from mvrs_sim.report.typeset.numerals import number, numbers, ranges, with_errors
from mvrs_sim.report.typeset.tables import ValuesAndText
from mvrs_sim.study.storage.results import Results

_UNIFORM = "unif_n0_plus_n"
# Refinements of MVRS-O and of the yardstick: none, then equal passes, as scoring the rows is one.
_REFINEMENTS_COMPARED = [(0, 0), (0, 1), (1, 2)]


def error_time_table(results: Results) -> ValuesAndText:
    cells = _timed(results)
    shown = {
        **naming(cells),
        "MSE": with_errors(with_most_precise_mse(cells), "mse"),
        "Time (ms)\nMedian": numbers(1000 * cells["median"]),
        "Time (ms)\nQuartiles": ranges(1000 * cells["q1"], 1000 * cells["q3"]),
        **failed_fits(cells),
        "On the frontier": cells["frontier"].map({True: "yes", False: "no"}),
    }
    return cells.drop(columns="cell"), pd.DataFrame(shown)


def error_time_text(results: Results) -> Bullets:
    """Say, case by case, who is on the frontier and how MVRS-O fares."""
    timed = with_most_precise_mse(_timed(results)).dropna(subset=["median", "mse"])
    return {
        case_label(str(case)): list(_case_sentences(results, cells))
        for case, cells in timed.groupby("case", sort=False)
    }


def refinement_table(results: Results) -> ValuesAndText:
    cells = in_order(results.summary)
    keys = ["case", "sampler", *varying_settings(cells, ["case", "refine"])]
    factors = []
    for _, row in cells.iterrows():
        plain = select(cells, refine=0, **row[keys].to_dict())
        factors.append(mse_ratio(results, plain, select(cells, cell=row["cell"])))
    cells["factor"], cells["factor_mcse"] = [f.value for f in factors], [f.mcse for f in factors]
    shown = {
        **naming(cells),
        "MSE": with_errors(with_most_precise_mse(cells), "mse"),
        "Times less than unrefined": numbers(
            cells["factor"].where(cells["refine"] > 0), cells["factor_mcse"]
        ),
        "Coverage (%)": with_errors(cells, "coverage", scale=100),
        **failed_fits(cells),
    }
    return cells.drop(columns="cell"), pd.DataFrame(shown)


def refinement_text(results: Results) -> Bullets:
    cells = refinement_table(results)[0].dropna(subset="factor")
    sentences = []
    for refine, own in cells[cells["refine"] > 0].groupby("refine"):
        least, most = (
            f"{number(row['factor'], row['factor_mcse'])} on {case_label(row['case'])}"
            for _, row in own.sort_values("factor").iloc[[0, -1]].iterrows()
        )
        sentences.append(
            f"Refining {_times(refine)} divides the MSE by between {least} and {most}."
        )
    return {"Gain over the unrefined fit": sentences}


def _timed(results: Results) -> pd.DataFrame:
    cells = in_order(with_timings(results))
    return cells.assign(frontier=on_frontier(cells))


def _case_sentences(results: Results, cells: pd.DataFrame) -> Iterator[str]:
    frontier = cells[cells["frontier"]].sort_values("median")
    names = map(_name, frontier["sampler"], frontier["refine"])
    yield f"The frontier, from fastest to most accurate: {' → '.join(names)}."

    for mvrs_refine, uniform_refine in _REFINEMENTS_COMPARED:
        mvrs = select(cells, sampler="mvrs_o", refine=mvrs_refine)
        uniform = select(cells, sampler=_UNIFORM, refine=uniform_refine)
        if len(mvrs) == len(uniform) == 1:
            ratio = mse_ratio(results, mvrs, uniform)
            lower, upper = ratio.interval()
            word = "more" if upper < 1 else "less" if lower > 1 else "not clearly more or less"
            slower = mvrs["median"].iloc[0] / uniform["median"].iloc[0]
            yield (
                f"{_name('mvrs_o', mvrs_refine)} is {word} accurate than "
                f"{_name(_UNIFORM, uniform_refine)}: it has "
                f"{number(ratio.value, ratio.mcse)} times the MSE and takes "
                f"{number(slower, digits=2)} times as long."
            )

    for full in select(cells, sampler="full")["median"].head(1):
        others = cells[cells["sampler"] != "full"]
        yield (
            f"The full fit takes {number(1000 * full)} ms and has no error; "
            f"{(others['median'] >= full).sum()} of the {len(others)} other fits take longer."
        )


def _name(sampler: str, refine: int) -> str:
    return method_label(sampler) + (f" refined {_times(refine)}" if refine else "")


def _times(count: object) -> str:
    return {"1": "once", "2": "twice"}.get(str(count), f"{count} times")
