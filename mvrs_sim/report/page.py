"""One self-contained HTML page of figures and tables, for a study, the league or the paper."""

import base64
import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jinja2

from mvrs_sim.report.tables import Table, right_aligned
from mvrs_sim.study.storage.results import Results

# Sentences computed from the results, under headings.
Text = dict[str, list[str]]

# A report may be published, so it names no folder or host of the machine that made it.
_LOCAL_KEYS = ("out", "store", "data_dir", "scheduler")


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it, in the order of these fields. All of it is plain text."""

    title: str
    level: int = 2
    link: str = ""  # Its name in the list of contents, if it has one.
    verdict: str = ""
    command: str = ""
    notice: str = ""
    paragraphs: Sequence[str] = ()
    figures: Sequence[Path] = ()  # Only the PNG files are shown.
    text: Text = field(default_factory=dict)
    tables: Sequence[Table] = ()  # Folded away if there is a figure.


def write_page(
    folder: Path,
    title: str,
    sections: Sequence[Section],
    runs: Sequence[Results],
    warning: str = "",
) -> Path:
    """Write report.html, which ends by saying how the runs were made."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("mvrs_sim.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("page.html").render(
        title=title,
        warning=warning,
        sections=sections,
        environment=_environment([_provenance(results) for results in runs]),
        right_aligned=right_aligned,
        encoded=lambda path: base64.b64encode(path.read_bytes()).decode(),
    )
    path = folder / "report.html"
    path.write_text(page + "\n", encoding="utf-8")
    return path


def write_manifest(folder: Path, runs: Mapping[str, Results]) -> None:
    manifest = {name: _provenance(results) for name, results in runs.items()}
    (folder / "manifest.json").write_text(json.dumps(manifest, indent=1) + "\n", encoding="utf-8")


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """Give a draft folder, whose contents replace those of `folder` only once they are whole."""
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder.parent, prefix=".draft") as draft:
        (Path(draft) / "figures").mkdir()
        yield Path(draft)
        for path in Path(draft).iterdir():
            shutil.rmtree(folder / path.name, ignore_errors=True)
            path.replace(folder / path.name)


def failure_text(results: Results) -> Text:
    reasons = results.replications.loc[results.replications["failure"] != "", "failure"]
    if reasons.empty:
        return {}
    count = f"{len(reasons):,} of {len(results.replications):,} are left out of the means."
    return {"Failed fits": [count, f"The commonest reason: {reasons.mode()[0]}"]}


def _provenance(results: Results) -> dict[str, Any]:
    environment = dict(results.manifest)
    job = environment.pop("jobs")[-1]
    config = {key: value for key, value in job["config"].items() if key not in _LOCAL_KEYS}
    return {"config": config, "finished": job["finished"], **environment}


def _environment(manifests: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    facts = {
        "Finished": [manifest["finished"][:10] for manifest in manifests],
        "Commit": [manifest["git_commit"] or "unknown" for manifest in manifests],
        "Processor": [f"{manifest['cpu']}, {manifest['cores']} cores" for manifest in manifests],
        "BLAS": [name for manifest in manifests for name in manifest["blas"]],
        "Versions": [" ".join(x) for manifest in manifests for x in manifest["versions"].items()],
    }
    return {name: "; ".join(dict.fromkeys(values)) for name, values in facts.items()}
