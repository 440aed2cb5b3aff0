"""Simulation studies: a grid of cells, run in blocks of replications that are stored as they end.

`config/` reads the settings, and `grid.py` lays them out as cells. `runner.py` asks `progress.py`
what is still to do, has `replication.py` compute it, and makes tables of it with `metrics.py`.
`storage/` keeps the replications and the tables. `archive.py` and `rerun.py` let others repeat it.

Names load on first use, so that the command line can refuse a bad setting before it has paid for
pandas and the numerical core.
"""

from typing import TYPE_CHECKING

from mvrs_sim.lazy import lazy_names

if TYPE_CHECKING:
    from mvrs_sim.report.results import Results, load_results, run_studies, run_study
    from mvrs_sim.study.check import check_sampler
    from mvrs_sim.study.config.compose import configure
    from mvrs_sim.study.debug import replay

__all__ = [
    "Results",
    "check_sampler",
    "configure",
    "load_results",
    "replay",
    "run_studies",
    "run_study",
]

_MODULES = {
    "check_sampler": "study.check",
    "configure": "study.config.compose",
    "replay": "study.debug",
    **dict.fromkeys(["Results", "load_results", "run_studies", "run_study"], "report.results"),
}

__getattr__ = lazy_names("mvrs_sim", _MODULES)
