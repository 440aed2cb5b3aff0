"""The command `python -m mvrs_sim`."""

import argparse
import codecs
import io
import logging
import os
import re
import signal
import sys
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from mvrs_sim import __version__
from mvrs_sim.cli.overrides import checked, shielded, sweep_jobs
from mvrs_sim.errors import InputError, MvrsError
from mvrs_sim.study.config import compose
from mvrs_sim.study.config.settings import Study, parse_study
from mvrs_sim.study.config.user_code import describe

LONGEST_FOLDER_NAME = 100
LONGEST_REASON = 400
_LAUNCHER = re.compile(r"[+~]*hydra[./]launcher")
_IN_ASCII = {"±": "+/-", "×": "x", "–": "-", "−": "-", "“": '"', "”": '"'}


@dataclass(frozen=True)
class Sweep:
    """The study of each job by its arguments, and the folder for all of them, if there is one."""

    jobs: dict[str, Study]
    combined: Path | None

    @property
    def outs(self) -> list[Path]:
        return list(dict.fromkeys(study.out for study in self.jobs.values() if study.out))


def main() -> None:
    began = datetime.now(UTC)
    _set_up_terminal()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # As a batch system ends a job.
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then leaves exceptions to us.
    # From Python 3.14 this refuses a help text that is no string, as one of Hydra 1.3's is.
    argparse.ArgumentParser._check_help = lambda *_: None  # type: ignore[attr-defined]
    try:
        folder, sweep = _check_arguments()

        def job(cfg: DictConfig) -> None:
            _run_job(cfg, folder, began)

        compose.register_configs()
        run = hydra.main(str(folder or compose.CONF), compose.PRIMARY, version_base="1.3")(job)
        if sweep is None:
            run()
        else:
            _run_sweep(run, sweep, began)
    except compose.CONFIG_ERRORS as error:
        _fail(compose.config_error(error))
    except (MvrsError, OSError) as error:
        _fail(error)
    except MemoryError:
        _fail("out of memory: lower N or n_jobs")
    except KeyboardInterrupt:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # A batch system may send it again.
        print("\ninterrupted: the same command goes on from what is stored", file=sys.stderr)
        print("To see what has finished, add compute=false.")
        sys.exit(130)


def _check_arguments() -> tuple[Path | None, Sweep | None]:
    """Check sys.argv and rewrite it for Hydra. Gives the user's config folder, and any sweep."""
    args = _parser().parse_intermixed_args()
    folder, sweep = compose.config_folder(args.config_dir), None
    if args.shell_completion:
        return folder, sweep
    is_sweep = args.multirun or "hydra.mode=MULTIRUN" in args.overrides
    overrides = [checked(argument, is_sweep, folder) for argument in args.overrides]
    if is_sweep and not (args.cfg or args.info or args.help or args.hydra_help):
        sweep = _check_sweep(shielded(overrides, folder), folder)
        if not any(study.compute for study in sweep.jobs.values()):  # It needs no cluster.
            overrides = [x for x in overrides if not _LAUNCHER.match(x)] + ["hydra/launcher=basic"]
        if not any(x.startswith("hydra.sweep.dir=") for x in overrides):
            overrides.append(f"hydra.sweep.dir={(sweep.outs[0] / '.hydra').as_posix()!r}")
    flags = [argument for argument in sys.argv[1:] if argument not in args.overrides]
    if folder:  # It becomes Hydra's first folder, so that its definitions win, and conf/ the next.
        flags += ["--config-dir", str(compose.CONF)]
    sys.argv[1:] = [*shielded(overrides, folder), *flags]
    return folder, sweep


