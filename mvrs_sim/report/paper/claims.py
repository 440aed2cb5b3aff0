"""The paper's claims, each in its own words and as ratios of MSEs that must lie in a range.

A claim's *checker* takes the cells of one case, and yields a `Check` for each such ratio. Where a
sampler has several cells, as for several n, the ratio is of the geometric means of their MSEs.

A *cell* is one method at one value of every setting. A *preset* is a study in experiments/.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import pandas as pd

from mvrs_sim.report.cells import select
from mvrs_sim.report.pairing import estimated_ratio, mse_ratio
from mvrs_sim.report.paper.verdicts import Check
from mvrs_sim.report.typeset.labels import method_label
from mvrs_sim.study.metrics import Ratio
from mvrs_sim.study.storage.results import Results

# The paper puts no number on "comparable", "not substantial" or "close". One margin serves all.
MARGIN = 0.1
_NEAR = (1 - MARGIN, 1 + MARGIN)
_RANDOM_SAMPLERS = ["unif", "opt", "mvrs_u", "mvrs_o"]

Checker = Callable[[Results, str, pd.DataFrame], Iterator[Check]]


@dataclass(frozen=True)
class OpenChoice:
    """A setting that the paper does not give, and the preset that tries several values of it."""

    name: str
    preset: str
    column: str


@dataclass(frozen=True)
class Claim:
    """One claim of the paper, and how it is checked.

    Attributes
    ----------
    name : Part of the names of its files.
    statement, quotation : The claim in a few words of ours, and in the paper's.
    rule : What the results must show, for a caption.
    finding : The start of the sentence of evidence. In it, {} stands for the range of the ratios.
    presets : The presets whose results it is checked on.
    checker : Gives the checks on one case's cells.
    everywhere : Whether the paper says that it is true of every case.
    choice : A setting on which the verdict may depend.
    axis : The label of its figure's axis.
    """

    name: str
    statement: str
    quotation: str
    rule: str
    finding: str
    presets: tuple[str, ...]
    checker: Checker
    everywhere: bool = False
    choice: OpenChoice | None = None
    axis: str = "Ratio of MSEs"

    def checks(self, runs: Mapping[str, Results]) -> list[Check]:
        """The checks at our own settings, then those at each value of the open choice."""
        checks: list[Check] = []
        for preset in self.presets:
            if preset in runs:
                checks += self._check_each_case(runs[preset], runs[preset].summary)
        if checks and self.choice and self.choice.preset in runs:
            checks += self._check_each_choice(runs[self.choice.preset], self.choice.column)
        return checks

    def _check_each_choice(self, results: Results, column: str) -> Iterator[Check]:
        """Check at each value of a sampler's setting, against the samplers that lack it."""
        values = results.summary[column]
        for value in values.dropna().unique():
            cells = results.summary[values.isna() | (values == value)]
            for check in self._check_each_case(results, cells):
                yield replace(check, variant=f"{column}={value:g}")

    def _check_each_case(self, results: Results, cells: pd.DataFrame) -> Iterator[Check]:
        for case, own in cells.groupby("case", sort=False):
            yield from self.checker(results, str(case), own)


def _compare_samplers(
    results: Results,
    case: str,
    cells: pd.DataFrame,
    pairs: list[tuple[str, str]],
    low: float = 0,
    high: float = 1,
) -> Iterator[Check]:
    """For each pair that was run, check that the ratio of its MSEs lies in [low, high]."""
    for top, bottom in pairs:
        if {top, bottom} <= set(cells["sampler"]):
            ratio = mse_ratio(results, select(cells, sampler=top), select(cells, sampler=bottom))
            yield Check(case, _ratio_name(top, bottom), ratio, low, high)


def _ratio_name(top: str, bottom: str) -> str:
    return f"{method_label(top)} ÷ {method_label(bottom)}"


def _strata_help(results: Results, case: str, cells: pd.DataFrame) -> Iterator[Check]:
    """MVRS must beat the same sampler without strata."""
    return _compare_samplers(results, case, cells, [("mvrs_u", "unif"), ("mvrs_o", "opt")], high=1)


def _gains_flatten(results: Results, case: str, cells: pd.DataFrame) -> Iterator[Check]:
    """More than 10 strata must give about the MSE of 10."""
    for sampler, own in cells.groupby("sampler", sort=False):
        many = own[own["k"] > 10]
        ten = select(own, k=10)
        if len(many) and len(ten):
            comparison = f"{method_label(str(sampler))}, k > 10 against k = 10"
            yield Check(case, comparison, mse_ratio(results, many, ten), *_NEAR)


