"""Writing a report, for a study, the league or the paper: its figures, its tables and their page.

A report is a list of sections. Each figure and table in them is written to files of its own, and
all appear again in report.html, which needs no other file. page.html is the template.
"""

import base64
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from mvrs_sim.report import style
from mvrs_sim.report.provenance import environment_facts, provenance
from mvrs_sim.report.typeset.latex import figure_float, inputs
from mvrs_sim.report.typeset.layout import lay_out, with_no_break_spaces
from mvrs_sim.report.typeset.tables import Table
from mvrs_sim.study.storage.report_files import drafting, files_under, put_in_place
from mvrs_sim.study.storage.results import Results

# Lists of sentences computed from the results, each under its heading.
Bullets = dict[str, list[str]]


@dataclass(frozen=True)
class Plot:
    """A figure with its caption, and the name of its files."""

    name: str
    caption: str
    figure: Figure

    def write(self, folder: Path, warning: str = "") -> bytes:
        """Write it as PNG, PDF and a LaTeX float, with `warning` across its top. Gives the PNG."""
        folder.mkdir(parents=True, exist_ok=True)
        if warning:
            style.add_warning(self.figure, warning)
        files = {kind: style.render(self.figure, kind) for kind in ("png", "pdf")}
        files["figure.tex"] = figure_float(self.caption, self.name).encode()
        for suffix, content in files.items():
            (folder / f"{self.name}.{suffix}").write_bytes(content)
        return files["png"]


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it, in the order of these fields. All of it is plain text."""

    title: str
    level: int = 2
    link: str = ""  # Its name in the list of contents, if it has one.
    verdict: str = ""  # A badge beside the title.
    command: str = ""  # The command that makes its results.
    notice: str = ""  # A highlighted paragraph.
    paragraphs: Sequence[str] = ()
    plots: Sequence[Plot] = ()
    text: Bullets = field(default_factory=dict)
    tables: Sequence[Table] = ()  # Folded away if it is long, or if there is a plot.


def write_page(
    folder: Path,
    title: str,
    sections: Sequence[Section],
    runs: Sequence[Results],
    warning: str = "",
    figures: str = "figures",
    commands: Mapping[str, str] | None = None,
) -> None:
    """Write the plots, the tables and report.html, which ends by saying how the runs were made.

    `warning` is put on each of them, and `figures` is the plots' subfolder. `commands` are shown
    at the foot under their headings. floats.tex inputs all the LaTeX floats in the page's order.
    """
    pictures = {}
    floats = []
    for section in sections:
        names = []
        for plot in section.plots:
            pictures[plot.name] = plot.write(folder / figures, warning)
            names.append(f"{figures}/{plot.name}.figure")
        for table in section.tables:
            table.write(folder / "tables", warning)
            names.append(f"tables/{table.name}")
        floats.append(names)
    (folder / "floats.tex").write_text(inputs(floats), encoding="utf-8")

    page = _template("page.html").render(
        title=title,
        warning=warning,
        sections=sections,
        pictures=pictures,
        commands=commands or {},
        environment=environment_facts(runs),
    )
    (folder / "report.html").write_text(page + "\n", encoding="utf-8")


def fragment(table: Table, plot: Plot) -> str:
    """A table and a plot as HTML to stand in another page, such as a notebook."""
    macros: Any = _template("parts.html").module
    png = style.render(plot.figure, "png")
    return str(macros.tail_style() + macros.table(table) + macros.plot(plot, png))


def _template(name: str) -> jinja2.Template:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("mvrs_sim.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals |= {
        "lay_out": lay_out,
        "with_no_break_spaces": with_no_break_spaces,
        "base64": base64.b64encode,
    }
    return templates.get_template(name)


def write_manifest(folder: Path, runs: Mapping[str, Results]) -> None:
    """Write manifest.json, which has the settings, software and machine of each named run."""
    manifest = {name: provenance(results) for name, results in runs.items()}
    (folder / "manifest.json").write_text(json.dumps(manifest, indent=1) + "\n", encoding="utf-8")


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """Give a draft folder, whose files and subfolders replace those of `folder` at the end."""
    with drafting(folder) as draft:
        yield draft
        subfolders = [folder / path.name for path in draft.iterdir() if path.is_dir()]
        outdated = [path for subfolder in subfolders for path in files_under(subfolder)]
        put_in_place(draft, folder, outdated)


def caution_text(results: Results) -> Bullets:
    """The warnings about MSEs that rest on a few replications, if there are any."""
    cautions = results.cautions
    return {"Heavy tails": cautions} if cautions else {}


def failure_text(results: Results) -> Bullets:
    """How many fits failed and mostly why, if any did."""
    reasons = results.replications.loc[results.replications["failure"] != "", "failure"]
    if reasons.empty:
        return {}
    count = f"{len(reasons):,} of {len(results.replications):,} are left out of the means."
    return {"Failed fits": [count, f"The commonest reason: {reasons.mode()[0]}"]}
