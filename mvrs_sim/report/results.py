"""Running and opening studies from Python, with results that can report themselves.

`mvrs_sim.study` offers these names. They are put together here, above the code that computes.
"""

import warnings
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from mvrs_sim.io.disk import check_writable
from mvrs_sim.study import runner
from mvrs_sim.study.config.compose import configure
from mvrs_sim.study.config.settings import Study
from mvrs_sim.study.storage import results as stored
from mvrs_sim.study.storage.merge import lock


class Results(stored.Results):
    """A study's tables. Each starts with the columns that name a cell, and ends with `cell`.

    Attributes
    ----------
    summary, coefficients, replications, timings : DataFrame
        One row for each cell, each cell and term, each cell and replication, and each cell.
    manifest : dict
        Each job's config, and the software and machine that ran it.

    Examples
    --------
    >>> from mvrs_sim import run_study
    >>> results = run_study(sampler="opt", N=5000, n=[300, 600], R=2, n_jobs=1)
    >>> results.settings, results.metrics, results.complete
    (['n'], [], True)
    """

    def report(self, folder: str | Path, labels: Mapping[str, str] | None = None) -> Path:
        """Write all that the command writes: the results, figures, tables and their page.

        Parameters
        ----------
        folder : path
            Where to write. It is made if need be.
        labels : mapping, optional
            Names to show in the place of those of samplers, cases, settings and metrics, as in
            `{"mvrs_o": "Ours", "case.rho": "ρ"}`.

        Returns
        -------
        Path
            The page, report.html.
        """
        from mvrs_sim.report.study_figures import write_figures

        check_writable("folder", out := Path(folder).expanduser())
        with lock(out):
            write_figures(self.with_plain_names(), out, labels)
            stored.write_results(self, out)
        return out / "report.html"

    def _repr_html_(self) -> str:
        from mvrs_sim.report.study_figures import notebook_html

        return notebook_html(self.with_plain_names())


def run_study(**keys: Any) -> Results:
    """Run a study, given the keys of the command line, and return its tables.

    Parameters
    ----------
    **keys
        Those of docs/studies.md. Nothing is written unless `out` or `store` is given. See
        `configure` for how to pass your own cases, samplers and metrics.

    Returns
    -------
    Results
        The tables, as DataFrames.

    Examples
    --------
    >>> results = run_study(sampler="mvrs_o", baseline="unif", N=5000, n=500, R=5, n_jobs=1)
    >>> results.summary[["sampler", "rows", "baseline"]].values.tolist()
    [['mvrs_o', 1000.0, 'unif'], ['unif', 500.0, '']]
    """
    results = run_studies([configure(**keys)])[0]
    warned = results.summary.loc[results.summary["warned"] > 0, ["sampler", "warning"]]
    for sampler, warning in warned.drop_duplicates().to_numpy():
        warnings.warn(f"sampler {sampler}: {warning}", stacklevel=2)
    return results


def run_studies(studies: Sequence[Study], began: datetime | None = None) -> list[Results]:
    """Run studies together, so that their cells share each replication's data, pilot and pass.

    Parameters
    ----------
    studies : sequence of Study
        From `configure`. The first one's `store`, `n_jobs`, `scheduler` and `progress` serve for
        all. If they are interrupted, each writes to its `out` what has finished.
    began : datetime, optional
        Jobs that have ended in a study's `out` since then, by default now, stay in its files.

    Returns
    -------
    list of Results
        One for each study.

    Examples
    --------
    >>> small = dict(N=5000, n=500, R=2, n_jobs=1)
    >>> studies = [configure(**small, sampler="opt"), configure(**small, sampler="omvrs")]
    >>> [len(results.summary) for results in run_studies(studies)]
    [1, 2]
    """
    return [Results(**vars(tables)) for tables in runner.run_studies(studies, began)]


def load_results(out: str | Path) -> Results:
    """Read the tables that a study wrote, in this format or an earlier one.

    Parameters
    ----------
    out : path
        The study's `out` folder.

    Returns
    -------
    Results
        Columns that an earlier format lacks are there, and empty.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> from mvrs_sim import run_study
    >>> with TemporaryDirectory() as out:
    ...     _ = run_study(N=5000, n=500, R=2, n_jobs=1, out=out)
    ...     load_results(out)
    <Results of 4 cells: summary, coefficients, replications, timings, manifest>
    """
    return Results(**vars(stored.load_results(out)))
