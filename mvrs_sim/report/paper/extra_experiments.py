"""Tables and sentences for the experiments that go beyond the paper.

They are the presets `error_time` and `refinement`. To refine an estimate is to correct it with the
gradient of all rows, which takes one more pass over the data.
"""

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
# The refinements of MVRS-O and of uniform sampling that are compared. Scoring the rows takes MVRS-O
# a pass, so in the last two pairs they make equally many passes.
_REFINEMENTS_COMPARED = [(0, 0), (0, 1), (1, 2)]


def error_time_table(results: Results) -> ValuesAndText:
    """Each cell's MSE and time, and whether it is on the frontier, where none beats it in both."""
    cells = _with_frontier(results)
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
    timed = with_most_precise_mse(_with_frontier(results)).dropna(subset=["median", "mse"])
    return {
        case_label(str(case)): list(_case_sentences(results, cells))
        for case, cells in timed.groupby("case", sort=False)
    }


def refinement_table(results: Results) -> ValuesAndText:
    """Each cell's MSE and coverage, and the factor by which refining has divided its MSE."""
    cells = in_order(results.summary)
    keys = ["case", "sampler", *varying_settings(cells, ["case", "refine"])]
    factors = []
    for _, row in cells.iterrows():
        unrefined = select(cells, refine=0, **row[keys].to_dict())
        factors.append(mse_ratio(results, unrefined, select(cells, cell=row["cell"])))
    cells["factor"] = [factor.value for factor in factors]
    cells["factor_mcse"] = [factor.mcse for factor in factors]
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
    """For each number of refinements, give the cases where they help least and most."""
    cells, _ = refinement_table(results)
    refined = cells[cells["refine"] > 0].dropna(subset="factor")
    sentences = []
    for refine, own in refined.groupby("refine"):
        by_factor = own.sort_values("factor")
        least = _factor_phrase(by_factor.iloc[0])
        most = _factor_phrase(by_factor.iloc[-1])
        sentences.append(
            f"Refining {_how_often(refine)} divides the MSE by between {least} and {most}."
        )
    return {"Gain over the unrefined fit": sentences}


def _factor_phrase(cell: pd.Series) -> str:
    return f"{number(cell['factor'], cell['factor_mcse'])} on {case_label(cell['case'])}"


def _with_frontier(results: Results) -> pd.DataFrame:
    """The sorted summary with each cell's times, and whether it is on the frontier."""
    cells = in_order(with_timings(results))
    return cells.assign(frontier=on_frontier(cells))


def _case_sentences(results: Results, cells: pd.DataFrame) -> Iterator[str]:
    """One case's frontier, MVRS-O against uniform sampling, and the time of the full fit."""
    frontier = cells[cells["frontier"]].sort_values("median")
    names = map(_method_phrase, frontier["sampler"], frontier["refine"])
    yield f"The frontier, from fastest to most accurate: {' → '.join(names)}."

    for mvrs_refine, uniform_refine in _REFINEMENTS_COMPARED:
        mvrs = select(cells, sampler="mvrs_o", refine=mvrs_refine)
        uniform = select(cells, sampler=_UNIFORM, refine=uniform_refine)
        if len(mvrs) == len(uniform) == 1:
            ratio = mse_ratio(results, mvrs, uniform)
            lower, upper = ratio.interval()
            if upper < 1:
                word = "more"
            elif lower > 1:
                word = "less"
            else:
                word = "not clearly more or less"
            slower = mvrs["median"].iloc[0] / uniform["median"].iloc[0]
            yield (
                f"{_method_phrase('mvrs_o', mvrs_refine)} is {word} accurate than "
                f"{_method_phrase(_UNIFORM, uniform_refine)}: it has "
                f"{number(ratio.value, ratio.mcse)} times the MSE and takes "
                f"{number(slower, digits=2)} times as long."
            )

    full = select(cells, sampler="full")
    if not full.empty:
        seconds = full["median"].iloc[0]
        others = cells[cells["sampler"] != "full"]
        yield (
            f"The full fit takes {number(1000 * seconds)} ms and has no error; "
            f"{(others['median'] >= seconds).sum()} of the {len(others)} other fits take longer."
        )


def _method_phrase(sampler: str, refine: int) -> str:
    return method_label(sampler) + (f" refined {_how_often(refine)}" if refine else "")


def _how_often(count: object) -> str:
    return {"1": "once", "2": "twice"}.get(str(count), f"{count} times")
