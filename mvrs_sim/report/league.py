"""The league's report: every method ranked at equal numbers of rows, and how MVRS fares."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mvrs_sim.report import style
from mvrs_sim.report.cells import select, sharpest
from mvrs_sim.report.figures import error_time_figure, measure_figure
from mvrs_sim.report.labels import case_label, listing, method_label, short_case_label
from mvrs_sim.report.page import Section, Text, failure_text, replacing, write_manifest, write_page
from mvrs_sim.report.pairing import mse_ratio, with_timings
from mvrs_sim.report.paper.adult import ADULT_ITEMS
from mvrs_sim.report.summaries import cost_note, costs, mse_note, naming, sizes_note
from mvrs_sim.report.tables import MISSING, Table, number, with_errors
from mvrs_sim.study.storage.results import TABLES, Results

MVRS, UNIFORM = "mvrs_o", "unif_n0_plus_n"
ROWS_TOLERATED = 1.1  # Times n0 + n. Poisson sampling meets its size only on average.
_HEADLINES = [
    (MVRS, UNIFORM),
    ("mvrs_u", UNIFORM),
    (MVRS, "opt"),
    (MVRS, "osmac"),
    (MVRS, "mvrs_o_pooled"),
]
_INTRODUCTION = (
    "Each ranked method fits n0 + n rows. MVRS as published spends n0 of them on a pilot that its "
    "final fit leaves out, while UNIF(n0 + n) draws them all uniformly. One method wins against "
    "another in a case if the 95% interval of the ratio of their MSEs lies below 1. Failed fits "
    "are left out of the means, which flatters a method that often fails."
)
_TARGETS = "The linear model's target is its true coefficients, and the others' is the full fit."
_TIMES = "A time is the median of fits alone on one thread."
_FRONTIER = (
    "A grey line joins the methods that no other beats in both time and error, going by these "
    "estimates, and the panel lists them from the fastest. The times are those of this package's "
    "code, in which MVRS has had more tuning than its rivals."
)
_APART = (
    "These methods use the gradient of all rows, or fit many more rows than the others, so they "
    f"are not ranked with them. {method_label(MVRS)} stands beside them for comparison. A "
    "fit with no error, as the full fit has against itself, is a vertical line."
)


def write_league(
    runs: Mapping[str, Results], read_more: set[str], folder: Path, warning: str = ""
) -> tuple[Table, list[str]]:
    """Replace the report in `folder`, and give its ranking and its main sentences.

    `runs` holds the Adult presets and the league's own parts. `read_more` names the methods that
    use the full gradient or all rows.
    """
    results = _together([x for name, x in runs.items() if name not in ADULT_ITEMS])
    cells = results.summary
    too_many = cells.loc[cells["rows"] > ROWS_TOLERATED * (cells["n0"] + cells["n"]), "sampler"]
    is_apart = cells["sampler"].isin(read_more | set(too_many))
    ranked = replace(results, summary=cells[~is_apart])
    apart = replace(results, summary=cells[is_apart | (cells["sampler"] == MVRS)])
    standings = _standings(ranked)
    ranking, headlines = _ranking(standings), list(_headlines(ranked, standings))

    with replacing(folder) as draft:
        figures = {
            "mse": measure_figure(ranked.summary),
            "error_time": error_time_figure(with_timings(ranked)),
            "error_time_apart": error_time_figure(with_timings(apart)),
        }
        paths = {k: style.save(x, draft / "figures", k, warning) for k, x in figures.items()}
        by_case = _cell_table("by_case", ranked, standings)
        table_apart = _cell_table("apart", apart, _standings(apart))
        sentences = pd.DataFrame({"Where MVRS wins and loses": headlines})
        findings = Table("findings", _INTRODUCTION, sentences, sentences)
        for table in (findings, ranking, by_case, table_apart):
            table.write(draft / "tables", warning)
        sections = [
            Section("Where MVRS wins and loses", paragraphs=[_INTRODUCTION, *headlines]),
            Section("Ranking", link="Ranking", tables=[ranking]),
            Section(
                "Case by case",
                link="Case by case",
                figures=paths["mse"],
                text=_case_text(standings) | failure_text(ranked),
                tables=[by_case],
            ),
            Section(
                "Error against time",
                link="Time",
                paragraphs=[_FRONTIER],
                figures=paths["error_time"],
            ),
            Section(
                "Methods that use more of the data",
                link="More of the data",
                paragraphs=[_APART],
                figures=paths["error_time_apart"],
                tables=[table_apart],
            ),
            *(
                replace(item.write(runs[name], draft, draft / "tables", warning), level=2)
                for name, item in ADULT_ITEMS.items()
                if name in runs
            ),
        ]
        write_manifest(draft, runs)
        write_page(draft, "A league of subsampling methods", sections, [*runs.values()], warning)
    return ranking, headlines


def _together(parts: list[Results]) -> Results:
    tables = {x: pd.concat([getattr(y, x) for y in parts], ignore_index=True) for x in TABLES}
    return Results(**tables, manifest=parts[0].manifest)


def _standings(results: Results) -> pd.DataFrame:
    """Each cell with its rank in its case, and its MSE over those of uniform sampling and MVRS."""
    cells = with_timings(results)
    cells["rank"] = sharpest(cells).groupby("case")["mse"].rank(method="min")
    cells["over_uniform"] = sharpest(cells)["mse"] / cells["case"].map(
        sharpest(select(cells, sampler=UNIFORM)).groupby("case")["mse"].first()
    )
    cells[["over_mvrs", "over_mvrs_mcse", "result"]] = pd.DataFrame(
        map(lambda case, x: _match(results, case, x, MVRS), cells["case"], cells["sampler"])
    )
    cells["place"] = cells.groupby("case", sort=False).ngroup()
    return cells.sort_values(["place", "rank"], ignore_index=True).drop(columns="place")


def _match(results: Results, case: str, sampler: str, rival: str) -> tuple[float, float, str]:
    """The ratio of two methods' MSEs in a case, its error, and what that means for the first."""
    sides = (select(results.summary, case=case, sampler=name) for name in (sampler, rival))
    ratio = mse_ratio(results, *sides)
    lower, upper = ratio.interval()
    result = "wins" if upper < 1 else "loses" if lower > 1 else "level" if upper > lower else ""
    return ratio.value, ratio.mcse, result