def _parser() -> argparse.ArgumentParser:
    """Hydra's flags, read first so that a mistake gets one line."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.error = _fail  # type: ignore[method-assign]
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--config-dir", "-cd")
    parser.add_argument("--version", action="version", version=f"mvrs_sim {__version__}")
    for flags in ("--cfg -c", "--package -p", "--info -i"):
        parser.add_argument(*flags.split(), nargs="?", const="all")
    switches = "--multirun -m", "--run -r", "--help -h", "--shell-completion -sc"
    for flags in (*switches, "--hydra-help", "--resolve"):
        parser.add_argument(*flags.split(), action="store_true")
    return parser


def _check_sweep(overrides: list[str], folder: Path | None) -> Sweep:
    """Refuse a sweep with a bad job before any job runs."""
    jobs, has_own_out, runs_here = {}, False, True
    launcher = [x for x in overrides if _LAUNCHER.match(x)]
    for arguments in sweep_jobs(overrides, folder):
        cfg = compose.compose_config([*arguments, *launcher], folder)
        runs_here = cfg.hydra.launcher._target_.endswith((".BasicLauncher", ".JoblibLauncher"))
        jobs[_heading(arguments)] = _study(cfg, cfg.hydra.runtime.choices.experiment, folder)
        has_own_out |= compose.plain(cfg).get("out") is not None
    from mvrs_sim.study.runner import check_folders, prepare

    prepare(list(jobs.values()), runs_here)
    for study in jobs.values():
        check_folders(study)
    if has_own_out:
        return Sweep(jobs, None)
    return Sweep(jobs, _default_out([out.name for out in Sweep(jobs, None).outs]).absolute())


def _study(cfg: DictConfig, experiment: str | None, folder: Path | None) -> Study:
    values = compose.plain(cfg)
    if values.get("out") is None:
        names = [experiment] if experiment else list(parse_study(values, folder).config["case"])
        values["out"] = _default_out(names).as_posix()
    study = parse_study(values, folder)
    if report := values.get("report"):
        from mvrs_sim.report.study_figures import check_report

        check_report(report, study.columns)
    return study


def _default_out(names: list[str]) -> Path:
    return Path("outputs", "+".join(names)[:LONGEST_FOLDER_NAME])


def _run_job(cfg: DictConfig, folder: Path | None, began: datetime) -> None:
    settings = HydraConfig.get()
    in_sweep = settings.mode == RunMode.MULTIRUN
    heading = _heading(list(settings.overrides.task)) if in_sweep else ""
    try:
        study = _study(cfg, settings.runtime.choices.get("experiment"), folder)
        from mvrs_sim.cli.study_output import conclude, print_replay
        from mvrs_sim.study.runner import run_studies

        if in_sweep:
            run_studies([study], began)
            print(f"finished: {heading}", flush=True)
        elif study.replay is None:
            conclude(run_studies([study], began)[0], study.out)
        else:
            print_replay(study)
    except (MvrsError, OSError) as error:
        if not in_sweep:
            _fail(error)  # Here, or Hydra would add a line of its own.
        print(f"failed: {heading}: {error}", file=sys.stderr)
        raise  # Hydra runs the other jobs, and then raises the first of their errors.


def _run_sweep(run: Callable[[], object], sweep: Sweep, began: datetime) -> None:
    """Run the jobs, then report those that finished, and name all that did not."""
    from mvrs_sim.cli.study_output import conclude_sweep
    from mvrs_sim.study.runner import recorded_config
    from mvrs_sim.study.storage.merge import jobs_since

    faults = []
    try:
        run()
    except Exception as error:
        is_launchers = type(error).__module__.startswith(("submitit.", "joblib."))
        if not (is_launchers or isinstance(error, MvrsError | OSError | MemoryError)):
            raise
        # A launcher goes on to quote the job's whole log.
        reason = error if isinstance(error, MvrsError) else describe(error)[:LONGEST_REASON]
        ended = [job for out in sweep.outs for job in jobs_since(out, began)]
        done = [job["config"] for job in ended if job["complete"]]
        failed = [name for name, study in sweep.jobs.items() if recorded_config(study) not in done]
        count = f"{len(failed)} of {len(sweep.jobs)} jobs"
        faults.append(f"{count} failed ({'; '.join(failed)}), the first because {reason}")
    try:
        conclude_sweep(sweep.outs, sweep.combined, began)
    except MvrsError as error:
        faults.append(str(error))
    if faults:
        raise MvrsError("; ".join(faults))


def _heading(arguments: list[str]) -> str:
    return " ".join(arguments).replace("++", "")


def _set_up_terminal() -> None:
    logger = logging.getLogger("mvrs_sim")
    logger.addHandler(logging.StreamHandler())
    logger.setLevel(logging.INFO)
    logger.propagate = False
    codecs.register_error("mvrs_sim", _spelled_out)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="mvrs_sim")


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    """Stand in for a character that the console's code page lacks."""
    from mvrs_sim.report.typeset.numerals import SUPERSCRIPTS

    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    if character in SUPERSCRIPTS:  # 10⁻⁷ becomes 10^-7.
        caret = "^" * (error.object[error.start - 1] not in SUPERSCRIPTS)
        return caret + "-0123456789"[SUPERSCRIPTS.index(character)], error.start + 1
    return _IN_ASCII.get(character, ascii(character)[1:-1]), error.start + 1


def _fail(message: object) -> NoReturn:
    if isinstance(message, BrokenPipeError):  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    print(f"error: {' '.join(str(message).splitlines())}", file=sys.stderr)
    sys.exit(2 if isinstance(message, InputError | str) else 1)
