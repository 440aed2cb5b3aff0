"""The league's report: every method ranked in its division, and at equal labels.

standings.py works out the divisions, ratios and ranks. This file words them, and lays them out as
the sections of one page. A *cell* is one method in one case, and a row of the frames here. A
*subject* is a method whose wins and losses are listed.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from mvrs_sim.report import style
from mvrs_sim.report.captions import WEIGHTED
from mvrs_sim.report.cells import select, with_most_precise_mse
from mvrs_sim.report.league_times import TIMES_NOTE, time_section
from mvrs_sim.report.overview import MEAN, NEGLIGIBLE, dot_figure, heat_map
from mvrs_sim.report.page import Plot, Section, failure_text, replacing, write_manifest, write_page
from mvrs_sim.report.paper.adult import ADULT_ITEMS
from mvrs_sim.report.standings import (
    APART,
    COSTLY_CASES,
    DRAWING,
    GRADIENT,
    MEASURES,
    MVRS,
    RESULTS,
    TOLERANCE,
    UNIFORM,
    Standings,
    by_case,
    division_of_methods,
    divisions,
    failed_shares,
    league_sizes,
    ranked_by_case,
    with_mean,
)
from mvrs_sim.report.summaries import cost_note, costs, failed_fits, naming
from mvrs_sim.report.typeset.labels import (
    case_label,
    measure_label,
    method_label,
    short_case_label,
)
from mvrs_sim.report.typeset.numerals import MISSING, formatted, numbers, power_of_ten, with_errors
from mvrs_sim.report.typeset.tables import Table
from mvrs_sim.study.storage.results import Results

OFTEN = 0.01  # A greater share of failed fits is marked in the heat maps.
_SUBJECTS = (MVRS, "walk")  # of the findings, unless a user enters a method
_KEYS = ["cell", "baseline_cell"]
# The division that the methods of a part declare, by the last word of the part's name.
_DECLARED = {"ranked": DRAWING, "gradient": GRADIENT, "apart": APART}
_DIVISION_NAMES = {DRAWING: "Division 1\nonly draws rows", GRADIENT: "Division 2\ntotal gradient"}

_UNIFORM = f"{method_label(UNIFORM)}, which draws n₀ + n rows uniformly"
_MEAN = (
    "The mean is geometric, over the logistic cases with no categories. The linear model's target "
    "is its true coefficients, and that of the others their full fit."
)
_MAHALANOBIS = (
    "The MSE adds up the coefficients' errors in their own units, where one direction may hold "
    "nearly all of it. The Mahalanobis error does not depend on the covariates' units."
)
_DIVISIONS = (
    "Division 1 learns from all rows only what it needs to draw n₀ + n of them, as in the paper. "
    "Division 2 also learns the total of all rows' gradients, and may hold n₀ + 5n rows."
)
_POOLING = (
    "MVRS as published spends n₀ rows on a pilot that its final fit leaves out. A pooled method "
    "fits the pilot's rows too, and one “by class” also draws its pilot evenly from the classes. "
    "The walk is our construction, not the paper's."
)
_DOCS = "The methods are described in docs/methods.md, and the rules in docs/league.md."
_FINDINGS = (
    "The numbers of cases in which a method wins, draws and loses against each rival in its "
    "division. It wins if the 95% interval of the ratio of their errors lies below 1, and draws if "
    "that contains 1."
)
_RANKED = "Errors and times of the ranked methods, case by case."
_APART = (
    "Errors and times of the methods that are not ranked, as they learn more from all rows than "
    "one total gradient, or fit many more rows. MVRS-O and the walk are there for comparison."
)
_ONE_STEP = (
    "One-step fits as many rows as the walk holds. Against the walk, by MSE, one-step wins in {}, "
    "draws in {} and loses in {} of the cases."
)
_LABELS = (
    "Here the covariates and a surrogate for the response are known in every row, but the response "
    "itself only where a method buys its label. Each may buy n₀ + n, and has no rank if it "
    "buys many more."
)


def write_league(
    runs: Mapping[str, Results],
    entered: Sequence[str],
    folder: Path,
    warning: str,
    show: Callable[[Table, list[str]], None],
) -> None:
    """Replace the report in `folder`. `show` gets its ranking and main sentences first.

    `runs` holds the Adult presets, and the league's parts. A part's name ends in "labels" if its
    labels are paid for, and otherwise in what its methods declare: "ranked", "gradient" or "apart".
    The findings are on the methods `entered`.
    """
    parts = {name: run for name, run in runs.items() if name not in ADULT_ITEMS}
    standings = Standings.of(list(parts.values()))
    free, paid = _free_and_paid(standings.cells, parts)
    ranked = ranked_by_case(free[free["division"] != APART], within=["division"])
    apart = ranked_by_case(free[(free["division"] == APART) | free["sampler"].isin(_SUBJECTS)])
    subjects = [name for name in entered or _SUBJECTS if name in set(standings.cells["sampler"])]

    record = standings.record("one_step", "walk", "mse")
    ranking = _ranking(ranked, _ONE_STEP.format(*record) if any(record) else "")
    headlines = [
        line for name in subjects for line in _headlines(name, ranking.values, standings.cells)
    ]
    findings = _findings(standings, _pairings(subjects, ranking.values, paid))
    sections = [
        Section("Which method, where", plots=[_heat_map(ranked, "mse")]),
        time_section(free, entered),
        Section(
            "In every direction",
            link="Every direction",
            paragraphs=[_MAHALANOBIS],
            plots=[_heat_map(ranked, "mahalanobis")],
        ),
        Section("Ranking", link="Ranking", paragraphs=[_DOCS], tables=[ranking]),
        Section("Wins and losses", link="Wins and losses", paragraphs=headlines, tables=[findings]),
        _case_section(ranked, standings.results),
        Section(
            "Methods that use more of the data",
            link="More of the data",
            plots=[_dots("error_time_apart", _APART, apart)],
            tables=[_apart_table(apart)],
        ),
    ]
    if len(paid):
        sections.append(_label_section(paid))
    for name, item in ADULT_ITEMS.items():
        if name in runs:
            sections.append(replace(item.section(runs[name]), level=2))

    show(ranking, headlines)
    with replacing(folder) as draft:
        write_manifest(draft, runs)
        title = "A league of subsampling methods"
        write_page(draft, title, list(filter(None, sections)), list(runs.values()), warning)


def _free_and_paid(
    cells: pd.DataFrame, parts: Mapping[str, Results]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The cells whose labels are free, with their division, and the others, with their ranks."""
    kinds = {cell: name.split()[-1] for name, run in parts.items() for cell in run.summary["cell"]}
    kind = cells["cell"].map(kinds)
    free = cells[kind != "labels"]
    free = free.assign(division=divisions(free, kind[free.index].map(_DECLARED)))

    paid = cells[(kind == "labels") & (cells["failed"] < cells["R"])]
    buys_more = paid.get("labels", 0) > TOLERANCE * (paid["n0"] + paid["n"])
    paid = paid.assign(division=pd.Series(DRAWING, paid.index).mask(buys_more))
    return free, ranked_by_case(paid, within=["division"]).drop(columns="division")


