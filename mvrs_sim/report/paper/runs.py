"""Running the presets behind the report, and finding their stored results.

Under one folder, each size of run has a subfolder, such as R1000, with a folder for each preset.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mvrs_sim.data import published
from mvrs_sim.errors import InputError
from mvrs_sim.report.paper.comparisons import PAPER_R
from mvrs_sim.report.paper.items import ITEMS
from mvrs_sim.report.paper.preset_diff import preset_study
from mvrs_sim.study import configure, load_results, run_studies
from mvrs_sim.study.config.cases import Case
from mvrs_sim.study.config.settings import Study
from mvrs_sim.study.storage.results import Results

log = logging.getLogger("mvrs_sim")


@dataclass(frozen=True)
class Size:
    """The replications and rows asked for. N = None leaves each case its own."""

    R: int = PAPER_R
    N: int | None = None

    @property
    def warning(self) -> str:
        """What marks each figure and table of this size, or "" if it is the paper's."""
        if self == Size():
            return ""
        kind = "Quick look" if self.R < PAPER_R or self.N else "Longer run"
        rows = f", N = {self.N:,}" if self.N else ""
        return f"{kind} at R = {self.R}{rows}: not the paper's settings."

    @property
    def name(self) -> str:
        """The name of its folder."""
        return f"R{self.R}" + (f"_N{self.N}" if self.N else "")


@dataclass(frozen=True)
class Runs:
    """The presets' results at one size. All sizes share one store of replications."""

    folder: Path
    size: Size

    def out(self, preset: str) -> Path:
        """The folder of a preset's results."""
        return self.folder / self.size.name / preset

    def compute(self, presets: Sequence[str], **keys: Any) -> None:
        """Run the presets together, so that a cell, pilot or data set they share is made once.

        Cases whose data is absent are left out. `keys` are further keys for every study.
        """
        as_defined = {name: configure(experiment=name, **keys) for name in presets}
        cases = {case.name: case for study in as_defined.values() for case in study.case}
        present = {name for name, case in cases.items() if has_data(case)}
        studies = []
        for name, study in as_defined.items():
            kept = [case.name for case in study.case if case.name in present]
            if kept:
                studies.append(self._resized(name, study, kept, keys))
        if studies:
            log.info("Running %d presets. If stopped, the same command goes on.", len(studies))
            run_studies(studies)

    def load(self) -> Mapping[str, Results]:
        """The results of each preset that has finished. Others have too few replications."""
        stored = [name for name in ITEMS if (self.out(name) / "manifest.json").exists()]
        runs = {name: load_results(self.out(name)) for name in stored}
        finished = {name: results for name, results in runs.items() if results.complete}
        if not finished:
            raise InputError(f"there are no results to draw in {self.folder / self.size.name}")
        return finished

    def _resized(self, name: str, study: Study, cases: list[str], keys: dict[str, Any]) -> Study:
        """A preset at this size. One that has fewer replications than the paper gets no more."""
        return configure(
            experiment=name,
            case=cases,
            R=self.size.R if study.R == PAPER_R else min(study.R, self.size.R),
            timing=min(study.timing, self.size.R),
            N=self.size.N,
            out=self.out(name),
            store=self.folder / "store",
            **keys,
        )


def cases_not_run(preset: str, results: Results | None) -> list[str]:
    """The preset's cases that these results lack."""
    run = set() if results is None else set(results.summary["case"])
    return [case.name for case in preset_study(preset).case if case.name not in run]


def how_to_add(cases: Sequence[str]) -> str:
    """Tell the reader how to add cases that were not run."""
    sources = {"susy": published.SUSY, "covertype": published.COVERTYPE}
    folder = "the data folder ($MVRS_SIM_DATA, else the user's cache)"
    steps = [
        f"If you lack {source.title}, {source.how_to_get(folder)}."
        for name, source in sources.items()
        if name in cases
    ]
    return " ".join([*steps, "“make figures” computes only what is missing."])


def has_data(case: Case) -> bool:
    """Whether a case can be run. If not, a warning says why.

    Covertype and Adult are fetched if need be. SUSY is too large to download unasked.
    """
    if case.name == "susy" and not published.SUSY.find(case.data_dir):
        log.warning("SUSY is not run. To add it, %s", published.SUSY.how_to_get(str(case.data_dir)))
        return False
    sources = {"covertype": published.COVERTYPE, "adult": published.ADULT}
    table = case.name.partition("_")[0]  # adult_labels and its like are made from Adult.
    if case.data.is_built_in and table in sources:
        source = sources[table]
        try:
            published.locate(source, case.data_dir)
        except InputError as error:
            log.warning("%s is not run. %s", source.title, error)
            return False
    return True
