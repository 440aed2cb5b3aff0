"""The league's report: every method ranked at equal numbers of rows, and at equal labels."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from mvrs_sim.report.cells import select, sharpest
from mvrs_sim.report.labels import measure_label, method_label, short_case_label
from mvrs_sim.report.numerals import MISSING, formatted, power_of_ten, with_errors
from mvrs_sim.report.overview import MEAN, NEGLIGIBLE, dot_figure, heat_map
from mvrs_sim.report.page import Plot, Section, failure_text, replacing, write_manifest, write_page
from mvrs_sim.report.paper.adult import ADULT_ITEMS
from mvrs_sim.report.standings import (
    MEASURES,
    MVRS,
    UNIFORM,
    Standings,
    by_case,
    ranked_by_case,
    result,
    with_mean,
)
from mvrs_sim.report.summaries import cost_note, costs, failed_fits, naming, sizes_note
from mvrs_sim.report.tables import Table
from mvrs_sim.study.storage.results import Results

ROWS_TOLERATED = 1.1  # Times n0 + n. Poisson sampling meets its size only on average.
OFTEN = 0.01  # A greater share of failed fits is marked in the heat maps.
_SUBJECTS = (MVRS, "walk")  # of the findings, unless a user enters a method
_OVER_UNIFORM = {"mse": "over_uniform", "mahalanobis": "mahalanobis_over_uniform"}

_UNIFORM = f"{method_label(UNIFORM)}, which draws n₀ + n rows uniformly"
_MEAN = (
    "The mean is geometric, over the logistic cases, whose target is the full fit. The linear "
    "model's target is its true coefficients."
)
_MAHALANOBIS = (
    "The MSE adds up the coefficients' errors in their own units, where one direction may hold "
    "nearly all of it. The Mahalanobis error weights them by the Hessian of the loss, so it does "
    "not depend on the covariates' units."
)
_RULES = (
    "Each ranked method fits n₀ + n rows. MVRS as published spends n₀ of them on a pilot that its "
    "final fit leaves out, and a pooled method fits the pilot's rows too. The methods are "
    "described in docs/methods.md, and the rules in docs/league.md."
)
_WALK = (
    "The walk is our construction, not the paper's. It is ranked because only sampled rows enter "
    "its estimate, but it uses the total of all rows' gradients to choose them. One-step puts that "
    "total into its estimate, so it yields no subsample and is not ranked."
)
_FINDINGS = (
    "The numbers of cases in which a method wins against each rival, draws and loses. It wins if "
    "the 95% interval of the ratio of their errors lies below 1, and draws if it holds 1."
)
_TIMES = (
    "A time is the median of fits alone on one thread, with this package's code, in which MVRS has "
    "had more tuning than its rivals."
)
_APART = (
    "These methods put the gradient of all rows into their estimate, or fit many more rows than "
    "the others, so they are not ranked. MVRS-O and the walk stand beside them for comparison."
)
_LABELS = (
    "Here the covariates and a surrogate for the response are known in every row, but the response "
    "itself only where a method buys its label. Each may buy n₀ + n labels."
)


def write_league(
    runs: Mapping[str, Results], entered: Sequence[str], folder: Path, warning: str = ""
) -> tuple[Table, list[str]]:
    """Replace the report in `folder`, and give its ranking and its main sentences.

    `runs` holds the Adult presets, and parts whose names end in "ranked", "apart" or "labels".
    The findings are on the methods `entered`.
    """
    groups = {name: name.rpartition(" ")[2] for name in runs if name not in ADULT_ITEMS}
    standings = Standings.of([runs[name] for name in groups])
    group = {x: own for name, own in groups.items() for x in runs[name].summary["cell"]}
    cells = standings.cells
    is_paid = cells["cell"].map(group) == "labels"
    paid, cells = ranked_by_case(cells[is_paid & (cells["failed"] < cells["R"])]), cells[~is_paid]
    too_many = cells["rows"] > ROWS_TOLERATED * (cells["n0"] + cells["n"])
    is_apart = (
        (too_many | (cells["cell"].map(group) == "apart"))
        .groupby(cells["sampler"])
        .transform("any")
    )
    ranked = ranked_by_case(cells[~is_apart])
    apart = ranked_by_case(cells[is_apart | cells["sampler"].isin(_SUBJECTS)])

    def sizes(own: pd.DataFrame) -> str:
        return sizes_note(replace(standings.results, summary=own, timings=own))

    subjects = [x for x in entered or _SUBJECTS if x in set(standings.cells["sampler"])]
    ranking, untimed = (
        _ranking(ranked, sizes(ranked.assign(repeats=0))),
        sizes(ranked.assign(repeats=0)),
    )
    headlines = [line for x in subjects for line in _headlines(x, ranking.values, cells, paid)]
    mse, mahalanobis = (_heat_map(ranked, measure, untimed) for measure in MEASURES)
    sections = [
        Section("Which method, where", link="Which method, where", plots=[mse]),
        Section("In every direction", level=3, paragraphs=[_MAHALANOBIS], plots=[mahalanobis]),
        Section("Ranking", link="Ranking", paragraphs=[_RULES], tables=[ranking]),
        Section(
            "Wins and losses",
            link="Wins and losses",
            paragraphs=headlines,
            tables=[_findings(standings, subjects, [*ranking.values["sampler"], *paid["sampler"]])],
        ),
        Section("Failed fits", link="Failed fits", tables=_failures(ranked, untimed)),
        Section(
            "Error and time, case by case",
            link="Error and time",
            plots=[_dots("error_time", "The ranked methods.", ranked, sizes(ranked))],
            text=failure_text(standings.results),
            tables=[_cell_table("by_case", "The ranked methods.", ranked, sizes(ranked))],
        ),
        Section(
            "Methods that use more of the data",
            link="More of the data",
            paragraphs=[_APART, *_one_step(standings)],
            plots=[_dots("error_time_apart", _APART, apart, sizes(apart))],
            tables=[_cell_table("apart", _APART, apart, sizes(apart))],
        ),
    ]
    if len(paid):
        table = _label_table(paid, sizes(paid))
        sections.append(Section("At equal labels", link="Equal labels", tables=[table]))
    sections += [replace(x.section(runs[k]), level=2) for k, x in ADULT_ITEMS.items() if k in runs]
    with replacing(folder) as draft:
        write_manifest(draft, runs)
        write_page(draft, "A league of subsampling methods", sections, [*runs.values()], warning)
    return ranking, headlines


def _heat_map(cells: pd.DataFrame, measure: str, sizes: str) -> Plot:
    ratios, name = with_mean(cells, _OVER_UNIFORM[measure]), measure_label(measure)
    often = (by_case(cells, "failed") > OFTEN * by_case(cells, "R")).reindex_like(ratios) == 1
    caption = (
        f"Each method's {name} over that of {_UNIFORM}, so that less is better. {_MEAN} A star "
        f"marks where over {OFTEN:.0%} of the fits failed and were left out, and a dash a method "
        f"with no result. {_WALK} {sizes}"
    )
    axis = f"{name} / that of {method_label(UNIFORM)}"
    return Plot(measure, caption, heat_map(ratios.rename(index=method_label), axis, often))


def _dots(name: str, about: str, cells: pd.DataFrame, sizes: str) -> Plot:
    panels = {f"{measure_label(k)} ratio": with_mean(cells, x) for k, x in _OVER_UNIFORM.items()}
    panels["Time in ms"] = 1000 * with_mean(cells, "median")
    order = next(iter(panels.values())).index
    figure = dot_figure({k: x.loc[order].rename(index=method_label) for k, x in panels.items()})
    no_error = f" Those under {power_of_ten(NEGLIGIBLE)}, as of the full fit, are not drawn."
    no_error *= bool((cells["over_uniform"] < 10**NEGLIGIBLE).any())
    caption = f"{about} Ratios are to {_UNIFORM}.{no_error} {_MEAN} {_TIMES} {sizes}"
    return Plot(name, caption, figure)


def _ranking(cells: pd.DataFrame, sizes: str) -> Table:
    mse, other = (with_mean(cells, column) for column in _OVER_UNIFORM.values())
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
        "Method": values["sampler"].map(method_label),
        "MSE\nRank": formatted(values["rank"], ".0f"),
        "MSE\nRatio": formatted(values["mean"], ".3f"),
        "Mahalanobis\nRank": formatted(values["mahalanobis_rank"], ".0f"),
        "Mahalanobis\nRatio": formatted(values["mahalanobis_mean"], ".3f"),
        "Most failures\nShare (%)": formatted(100 * values["most_failed"], ".1f"),
        "Most failures\nCase": pd.Series(worst).where(values["most_failed"] > 0, MISSING),
    }
    caption = (
        f"The methods ranked by two errors. A ratio is the error over that of {_UNIFORM}, in the "
        "geometric mean over the logistic cases; a method with no result in one of them has no "
        f"rank. Neighbouring ranks may differ by less than the Monte Carlo error. {_WALK} {sizes}"
    )
    return Table("ranking", caption, values, pd.DataFrame(shown))


def _findings(standings: Standings, subjects: Sequence[str], rivals: Sequence[str]) -> Table:
    rows, cases = [], standings.cells["case"].unique()
    for subject in subjects:
        for rival in dict.fromkeys(x for x in rivals if x != subject):
            row: dict[str, object] = {"sampler": subject, "rival": rival}
            for measure in MEASURES:
                found = Counter(result(standings.ratio(x, subject, rival, measure)) for x in cases)
                row |= {f"{measure}_{x}": found[x] for x in ("wins", "level", "loses")}
            rows.append(row)
    values = pd.DataFrame(rows)
    values = values[values.iloc[:, 2:].any(axis=1)] if values.iloc[:, 2:].any(axis=None) else values
    shown = {
        "Entrant": values["sampler"].map(method_label),
        "Rival": values["rival"].map(method_label),
    }
    for measure in MEASURES:
        for outcome, head in [("wins", "Wins"), ("level", "Draws"), ("loses", "Losses")]:
            shown[f"{measure_label(measure)}\n{head}"] = values[f"{measure}_{outcome}"]
    sentence = "Against {1}, {0} has {2} wins, {3} draws and {4} losses by MSE.".format
    values = values.assign(**{"Where MVRS wins and loses": list(map(sentence, *shown.values()))})
    return Table("findings", _FINDINGS, values, pd.DataFrame(shown))


def _headlines(
    subject: str, ranking: pd.DataFrame, cells: pd.DataFrame, paid: pd.DataFrame
) -> Iterator[str]:
    name, own = method_label(subject), select(cells, sampler=subject)
    for _, row in select(ranking, sampler=subject).dropna(subset="rank").iterrows():
        yield (
            f"Of {ranking['rank'].count()} methods, {name} ranks {row['rank']:.0f} by MSE and "
            f"{row['mahalanobis_rank']:.0f} by the Mahalanobis error."
        )
    if len(own) and subject not in set(ranking["sampler"]):
        yield f"{name} is not ranked, as it uses more of the data than its rivals."
    for _, row in own[own["failed"] > OFTEN * own["R"]].iterrows():
        yield (
            f"On {short_case_label(row['case'])}, {row['failed']} of {row['R']} fits of {name} "
            "fail, and are left out of its errors."
        )


def _one_step(standings: Standings) -> Iterator[str]:
    cases = standings.cells["case"].unique()
    found = Counter(result(standings.ratio(x, "one_step", "walk", "mse")) for x in cases)
    if found.keys() - {""}:
        yield (
            f"By MSE, one-step beats the walk in {found['wins']} cases, draws in {found['level']} "
            f"and loses in {found['loses']}."
        )


def _failures(cells: pd.DataFrame, sizes: str) -> list[Table]:
    shares = by_case(cells, "failed") / by_case(cells, "R")
    shares = shares.loc[shares.any(axis=1), shares.any()]
    shares = shares.loc[shares.sum(axis=1).sort_values(ascending=False, kind="stable").index]
    shown = {"Method": list(map(method_label, shares.index))}
    shown |= {short_case_label(str(k)): formatted(100 * x, ".1f") for k, x in shares.items()}
    caption = (
        "The percentage of fits that failed, for each ranked method and case that has any. They "
        f"are left out of the means, which flatters the method. {sizes}"
    )
    return [Table("failures", caption, shares.reset_index(), pd.DataFrame(shown))] * bool(
        len(shares)
    )


def _cell_table(name: str, about: str, cells: pd.DataFrame, sizes: str) -> Table:
    shown = {
        **naming(cells, "n"),
        "MSE": with_errors(sharpest(cells), "mse"),
        **{
            f"Ratio to uniform sampling\n{measure_label(k)}": with_errors(cells, x)
            for k, x in _OVER_UNIFORM.items()
        },
        "Coverage (%)": formatted(100 * cells["coverage"], ".1f"),
        **costs(cells),
        "Time (ms)": formatted(1000 * cells["median"], ".1f"),
        **failed_fits(cells),
    }
    errors = "± is the Monte Carlo standard error, and coverage is that of 95% intervals."
    caption = " ".join([about, errors, cost_note(cells), _TIMES, sizes])
    return Table(name, caption, cells.drop(columns=["cell", "baseline_cell"]), pd.DataFrame(shown))


def _label_table(cells: pd.DataFrame, sizes: str) -> Table:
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
        f"over that of {_UNIFORM}, ± its Monte Carlo standard error. {sizes}"
    )
    return Table(
        "labels", caption, cells.drop(columns=["cell", "baseline_cell"]), pd.DataFrame(shown)
    )