def _without_costly(cells: pd.DataFrame) -> pd.DataFrame:
    """Leave out the costly cases if there are others. They have a picture of their own."""
    is_costly = cells["case"].isin(COSTLY_CASES)
    return cells if is_costly.all() else cells[~is_costly]


def _heat_map(cells: pd.DataFrame, measure: str) -> Plot:
    """Each method's error over uniform sampling's, with a row for each method."""
    cells = _without_costly(cells)
    ratios = with_mean(cells, MEASURES[measure])
    fails_often = (failed_shares(cells) > OFTEN).reindex_like(ratios) == 1
    name = measure_label(measure)

    sentences = [f"Each method's {name} over that of {_UNIFORM}, so that less is better."]
    if measure == "mahalanobis":
        sentences.append(WEIGHTED)
    sentences.append(_DIVISIONS)
    if fails_often.any(axis=None):
        sentences.append(
            f"A star marks where over {OFTEN:.0%} of the fits failed and were left out."
        )
    sentences += [_MEAN, "A dash marks a method with no result.", league_sizes(cells)]

    axis = f"{name} / that of {method_label(UNIFORM)}"
    figure = heat_map(ratios.rename(index=method_label), axis, fails_often)
    _mark_divisions(figure, division_of_methods(cells)[ratios.index])
    return Plot(measure, " ".join(sentences), figure)