def _near_omvrs(results: Results, case: str, cells: pd.DataFrame) -> Iterator[Check]:
    """MVRS must have about the MSE of OMVRS."""
    return _compare_samplers(
        results, case, cells, [("mvrs_u", "omvrs_u"), ("mvrs_o", "omvrs_o")], *_NEAR
    )


def _variance_accurate(results: Results, case: str, cells: pd.DataFrame) -> Iterator[Check]:
    """Each sampler's estimate of its MSE must be near the empirical MSE."""
    for sampler, own in cells.groupby("sampler", sort=False):
        comparison = f"{method_label(str(sampler))}, estimated ÷ empirical"
        yield Check(case, comparison, estimated_ratio(results, own), *_NEAR)


def _iboss_wins(results: Results, case: str, cells: pd.DataFrame) -> Iterator[Check]:
    """Without outliers, IBOSS must beat each random sampler."""
    pairs = [("iboss", rival) for rival in _RANDOM_SAMPLERS]
    return _compare_samplers(results, case, select(cells, outliers=0), pairs, high=1)


def _iboss_suffers_more(results: Results, case: str, cells: pd.DataFrame) -> Iterator[Check]:
    """Divide the factor by which outliers raise IBOSS's MSE by that of each random sampler."""
    clean = select(cells, outliers=0)
    dirty = select(cells, outliers=cells["outliers"].max())
    for rival in _RANDOM_SAMPLERS:
        top = pd.concat([select(dirty, sampler="iboss"), select(clean, sampler=rival)])
        bottom = pd.concat([select(clean, sampler="iboss"), select(dirty, sampler=rival)])
        # Each side is a geometric mean of two cells, so this is the root of the ratio wanted.
        root = mse_ratio(results, top, bottom)
        ratio = Ratio(root.value**2, 2 * root.relative_error, root.R)
        yield Check(case, _ratio_name("iboss", rival), ratio, low=1)


_SHORTLIST = OpenChoice("IBOSS's shortlist", "iboss_shares", "sampler.iboss.share")

CLAIMS = (
    Claim(
        "stratifying",
        "Stratifying helps in every case",
        "In all settings, MVRS-U and MVRS-O consistently outperform their corresponding baseline "
        "methods",
        "MVRS-U must have a lower MSE than UNIF, and MVRS-O than OPT, in the geometric mean "
        "over n.",
        "MVRS has {} times the MSE of the same sampler without strata",
        ("mse_logistic", "mse_robustness", "mse_svm", "real_data"),
        _strata_help,
        everywhere=True,
    ),
    Claim(
        "strata",
        "Gains flatten past k = 10",
        "While increasing k to k = 50 provides a slight additional boost, the improvement is not "
        "substantial",
        f"The MSE at k = 50 and 100 must be within {MARGIN:.0%} of that at k = 10.",
        "More than 10 strata give {} times the MSE of 10",
        ("strata",),
        _gains_flatten,
    ),
    Claim(
        "omvrs",
        "MVRS is near OMVRS",
        "MVRS attains performance comparable to the optimal stratification method",
        f"The MSE of MVRS must be within {MARGIN:.0%} of that of OMVRS, in the geometric mean "
        "over n.",
        "MVRS has {} times the MSE of OMVRS",
        ("omvrs",),
        _near_omvrs,
    ),
    Claim(
        "variance",
        "The variance estimate is accurate",
        "The estimated MSEs are close to the empirical MSEs",
        f"Each method's mean estimated MSE must be within {MARGIN:.0%} of its empirical MSE, in "
        "the geometric mean over n.",
        "The estimated MSE is {} times the empirical MSE",
        ("variance",),
        _variance_accurate,
    ),
    Claim(
        "iboss_clean",
        "IBOSS generally wins on clean data",
        "IBOSS generally outperforms random subsampling-based strategies",
        "IBOSS must have a lower MSE than each random sampler, in the geometric mean over n.",
        "IBOSS has {} times the MSE of a random sampler",
        ("iboss",),
        _iboss_wins,
        choice=_SHORTLIST,
    ),
    Claim(
        "iboss_outliers",
        "Random sampling is more robust to outliers",
        "While the MSE for all methods increases with the outlier proportion, random "
        "subsampling-based strategies exhibit greater robustness",
        "From no outliers to the largest share of them, IBOSS's MSE must grow by a larger factor "
        "than each random sampler's.",
        "Outliers multiply IBOSS's MSE by {} times as much as a random sampler's",
        ("iboss_outliers",),
        _iboss_suffers_more,
        choice=_SHORTLIST,
        axis="Ratio of the factors by which the MSE grows",
    ),
)
