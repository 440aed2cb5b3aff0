"""Sweeps, in which Hydra runs one job for each combination of some values.

Hydra only launches the jobs, perhaps on other machines, and each job writes its results to its
`out` folder. So every job's study is also made here beforehand. That refuses a bad job before any
has run, and tells where to collect the results for one table and report at the end.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf, open_dict, read_write

from mvrs_sim.cli.invocation import Invocation, folder_named_after
from mvrs_sim.cli.overrides import checked, is_for_hydra, key_of, quoted, shielded, sweep_jobs
from mvrs_sim.errors import MvrsError
from mvrs_sim.study.config import compose
from mvrs_sim.study.config.settings import Study
from mvrs_sim.study.config.user_code import describe

LONGEST_REASON = 400
_LOCAL_LAUNCHERS = (".BasicLauncher", ".JoblibLauncher")
_HYDRAS_SWEEP_DIR = "multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}"  # its default


@dataclass(frozen=True)
class Sweep:
    """A sweep whose jobs have all been checked."""

    overrides: list[str]  # with which Hydra runs exactly these jobs
    jobs: dict[str, Study]  # by each job's name
    outs: list[Path]  # the folders that the jobs write to
    combined: Path | None  # the folder for all results together, unless the user chose `out`


def plan_sweep(overrides: list[str], settings: DictConfig, invocation: Invocation) -> Sweep:
    """Make and check every job's study. `settings` is the `hydra` node of the sweep's config."""
    folder = invocation.config_dir
    overrides = _with_configured_values(overrides, settings, folder)
    for_hydra = [override for override in overrides if is_for_hydra(override)]
    sweep_dir = Path(settings.sweep.dir).absolute()
    jobs = {}
    has_own_out = False
    for number, arguments in enumerate(sweep_jobs(shielded(overrides, folder), folder)):
        cfg = compose.compose_config([*arguments, *for_hydra], folder)
        with _as_current_job(cfg, number, sweep_dir):
            jobs[job_name(arguments)] = invocation.study(cfg)
            has_own_out |= compose.plain(cfg).get("out") is not None

    from mvrs_sim.study.runner import check_folders, prepare

    prepare(list(jobs.values()), runs_here=settings.launcher._target_.endswith(_LOCAL_LAUNCHERS))
    for study in jobs.values():
        check_folders(study)

    outs = list(dict.fromkeys(study.out for study in jobs.values() if study.out))
    # Hydra's own files go beside the results, unless the user has a use for its folder.
    unresolved: Any = OmegaConf.to_container(settings.sweep)
    if unresolved["dir"] == _HYDRAS_SWEEP_DIR and not outs[0].is_relative_to(sweep_dir):
        sweep_dir = outs[0] / ".hydra"
    # Shielded only now, as a folder that has just been made, such as out/, may clash with a key.
    overrides = [*shielded(overrides, folder), f"hydra.sweep.dir={quoted(sweep_dir.as_posix())}"]
    combined = None if has_own_out else folder_named_after([out.name for out in outs]).absolute()
    return Sweep(overrides, jobs, outs, combined)


def _with_configured_values(
    overrides: list[str], settings: DictConfig, folder: Path | None
) -> list[str]:
    """Turn `hydra.sweeper.params` into overrides, so that they are checked as typed ones are."""
    if not settings.sweeper._target_.endswith(".BasicSweeper") or not settings.sweeper.params:
        return overrides
    typed = set(map(key_of, overrides))
    configured = [
        checked(f"{key}={values}", True, folder) for key, values in settings.sweeper.params.items()
    ]
    kept = [override for override in configured if key_of(override) not in typed]
    return [*kept, *overrides, "hydra.sweeper.params=null"]


@contextmanager
def _as_current_job(cfg: DictConfig, number: int, sweep_dir: Path) -> Iterator[None]:
    """Set Hydra's state as a launcher will, so that `${hydra:job.num}` and the like have values."""
    cfg = deepcopy(cfg)
    with read_write(cfg.hydra), open_dict(cfg.hydra):
        cfg.hydra.job.num = number
        cfg.hydra.job.id = number
        cfg.hydra.sweep.dir = sweep_dir.as_posix()
        cfg.hydra.runtime.output_dir = str(sweep_dir / str(cfg.hydra.sweep.subdir))
    current = HydraConfig.instance()
    before = current.cfg
    current.set_config(cfg)
    try:
        yield
    finally:
        current.cfg = before


def job_name(arguments: list[str]) -> str:
    """What messages call a job: its arguments, as the user would type them."""
    return " ".join(arguments).replace("++", "").replace(f"{compose.SHIELD}.", "")


@contextmanager
def reporting_job(name: str) -> Iterator[None]:
    """Run one job of a sweep in this context, which says how it ended."""
    try:
        yield
    except (MvrsError, OSError) as error:
        print(f"failed: {name}: {error}", file=sys.stderr)
        raise  # The other jobs still run, and then the first of their errors is raised.
    print(f"finished: {name}", flush=True)


def run_sweep(sweep: Sweep, launch: Callable[[], object], began: datetime) -> None:
    """Launch the jobs, report on those that finished, and raise an error that names the others."""
    from mvrs_sim.cli.study_output import conclude_sweep, print_from_store
    from mvrs_sim.study.storage.merge import jobs_since
    from mvrs_sim.study.storage.result_files import ResultsNotWritten

    faults = []
    try:
        if any(study.compute for study in sweep.jobs.values()):
            launch()
        else:  # Showing what is stored needs no cluster.
            _run_here(sweep, began)
    except ResultsNotWritten:
        print_from_store(list(sweep.jobs.values()))
        raise
    except Exception as error:
        is_launchers = type(error).__module__.startswith(("submitit.", "joblib."))
        if not (is_launchers or isinstance(error, MvrsError | OSError | MemoryError)):
            raise
        faults.append(_describe_failed_jobs(sweep, error, began))
    else:
        empty = [out for out in sweep.outs if not jobs_since(out, began)]
        if empty:
            faults.append(
                f"no job's results reached {empty[0]}: `out` must name the same folder in a job "
                "as it does here, and the machines' clocks must agree"
            )
    try:
        conclude_sweep(sweep.outs, sweep.combined, began)
    except MvrsError as error:
        faults.append(str(error))
    if faults:
        raise MvrsError("; ".join(faults))


def _run_here(sweep: Sweep, began: datetime) -> None:
    """Run every job in this process, and then raise the first error, as Hydra would."""
    from mvrs_sim.study.runner import run_studies

    errors = []
    for name, study in sweep.jobs.items():
        try:
            with reporting_job(name):
                run_studies([study], began)
        except (MvrsError, OSError) as error:
            errors.append(error)
    if errors:
        raise errors[0]


def _describe_failed_jobs(sweep: Sweep, first_error: Exception, began: datetime) -> str:
    """Name the jobs that have not written complete results since the command began."""
    from mvrs_sim.study.runner import recorded_config
    from mvrs_sim.study.storage.merge import jobs_since

    ended = [job for out in sweep.outs for job in jobs_since(out, began)]
    complete = [job["config"] for job in ended if job["complete"]]
    failed = [name for name, study in sweep.jobs.items() if recorded_config(study) not in complete]
    reason = str(first_error)
    if not isinstance(first_error, MvrsError):
        reason = describe(first_error)[:LONGEST_REASON]  # A launcher quotes the job's whole log.
    count = f"{len(failed)} of {len(sweep.jobs)} jobs"
    return f"{count} failed ({'; '.join(failed)}), the first because {reason}"