def _mark_divisions(figure: Figure, division: pd.Series) -> None:
    """Draw a line between the divisions in a heat map, and name each at its right."""
    axes = figure.axes[0]
    top = 0
    with style.styled():
        for number, count in division.value_counts(sort=False).items():
            if top:
                axes.axhline(top, color="black", linewidth=1.2)
            axes.text(
                1.01,
                top + count / 2,
                _DIVISION_NAMES[number],
                transform=axes.get_yaxis_transform(),
                rotation=270,
                va="center",
                multialignment="center",
                size=8,
            )
            top += count


def _dots(name: str, about: str, cells: pd.DataFrame) -> Plot:
    """Each method's two errors and its time, with a dot for each case."""
    cells = _without_costly(cells)
    panels = {
        f"{measure_label(measure)} ratio": with_mean(cells, column)
        for measure, column in MEASURES.items()
    }
    panels["Time in ms"] = 1000 * with_mean(cells, "median")
    order = with_mean(cells, MEASURES["mse"]).index
    figure = dot_figure(
        {title: values.loc[order].rename(index=method_label) for title, values in panels.items()}
    )
    sentences = [about, f"Ratios are to {_UNIFORM}."]
    if (cells["over_uniform"] < 10**NEGLIGIBLE).any():
        sentences.append(
            f"Those under {power_of_ten(NEGLIGIBLE)}, as of the full fit, are not drawn."
        )
    sentences += [_MEAN, TIMES_NOTE, league_sizes(cells, timed=True)]
    return Plot(name, " ".join(sentences), figure)


def _ranking(cells: pd.DataFrame, remark: str) -> Table:
    """The first division and then the second, each in order of its mean ratio of MSEs."""
    division = division_of_methods(cells)
    mahalanobis = with_mean(cells, MEASURES["mahalanobis"])[MEAN]
    by_method = cells.groupby("sampler")
    shares = failed_shares(cells)

    values = with_mean(cells, MEASURES["mse"]).rename(columns={MEAN: "mean"})
    values.insert(0, "rank", values["mean"].groupby(division).rank(method="min"))
    values = values.assign(
        failed=by_method["failed"].sum() / by_method["R"].sum(),
        mahalanobis_rank=mahalanobis.groupby(division).rank(method="min"),
        mahalanobis_mean=mahalanobis,
        most_failed=shares.max(axis=1),
        division=division,
        rows_held=by_method["rows_held"].median(),
    ).reset_index(names="sampler")

    worst_case = values["sampler"].map(shares.idxmax(axis=1)).map(short_case_label)
    shown = {
        "Method": values["sampler"].map(method_label),
        "Division": values["division"],
        "Rows\nheld": formatted(values["rows_held"], ".0f"),
        "MSE\nRank": formatted(values["rank"], ".0f"),
        "MSE\nRatio": _significant(values["mean"], 3),
        "Mahalanobis\nRank": formatted(values["mahalanobis_rank"], ".0f"),
        "Mahalanobis\nRatio": _significant(values["mahalanobis_mean"], 3),
        "Most failures\nShare (%)": formatted(100 * values["most_failed"], ".1f"),
        "Most failures\nCase": worst_case.where(values["most_failed"] > 0, MISSING),
    }
    caption = (
        f"The methods ranked by two errors, within each division. {_DIVISIONS} {_POOLING} "
        f"{WEIGHTED} A ratio is the error over that of {_UNIFORM}, in the geometric mean over the "
        "logistic cases with no categories; a method with no result in one of them has no rank. "
        "Neighbouring ranks may differ by less than the Monte Carlo error. Failures are those of a "
        f"method's worst case. {league_sizes(cells)} {remark}"
    )
    return Table("ranking", caption.strip(), values, pd.DataFrame(shown))


