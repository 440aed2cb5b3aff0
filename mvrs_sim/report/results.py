"""Running and opening studies from Python, with results that can report themselves.

`mvrs_sim.study` offers these names. They are put together here, above the code that computes.
"""

import warnings
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mvrs_sim.errors import InputError
from mvrs_sim.io.disk import check_writable
from mvrs_sim.report.study_figures import report_options, write_figures
from mvrs_sim.report.typeset.labels import renaming
from mvrs_sim.study import runner
from mvrs_sim.study.config.compose import configure
from mvrs_sim.study.config.settings import Study
from mvrs_sim.study.storage import results as stored
from mvrs_sim.study.storage.merge import lock
from mvrs_sim.study.storage.report_files import read_record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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

    def plot(
        self,
        measure: str = "mse",
        x: str | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
        *,
        term: str | None = None,
        where: Mapping[str, Any] | None = None,
        log: bool | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> "Figure":
        """Draw a measure against a setting, with a panel for each case and a line for each method.

        Bars span ±2 Monte Carlo standard errors, or the quartiles of a time.

        Parameters
        ----------
        measure : str
            A column of `summary`, such as "coverage" or a metric, or "time". With `term`, a column
            of `coefficients`, such as "bias", or "power" for its column `reject`. "mse" is drawn
            from `mse_cv` where a cell has that.
        x : str, optional
            A setting, such as "n" or "case.rho", or "time". By default it is one that varies, and
            if none does, the methods are ranked.
        ax : Axes or sequence of Axes, optional
            Where to draw, with one for each case. By default a new pyplot figure is made.
        term : str, optional
            The coefficient whose measure to draw, such as "x1".
        where : mapping, optional
            The cells to keep, as in `{"n": 1000, "sampler": ["opt", "mvrs_o"]}`.
        log : bool, optional
            Whether the measure's axis is logarithmic. By default it is so if the values span a
            wide range, but never for a rate.
        labels : mapping, optional
            Names to show in the place of those of samplers, cases, settings, measures and terms,
            as in `{"mvrs_o": "Ours", "case.rho": "ρ"}`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, to change further and to save.
        """
        from matplotlib import pyplot

        from mvrs_sim.report.style import allow_math
        from mvrs_sim.report.views import choose_view

        results = self.with_plain_names()
        options = report_options(results, labels)
        with renaming(options.labels):
            view = choose_view(results, measure, x or options.x, term, where, log)
            if ax is not None:
                return view.plot(list(np.ravel(np.array(ax, dtype=object)))).figure
            figure = view.plot().figure
        allow_math(figure)
        # Hand it to pyplot, so that a notebook and pyplot.show() display it.
        return pyplot.figure(FigureClass=lambda **_: figure)  # type: ignore[arg-type]

    def table(
        self,
        measure: str = "mse",
        x: str | None = None,
        *,
        term: str | None = None,
        where: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> pd.DataFrame:
        """Lay out a measure as for print. The numbers themselves are in the other tables.

        Parameters
        ----------
        measure, term, where, labels
            As for `plot`.
        x : str, optional
            A setting whose values head the columns, or "time" to put each cell's time beside the
            measure. By default the methods head the columns, if there are at most five and they
            share their settings, and otherwise each cell has a row.

        Returns
        -------
        DataFrame
            Text, with each value rounded to suit its Monte Carlo standard error: "0.948 ± 0.007".
        """
        from mvrs_sim.report.views import choose_view

        results = self.with_plain_names()
        with renaming(report_options(results, labels).labels):
            shown = choose_view(results, measure, x, term, where).table().shown
        return shown.rename(columns=lambda head: head.replace("\n", ": "))

    def report(
        self,
        folder: str | Path,
        labels: Mapping[str, str] | None = None,
        *,
        prefix: str | None = None,
        measures: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> Path:
        """Write all that the command writes: the results, figures, tables and their page.

        Parameters
        ----------
        folder : path
            Where to write. It is made if need be, and an earlier report in it is replaced.
        labels : mapping, optional
            As for `plot`.
        prefix : str, optional
            Begins every LaTeX label and every figure's file name, as in `fig:rare_mse`, so that
            the floats of several studies can stand in one paper.
        measures : mapping, optional
            Further figures and tables. Each name maps to arguments of `plot`, among which `measure`
            is by default the name: `{"coverage": {}, "power": {"term": "x1", "x": "case.beta"}}`.

        Returns
        -------
        Path
            The page, report.html.
        """
        out = Path(folder).expanduser()
        check_writable("folder", out)
        with lock(out):
            earlier = read_record(out)
            if prefix and earlier.prefix not in ("", str(prefix)) and earlier.files_in(out):
                raise InputError(
                    f"{out} holds the report with the prefix {earlier.prefix}, whose tables and "
                    "results would be replaced: give each study a folder of its own"
                )
            write_figures(self.with_plain_names(), out, labels, prefix, measures)
            stored.write_results(self, out)
        return out / "report.html"

    def _repr_html_(self) -> str:
        from mvrs_sim.report.study_page import notebook_html

        results = self.with_plain_names()
        options = report_options(results)
        with renaming(options.labels):
            return notebook_html(results, options)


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
    for caution in results.with_plain_names().cautions:
        warnings.warn(caution, stacklevel=2)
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
