"""The league's report: every method ranked at equal numbers of rows, and at equal labels."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from mvrs_sim.report.cells import select, with_most_precise_mse
from mvrs_sim.report.figures import measure_figure
from mvrs_sim.report.overview import MEAN, NEGLIGIBLE, dot_figure, heat_map
from mvrs_sim.report.page import Plot, Section, failure_text, replacing, write_manifest, write_page
from mvrs_sim.report.paper.adult import ADULT_ITEMS
from mvrs_sim.report.standings import (
    MEASURES,
    MVRS,
    RESULTS,
    UNIFORM,
    Standings,
    by_case,
    ranked_by_case,
    with_mean,
)
from mvrs_sim.report.summaries import WEIGHTED, cost_note, costs, failed_fits, naming, sizes
from mvrs_sim.report.typeset.labels import measure_label, method_label, short_case_label
from mvrs_sim.report.typeset.numerals import MISSING, formatted, numbers, power_of_ten, with_errors
from mvrs_sim.report.typeset.tables import Table
from mvrs_sim.study.storage.results import Results

ROWS_TOLERATED = 1.1  # Times n0 + n. Poisson sampling meets its size only on average.
OFTEN = 0.01  # A greater share of failed fits is marked in the heat maps.
_WALKS = ("walk", "walk_by_class")
_SUBJECTS = (MVRS, "walk")  # of the findings, unless a user enters a method
_HALF_A_PAGE = 19  # rows of a table
_KEYS = ["cell", "baseline_cell"]

_UNIFORM = f"{method_label(UNIFORM)}, which draws n₀ + n rows uniformly"
_MEAN = (
    "The mean is geometric, over the logistic cases, whose target is the full fit. The linear "
    "model's target is its true coefficients."
)
_MAHALANOBIS = (
    "The MSE adds up the coefficients' errors in their own units, where one direction may hold "
    "nearly all of it. The Mahalanobis error does not depend on the covariates' units."
)
_RULES = (
    "Each ranked method uses n₀ + n rows. MVRS as published spends n₀ of them on a pilot that its "
    "final fit leaves out. A pooled method fits the pilot's rows too, and one “by class” also "
    "draws its pilot evenly from the classes."
)
_DOCS = "The methods are described in docs/methods.md, and the rules in docs/league.md."
_WALK = (
    "† The walk is our construction, not the paper's. It is ranked because only sampled rows enter "
    "its estimate, but to choose them it uses the total of all rows' gradients, and a rough fit to "
    "several times as many rows. One-step puts that total into its estimate, so it yields no "
    "subsample and is not ranked."
)
_FINDINGS = (
    "The numbers of cases in which a method wins, draws and loses against each rival. It wins if "
    "the 95% interval of the ratio of their errors lies below 1, and draws if that contains 1."
)
_TIMES = (
    "A time is the median of fits alone on one thread, with this package's code, in which MVRS has "
    "had more tuning than its rivals."
)
_RANKED = "Errors and times of the ranked methods, case by case."
_APART = (
    "Errors and times of the methods that are not ranked, as they put the gradient of all rows "
    "into their estimate or fit many more rows. MVRS-O and the walk are there for comparison."
)
_ONE_STEP = (
    "Against the walk, by MSE, one-step wins in {}, draws in {} and loses in {} of the cases."
)
_LABELS = (
    "Here the covariates and a surrogate for the response are known in every row, but the response "
    "itself only where a method buys its label. Each may buy n₀ + n, and has no rank if it "
    "buys many more."
)


def write_league(
    runs: Mapping[str, Results], entered: Sequence[str], folder: Path, warning: str = ""
) -> tuple[Table, list[str]]:
    """Replace the report in `folder`, and give its ranking and its main sentences.

    `runs` holds the Adult presets, and parts whose names end in "ranked", in "labels", or in
    another word if they stand apart. The findings are on the methods `entered`.
    """
    parts = {name: x for name, x in runs.items() if name not in ADULT_ITEMS}
    standings = Standings.of(list(parts.values()))
    ranked, apart, paid = _groups(standings.cells, parts)
    subjects = [x for x in entered or _SUBJECTS if x in set(standings.cells["sampler"])]
    record = standings.record("one_step", "walk", "mse")
    one_step = [_ONE_STEP.format(*record)] * any(record)
    ranking = _ranking(ranked, " ".join([_WALK, *one_step]))
    headlines = [line for x in subjects for line in _headlines(x, ranking.values, standings.cells)]
    findings = _findings(standings, subjects, [*ranking.values["sampler"], *paid["sampler"]])
    mse, mahalanobis = (_heat_map(ranked, measure) for measure in MEASURES)
    failed = [_failures(ranked)] if ranked["failed"].any() else []
    fits = select(standings.results.replications, cell=list(ranked["cell"]))
    sections = [
        Section("Which method, where", plots=[mse]),
        Section("In every direction", level=3, paragraphs=[_MAHALANOBIS], plots=[mahalanobis]),
        Section("Ranking", link="Ranking", paragraphs=[_DOCS], tables=[ranking]),
        Section("Wins and losses", link="Wins and losses", paragraphs=headlines, tables=[findings]),
        Section(
            "Error, time and failures, case by case",
            link="Case by case",
            plots=[_dots("error_time", _RANKED, ranked)],
            text=failure_text(replace(standings.results, replications=fits)),
            tables=[*failed, _cell_table("by_case", _RANKED, ranked)],
        ),
        Section(
            "Methods that use more of the data",
            link="More of the data",
            paragraphs=one_step,
            plots=[_dots("error_time_apart", _APART, apart)],
            tables=[_cell_table("apart", _APART, apart)],
        ),
    ]
    if len(paid):
        sections += [_label_section(paid)]
    sections += [replace(x.section(runs[k]), level=2) for k, x in ADULT_ITEMS.items() if k in runs]
    with replacing(folder) as draft:
        write_manifest(draft, runs)
        write_page(draft, "A league of subsampling methods", sections, [*runs.values()], warning)
    return ranking, headlines


def _groups(cells: pd.DataFrame, parts: Mapping[str, Results]) -> Iterator[pd.DataFrame]:
    """The cells that are ranked, those that stand apart, and those whose labels are paid for."""
    group = cells["cell"].map({x: k.split()[-1] for k in parts for x in parts[k].summary["cell"]})
    free = cells[group != "labels"]
    uses_more = _exceeds(free, "rows") | (group[free.index] != "ranked")
    is_apart = free["sampler"].isin(free["sampler"][uses_more])
    paid = cells[(group == "labels") & (cells["failed"] < cells["R"])]
    apart = free[is_apart | free["sampler"].isin(_SUBJECTS)]
    yield from map(ranked_by_case, [free[~is_apart], apart])
    yield ranked_by_case(paid, unranked=_exceeds(paid, "labels"))


def _exceeds(cells: pd.DataFrame, cost: str) -> pd.Series:
    return cells.get(cost, 0) > ROWS_TOLERATED * (cells["n0"] + cells["n"])


def _marked(sampler: str) -> str:
    return method_label(sampler) + " †" * (sampler in _WALKS)


def _heat_map(cells: pd.DataFrame, measure: str) -> Plot:
    ratios, name = with_mean(cells, MEASURES[measure]), measure_label(measure)
    often = (by_case(cells, "failed") > OFTEN * by_case(cells, "R")).reindex_like(ratios) == 1
    caption = (
        f"Each method's {name} over that of {_UNIFORM}, so that less is better. "
        + f"{WEIGHTED} " * (measure == "mahalanobis")
        + f"A star marks where over {OFTEN:.0%} of the fits failed and were left out. "
        * bool(often.any(axis=None))
        + f"{_MEAN} A dash marks a method with no result. {sizes(cells)} {_WALK}"
    )
    axis = f"{name} / that of {method_label(UNIFORM)}"
    return Plot(measure, caption, heat_map(ratios.rename(index=_marked), axis, often))


def _dots(name: str, about: str, cells: pd.DataFrame) -> Plot:
    panels = {f"{measure_label(k)} ratio": with_mean(cells, x) for k, x in MEASURES.items()}
    panels["Time in ms"] = 1000 * with_mean(cells, "median")
    order = next(iter(panels.values())).index
    figure = dot_figure({k: x.loc[order].rename(index=method_label) for k, x in panels.items()})
    no_error = f" Those under {power_of_ten(NEGLIGIBLE)}, as of the full fit, are not drawn."
    no_error *= bool((cells["over_uniform"] < 10**NEGLIGIBLE).any())
    timed = sizes(cells, cells["repeats"])
    caption = f"{about} Ratios are to {_UNIFORM}.{no_error} {_MEAN} {_TIMES} {timed}"
    return Plot(name, caption, figure)


def _ranking(cells: pd.DataFrame, remark: str) -> Table:
    mse, other = (with_mean(cells, column) for column in MEASURES.values())
    fits = cells.groupby("sampler")[["failed", "R"]].sum()
    shares = by_case(cells, "failed") / by_case(cells, "R")
    values = mse.rename(columns={MEAN: "mean"})
    values.insert(0, "rank", values["mean"].rank(method="min"))
    values = values.assign(
        failed=fits["failed"] / fits["R"],
        mahalanobis_rank=other[MEAN].rank(method="min"),
        mahalanobis_mean=other[MEAN],
        most_failed=shares.max(axis=1),
    ).reset_index(names="sampler")
    worst = shares.idxmax(axis=1).map(short_case_label)[values["sampler"]].to_numpy()
    shown = {
        "Method": values["sampler"].map(_marked),
        "MSE\nRank": formatted(values["rank"], ".0f"),
        "MSE\nRatio": numbers(values["mean"]),
        "Mahalanobis\nRank": formatted(values["mahalanobis_rank"], ".0f"),
        "Mahalanobis\nRatio": numbers(values["mahalanobis_mean"]),
        "Most failures\nShare (%)": formatted(100 * values["most_failed"], ".1f"),
        "Most failures\nCase": pd.Series(worst).where(values["most_failed"] > 0, MISSING),
    }
    caption = (
        f"The methods ranked by two errors. {_RULES} {WEIGHTED} A ratio is the error over that of "
        f"{_UNIFORM}, in the geometric mean over the logistic cases; a method with no result in "
        "one of them has no rank. Neighbouring ranks may differ by less than the Monte Carlo "
        f"error. Failures are those of a method's worst case. {sizes(cells)} {remark}"
    )
    return Table("ranking", caption, values, pd.DataFrame(shown))


def _findings(standings: Standings, subjects: Sequence[str], rivals: Sequence[str]) -> Table:
    pairs = [(x, rival) for x in subjects for rival in dict.fromkeys(rivals) if rival != x]
    values = pd.DataFrame(pairs, columns=["sampler", "rival"])
    shown = values.map(method_label).set_axis(["Entrant", "Rival"], axis=1)
    for measure in MEASURES:
        counts = [standings.record(*pair, measure) for pair in pairs]
        values[[f"{measure}_{x}" for x in RESULTS]] = counts
        shown[[f"{measure_label(measure)}\n{x}" for x in ("Wins", "Draws", "Losses")]] = counts
    sentence = "Against {1}, {0} wins {2}, draws {3} and loses {4} by MSE."
    values["Where MVRS wins and loses"] = [sentence.format(*row) for row in shown.to_numpy()]
    shown["Entrant"] += " against"
    met = shown.iloc[:, 2:].any(axis=1)
    return Table("findings", _FINDINGS, values[met], shown[met])


def _headlines(subject: str, ranking: pd.DataFrame, cells: pd.DataFrame) -> Iterator[str]:
    name, own = method_label(subject), select(cells, sampler=subject)
    for _, row in select(ranking, sampler=subject).dropna(subset="rank").iterrows():
        yield (
            f"Of {ranking['rank'].count()} methods, {name} has rank {row['rank']:.0f} by MSE and "
            f"{row['mahalanobis_rank']:.0f} by the Mahalanobis error."
        )
    if subject not in set(ranking["sampler"]):
        yield f"{name} is not ranked, as it uses more of the data than its rivals, or a surrogate."
    for _, row in own[own["failed"] > OFTEN * own["R"]].iterrows():
        yield (
            f"On {short_case_label(row['case'])}, {row['failed']} of {row['R']} fits of {name} "
            f"fail, and are left out of its errors. The commonest reason: {row['failure']}"
        )


def _failures(cells: pd.DataFrame) -> Table:
    shares = by_case(cells, "failed") / by_case(cells, "R")
    shares = shares.loc[shares.any(axis=1), shares.any()]
    shares = shares.loc[shares.sum(axis=1).sort_values(ascending=False, kind="stable").index]
    shown = {"Method": list(map(method_label, shares.index))}
    shown |= {short_case_label(str(k)): formatted(100 * x, ".1f") for k, x in shares.items()}
    caption = (
        "The percentage of fits that failed, for each ranked method and case that has any. They "
        f"are left out of the means, which flatters the method. {sizes(cells)}"
    )
    return Table("failures", caption, shares.reset_index(), pd.DataFrame(shown))


def _cell_table(name: str, about: str, cells: pd.DataFrame) -> Table:
    def column(name: str) -> list[str]:
        return [x for _, own in blocks for x in with_errors(with_most_precise_mse(own), name)]

    # A case that fills a page has its own precision, as one for all would need exponents.
    fills_page = cells["sampler"].nunique() > _HALF_A_PAGE
    blocks = list(cells.groupby("case", sort=False)) if fills_page else [("", cells)]
    shown = {
        **naming(cells, "n"),
        "MSE": column("mse"),
        "Ratio to uniform sampling\nMSE": column(MEASURES["mse"]),
        "Ratio to uniform sampling\nMahalanobis": column(MEASURES["mahalanobis"]),
        "Coverage (%)": formatted(100 * cells["coverage"], ".1f"),
        **costs(cells),
        "Time (ms)": formatted(1000 * cells["median"], ".1f"),
        **failed_fits(cells),
    }
    errors = "± is the Monte Carlo standard error, and coverage is that of 95% intervals."
    about += f" Ratios are to {_UNIFORM}."
    caption = " ".join([about, errors, cost_note(cells), _TIMES, sizes(cells, cells["repeats"])])
    return Table(name, caption, cells.drop(columns=_KEYS), pd.DataFrame(shown))


def _label_section(cells: pd.DataFrame) -> Section:
    shown = {
        **naming(cells, "n"),
        "MSE\nRank": formatted(cells["rank"], ".0f"),
        "MSE\nRatio": with_errors(cells, "over_uniform"),
        "Mahalanobis\nRank": formatted(cells["mahalanobis_rank"], ".0f"),
        "Mahalanobis\nRatio": with_errors(cells, "mahalanobis_over_uniform"),
        "Coverage (%)": formatted(100 * cells["coverage"], ".1f"),
        "Labels": formatted(cells["labels"], ".0f"),
        **failed_fits(cells),
    }
    caption = (
        f"The methods ranked at equal labels. {_LABELS} A ratio is the error against the full fit "
        f"over that of {_UNIFORM}{{}}. {sizes(cells)}"
    )
    figure = measure_figure(cells.dropna(subset="rank"), "over_uniform")
    plot = Plot("labels", caption.format("; bars span ±2 Monte Carlo standard errors"), figure)
    caption = caption.format(", ± its Monte Carlo standard error")
    table = Table("labels", caption, cells.drop(columns=_KEYS), pd.DataFrame(shown))
    return Section("At equal labels", link="Equal labels", plots=[plot], tables=[table])