def _ranking(standings: pd.DataFrame) -> Table:
    """A row for each method and a column for each case, ranked on the cases with the full fit."""
    ratios = standings.pivot(index="sampler", columns="case", values="over_uniform")
    ratios = ratios[standings["case"].unique()]
    counted = select(standings, target="full", sampler=UNIFORM).dropna(subset="mse")["case"]
    mean = np.exp(np.log(ratios[counted] if len(counted) else ratios).mean(axis=1, skipna=False))
    fits = standings.groupby("sampler")[["failed", "R"]].sum()
    values = pd.DataFrame({"rank": mean.rank(method="min"), "mean": mean}).join(ratios)
    values = values.assign(failed=fits["failed"] / fits["R"]).sort_values("rank").reset_index()
    shown = {
        "Rank": [MISSING if pd.isna(rank) else f"{rank:.0f}" for rank in values["rank"]],
        "Method": values["sampler"].map(method_label),
        **{
            heading: values[column].map(lambda x: number(x) if x >= 10 else number(x, 2))
            for column, heading in [("mean", "Mean"), *((x, _heading(x)) for x in ratios.columns)]
        },
        "Failed %": (100 * values["failed"]).map("{:.1f}".format),
    }
    caption = (
        f"Each method's MSE over that of {method_label(UNIFORM)}, so that less is better. Columns "
        "1 to 6 are the paper's cases. The rank goes by the geometric mean over the logistic "
        "cases, and a method that has no result in one of them has no rank. The table by case "
        "gives the Monte Carlo errors."
    )
    return Table("ranking", caption, values, pd.DataFrame(shown))


def _heading(case: str) -> str:
    return short_case_label(case).removeprefix("Case ").split()[0]


def _cell_table(name: str, results: Results, cells: pd.DataFrame) -> Table:
    shown = {
        **naming(cells, "n"),
        "MSE": with_errors(sharpest(cells), "mse"),
        f"÷ {method_label(MVRS)}": with_errors(cells, "over_mvrs"),
        "Coverage %": (100 * cells["coverage"]).map(number),
        **costs(cells),
        "Time (ms)": (1000 * cells["median"]).map(number),
        "Failed": cells["failed"],
    }
    targets = _TARGETS * (cells["target"].nunique() > 1)
    notes = [mse_note(cells), targets, cost_note(cells), _TIMES, sizes_note(results)]
    caption = " ".join(filter(None, notes))
    return Table(name, caption, cells.drop(columns=["cell", "baseline_cell"]), pd.DataFrame(shown))


def _headlines(results: Results, standings: pd.DataFrame) -> Iterator[str]:
    cases = standings["case"].unique()
    for sampler, rival in _HEADLINES:
        found = {case: _match(results, case, sampler, rival)[2] for case in cases}
        clauses = [
            f"{words} on {listing(map(short_case_label, where))}"
            for result, words in [
                ("wins", "wins"),
                ("loses", "loses"),
                ("level", "is not clearly different"),
            ]
            if (where := [case for case in cases if found[case] == result])
        ]
        if clauses:
            yield f"Against {method_label(rival)}, {method_label(sampler)} {'; '.join(clauses)}."
    own = select(standings, sampler=MVRS).dropna(subset="rank")
    beaten = select(standings, result="wins")["case"]
    unbeaten = [short_case_label(case) for case in own["case"] if case not in set(beaten)]
    yield (
        f"Some method clearly beats {method_label(MVRS)} in {beaten.nunique()} of the "
        f"{len(own)} cases." + (f" None does on {listing(unbeaten)}." if unbeaten else "")
    )
    for _, row in select(standings, sampler=MVRS).iterrows():
        if row["failed"]:
            yield (
                f"On {short_case_label(row['case'])}, {row['failed']} of {row['R']} fits of "
                f"{method_label(MVRS)} fail, and are left out of its MSE."
            )


def _case_text(standings: pd.DataFrame) -> Text:
    sentences = []
    for case, cells in standings.dropna(subset="rank").groupby("case", sort=False):
        for rank in select(cells, sampler=MVRS)["rank"]:
            results = cells.loc[cells["sampler"] != MVRS, "result"]
            sentences.append(
                f"{case_label(str(case))}: it ranks {rank:.0f} of {len(cells)}, clearly behind "
                f"{(results == 'wins').sum()} and clearly ahead of {(results == 'loses').sum()}. "
                f"The lowest MSE is that of {method_label(cells['sampler'].iloc[0])}."
            )
    return {f"{method_label(MVRS)} as published": sentences}
