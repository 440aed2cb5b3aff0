"""The whole report: figures, tables, verdicts and a manifest, and one page that holds them all."""

import base64
import json
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jinja2
import pandas as pd

from mvrs_sim.report.labels import case_label
from mvrs_sim.report.paper.claims import CLAIMS, Finding
from mvrs_sim.report.paper.comparisons import Text
from mvrs_sim.report.paper.items import ITEMS, Item
from mvrs_sim.report.paper.runs import cases_not_run, how_to_add
from mvrs_sim.report.tables import Table, right_aligned
from mvrs_sim.study.storage.results import Results

# A report is published, so it names no folder or host of the machine that made it.
_LOCAL_KEYS = ("out", "store", "data_dir", "scheduler")


@dataclass
class Section:
    item: Item
    not_run: list[str]
    table: Table | None = None
    png: str = ""  # In base64.
    text: Text = field(default_factory=dict)

    @property
    def notice(self) -> str:
        if not self.not_run:
            return ""
        cases = ", ".join(map(case_label, self.not_run))
        return f"{cases}: not run. {how_to_add(self.not_run)}"


def is_complete(runs: Mapping[str, Results]) -> bool:
    """Whether every case of every preset was run, SUSY apart."""
    return all(set(cases_not_run(name, runs.get(name))) <= {"susy"} for name in ITEMS)


def write_report(runs: Mapping[str, Results], folder: Path, warning: str = "") -> Table:
    """Replace the report in `folder`, but only once the new one is whole. Gives the verdicts."""
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder.parent, prefix=".draft") as draft:
        verdicts = _write(runs, Path(draft), warning)
        for path in Path(draft).iterdir():
            shutil.rmtree(folder / path.name, ignore_errors=True)
            path.replace(folder / path.name)
    return verdicts


def _write(runs: Mapping[str, Results], folder: Path, warning: str) -> Table:
    (folder / "figures").mkdir()
    sections = [_section(item, runs.get(name), folder, warning) for name, item in ITEMS.items()]
    findings = [claim.judge(runs) for claim in CLAIMS]
    verdicts = _verdicts(findings, sections)
    for table in [verdicts, *(finding.table for finding in findings if finding.checks)]:
        table.write(folder / "tables", warning)

    manifest = {name: _provenance(results) for name, results in runs.items()}
    (folder / "manifest.json").write_text(json.dumps(manifest, indent=1) + "\n", encoding="utf-8")

    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("mvrs_sim.report.paper", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = pages.get_template("report.html").render(
        warning=warning,
        findings=findings,
        verdicts=verdicts.shown,
        sections=sections,
        environment=_environment(list(manifest.values())),
        right_aligned=right_aligned,
    )
    (folder / "report.html").write_text(page + "\n", encoding="utf-8")
    return verdicts


def _section(item: Item, results: Results | None, folder: Path, warning: str) -> Section:
    section = Section(item, cases_not_run(item.preset, results))
    if results is None:
        return section
    section.table = item.table(results)
    section.table.write(folder / "tables", warning)
    for path in item.draw(results, folder / "figures", warning, section.not_run):
        if path.suffix == ".png":
            section.png = base64.b64encode(path.read_bytes()).decode()
    section.text = item.text(results) | _failures(results)
    return section


def _failures(results: Results) -> Text:
    reasons = results.replications.loc[results.replications["failure"] != "", "failure"]
    if reasons.empty:
        return {}
    count = f"{len(reasons):,} of {len(results.replications):,} are left out of the means."
    return {"Failed fits": [count, f"The commonest reason: {reasons.mode()[0]}"]}


def _verdicts(findings: Sequence[Finding], sections: Sequence[Section]) -> Table:
    rows = []
    for finding in findings:
        own = [section for section in sections if section.item.preset in finding.claim.presets]
        absent = ", ".join(case_label(case) for section in own for case in section.not_run)
        evidence = finding.evidence + (f" Not run: {absent}." if absent and finding.checks else "")
        rows.append((finding.claim.statement, str(finding.verdict), evidence))
    shown = pd.DataFrame(rows, columns=["Claim", "Verdict", "Evidence"])
    return Table("verdicts", "The paper's claims.", shown.rename(columns=str.lower), shown)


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