def _pairings(
    subjects: Sequence[str], ranking: pd.DataFrame, paid: pd.DataFrame
) -> list[tuple[str, str]]:
    """Each subject with the others in its division, or with all if it has none, and at labels."""
    pairs = []
    for subject in subjects:
        own = select(ranking, sampler=subject)["division"].tolist()
        peers = select(ranking, division=own) if own else ranking
        rivals = list(peers["sampler"])
        if subject in set(paid["sampler"]):
            rivals += list(paid["sampler"])
        pairs += [(subject, rival) for rival in dict.fromkeys(rivals) if rival != subject]
    return pairs


def _findings(standings: Standings, pairs: Sequence[tuple[str, str]]) -> Table:
    """The wins, draws and losses of the first method in each pair against the second."""
    values = pd.DataFrame(pairs, columns=["sampler", "rival"])
    shown = values.map(method_label).set_axis(["Entrant", "Rival"], axis=1)
    for measure in MEASURES:
        counts = [standings.record(subject, rival, measure) for subject, rival in pairs]
        heads = [f"{measure_label(measure)}\n{head}" for head in ("Wins", "Draws", "Losses")]
        values[[f"{measure}_{outcome}" for outcome in RESULTS]] = counts
        shown[heads] = counts
    sentence = "Against {1}, {0} wins {2}, draws {3} and loses {4} by MSE."
    values["Where MVRS wins and loses"] = [sentence.format(*row) for row in shown.to_numpy()]
    shown["Entrant"] += " against"
    have_met = shown.iloc[:, 2:].any(axis=1)
    return Table("findings", _FINDINGS, values[have_met], shown[have_met])


def _headlines(subject: str, ranking: pd.DataFrame, cells: pd.DataFrame) -> Iterator[str]:
    """A method's ranks, and the cases in which it often fails."""
    name = method_label(subject)
    for _, row in select(ranking, sampler=subject).dropna(subset="rank").iterrows():
        peers = select(ranking, division=row["division"])["rank"].count()
        yield (
            f"Of {peers} methods in division {row['division']}, {name} has rank {row['rank']:.0f} "
            f"by MSE and {row['mahalanobis_rank']:.0f} by the Mahalanobis error."
        )
    if subject not in set(ranking["sampler"]):
        yield f"{name} is not ranked, as it uses more of the data than its rivals, or a surrogate."
    own = select(cells, sampler=subject)
    for _, row in own[own["failed"] > OFTEN * own["R"]].iterrows():
        yield (
            f"On {short_case_label(row['case'])}, {row['failed']} of {row['R']} fits of {name} "
            f"fail, and are left out of its errors. The commonest reason: {row['failure']}"
        )


def _case_section(ranked: pd.DataFrame, results: Results) -> Section:
    """The ranked methods' errors, times and failures in each case."""
    fits = select(results.replications, cell=list(ranked["cell"]))
    tables = [_case_table(ranked)]
    if ranked["failed"].any():
        tables.insert(0, _failures(ranked))
    return Section(
        "Error, time and failures, case by case",
        link="Case by case",
        plots=[_dots("error_time", _RANKED, ranked)],
        text=failure_text(replace(results, replications=fits)),
        tables=tables,
    )


def _failures(cells: pd.DataFrame) -> Table:
    """The share of failed fits, for the methods and cases that have any."""
    shares = failed_shares(cells)
    shares = shares.loc[shares.any(axis=1), shares.any()]
    worst_first = shares.sum(axis=1).sort_values(ascending=False, kind="stable").index
    shares = shares.loc[worst_first]
    shown = {"Method": [method_label(sampler) for sampler in shares.index]}
    for case, column in shares.items():
        shown[short_case_label(str(case))] = formatted(100 * column, ".1f")
    caption = (
        "The percentage of fits that failed, for each ranked method and case that has any. They "
        f"are left out of the means, which flatters the method. {league_sizes(cells)}"
    )
    return Table("failures", caption, shares.reset_index(), pd.DataFrame(shown))


def _case_table(cells: pd.DataFrame) -> Table:
    """The ranked methods in each case, with Monte Carlo errors."""

    def column(name: str) -> list[str]:
        """Each case and division has its own precision, as one for all would need exponents."""
        blocks = with_most_precise_mse(cells).groupby(["case", "division"], sort=False)
        return [text for _, block in blocks for text in with_errors(block, name)]

    errors = {name: column(name) for name in ("mse", *MEASURES.values())}
    return _cell_table("by_case", f"{_RANKED} ± is the Monte Carlo standard error.", cells, errors)


