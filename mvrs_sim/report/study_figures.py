"""What every study draws in its `out` folder."""

from dataclasses import replace
from pathlib import Path

from mvrs_sim.errors import unknown_name
from mvrs_sim.report import style
from mvrs_sim.report.figures import mse_figure
from mvrs_sim.report.paper.items import ITEMS
from mvrs_sim.report.paper.preset_diff import differences
from mvrs_sim.study.storage.results import Results


def write_figures(results: Results, out: Path) -> list[Path]:
    """Draw the MSE figure and, for a preset with `report.item`, that item's figure and table."""
    figure = mse_figure(results.summary)
    report = results.manifest["jobs"][-1]["config"].get("report")
    if not (isinstance(report, dict) and (name := report.get("item"))):
        return style.save(figure, out, "mse")
    if name not in ITEMS:
        raise unknown_name("report.item", name, ITEMS)
    item, warning = ITEMS[name], differences(name, results)
    if warning:  # Its title names what the preset runs.
        item = replace(item, title="Results")
    paths = style.save(figure, out, "mse", warning)
    paths += item.draw(results, out, warning)
    paths += item.table(results).write(out, warning)
    return paths