def _apart_table(cells: pd.DataFrame) -> Table:
    """The unranked methods in each case, to two digits."""
    precise = with_most_precise_mse(cells)
    errors = {name: _significant(precise[name], 2) for name in ("mse", *MEASURES.values())}
    about = f"{_APART} The table's CSV file has the Monte Carlo standard errors."
    return _cell_table("apart", about, cells, errors)


def _cell_table(
    name: str, about: str, cells: pd.DataFrame, errors: Mapping[str, list[str]]
) -> Table:
    """A row for each cell. `errors` has the texts of the MSE and of the two ratios."""
    shown = {
        **naming(cells, "n"),
        "MSE": errors["mse"],
        "Ratio to uniform sampling\nMSE": errors[MEASURES["mse"]],
        "Ratio to uniform sampling\nMahalanobis": errors[MEASURES["mahalanobis"]],
        "Coverage (%)": formatted(100 * cells["coverage"], ".1f"),
        **costs(cells),
        "Time (ms)": formatted(1000 * cells["median"], ".1f"),
        **failed_fits(cells),
    }
    caption = (
        f"{about} Ratios are to {_UNIFORM}. Coverage is that of 95% intervals. {cost_note(cells)} "
        f"{TIMES_NOTE} {league_sizes(cells, timed=True)}"
    )
    return Table(name, caption, cells.drop(columns=_KEYS), pd.DataFrame(shown))


def _significant(values: pd.Series, digits: int) -> list[str]:
    """Each value with its own precision, for a column that spans many orders of magnitude."""
    return [numbers([value], digits=digits)[0] for value in values]


def _label_section(cells: pd.DataFrame) -> Section:
    """The figure and table for the cases whose labels are paid for."""
    about = (
        f"The methods ranked at equal labels. {_LABELS} A ratio is the error against the full fit "
        f"over that of {_UNIFORM}"
    )
    shown = {
        **naming(cells, "n"),
        "MSE\nRank": formatted(cells["rank"], ".0f"),
        "MSE\nRatio": with_errors(cells, MEASURES["mse"]),
        "Mahalanobis\nRank": formatted(cells["mahalanobis_rank"], ".0f"),
        "Mahalanobis\nRatio": with_errors(cells, MEASURES["mahalanobis"]),
        "Coverage (%)": formatted(100 * cells["coverage"], ".1f"),
        "Labels": formatted(cells["labels"], ".0f"),
        **failed_fits(cells),
    }
    caption = f"{about}, ± its Monte Carlo standard error. {league_sizes(cells)}"
    table = Table("labels", caption, cells.drop(columns=_KEYS), pd.DataFrame(shown))
    caption = f"{about}; bars span ±2 Monte Carlo standard errors. {league_sizes(cells)}"
    plot = Plot("labels", caption, _label_figure(cells.dropna(subset="rank")))
    return Section("At equal labels", link="Equal labels", plots=[plot], tables=[table])


def _label_figure(cells: pd.DataFrame) -> Figure:
    """A row for each method and a panel for each case, so that no two names can overlap."""
    ratios = by_case(cells, MEASURES["mse"])
    samplers = list(ratios.rank().mean(axis=1).sort_values(kind="stable").index)
    looks = style.looks(samplers)
    with style.styled():
        figure = style.blank(1.1 + 0.19 * len(samplers))
        panels = figure.subplots(1, ratios.shape[1], sharey=True, squeeze=False)[0]
        for axes, case in zip(panels, ratios, strict=True):
            axes.axvline(1, **style.REFERENCE)
            for _, cell in select(cells, case=case).iterrows():
                ratio = cell[MEASURES["mse"]]
                bar = 2 * cell[f"{MEASURES['mse']}_mcse"]
                row = samplers.index(cell["sampler"])
                axes.errorbar(ratio, row, xerr=bar, **looks[cell["sampler"]])
            axes.set_title(case_label(case), size=8)
            style.log_axis(axes.xaxis, "MSE ratio", most_ticks=5)
        panels[0].set_yticks(range(len(samplers)), [method_label(name) for name in samplers])
        panels[0].invert_yaxis()
    return figure
