"""The command `python -m mvrs_sim`, which runs a study or a sweep of studies.

It is a Hydra application. The arguments are checked first, so that a mistake gets a one-line error,
and sys.argv is rewritten to what Hydra needs. Hydra then composes the config and calls our job.
The numerical libraries are imported late, so that help and errors come at once.

An override is a KEY=VALUE argument. A job is one run of a study by Hydra, and a sweep has a job for
each combination of some values.
"""

import argparse
import os
import signal
import sys
from contextlib import chdir
from datetime import datetime
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from mvrs_sim import __version__
from mvrs_sim.cli.invocation import Invocation
from mvrs_sim.cli.overrides import checked, is_for_hydra, is_swept, key_of, shielded
from mvrs_sim.cli.sweep import job_name, plan_sweep, reporting_job, run_sweep
from mvrs_sim.cli.terminal import fail, set_up_terminal
from mvrs_sim.errors import MvrsError
from mvrs_sim.study.config import compose


def main() -> None:
    """Run the command, and turn each fault that we know into one line and an exit code."""
    set_up_terminal()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # As a batch system ends a job.
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then leaves exceptions to us.
    # From Python 3.14 this refuses a help text that is no string, as one of Hydra 1.3's is.
    argparse.ArgumentParser._check_help = lambda *_: None  # type: ignore[attr-defined]
    try:
        _run(_parser().parse_intermixed_args())
    except compose.CONFIG_ERRORS as error:
        fail(compose.config_error(error))
    except (MvrsError, OSError) as error:
        fail(error)
    except MemoryError:
        fail("out of memory: lower N or n_jobs")
    except KeyboardInterrupt:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # A batch system may send it again.
        print("\ninterrupted: the same command goes on from what is stored", file=sys.stderr)
        print("To see what has finished, add compute=false.")
        sys.exit(130)


def _parser() -> argparse.ArgumentParser:
    """A parser of Hydra's flags, which we read first so that a mistake gets one line."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.error = fail  # type: ignore[assignment, method-assign]
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--config-dir", "-cd")
    parser.add_argument("--version", action="version", version=f"mvrs_sim {__version__}")
    for flags in ("--cfg -c", "--package -p", "--info -i"):
        parser.add_argument(*flags.split(), nargs="?", const="all")
    switches = "--multirun -m", "--run -r", "--help -h", "--shell-completion -sc"
    for flags in (*switches, "--hydra-help", "--resolve"):
        parser.add_argument(*flags.split(), action="store_true")
    return parser


def _run(args: argparse.Namespace) -> None:
    """Check the overrides, and run them as one study or as a sweep."""
    folder = compose.config_folder(args.config_dir)
    invocation = Invocation(tuple(sys.argv[1:]), folder, datetime.now().astimezone())
    flags = [argument for argument in invocation.arguments if argument not in args.overrides]
    if args.shell_completion:
        _call_hydra(args.overrides, flags, invocation)
        return
    if "replay" in map(key_of, args.overrides) and not args.multirun:
        args.overrides.append("hydra.mode=RUN")  # even if a preset asks for a sweep
    settings = _sweep_settings(args, folder)
    overrides = [checked(argument, settings is not None, folder) for argument in args.overrides]
    only_prints = args.cfg or args.info or args.help or args.hydra_help
    if settings is None or only_prints:
        _call_hydra(shielded(overrides, folder), flags, invocation)
    else:
        sweep = plan_sweep(overrides, settings, invocation)
        run_sweep(sweep, lambda: _call_hydra(sweep.overrides, flags, invocation), invocation.began)


def _sweep_settings(args: argparse.Namespace, folder: Path | None) -> DictConfig | None:
    """The `hydra` node of the config if the command is a sweep, and otherwise None.

    Besides -m, an override or one of the user's files can ask for a sweep, by `hydra.mode`.
    """
    if not (args.multirun or folder or any(map(is_for_hydra, args.overrides))):
        return None  # No built-in file asks for a sweep, and composing takes time.
    # Like Hydra, compose the config without the swept keys.
    unswept = []
    for argument in args.overrides:
        override = checked(argument, True, folder)
        chooses_files = key_of(override) in compose.GROUPS and not is_swept(override)
        if chooses_files or is_for_hydra(override):
            unswept.append(override)
    settings = compose.compose_config(unswept, folder).hydra
    return settings if args.multirun or settings.mode == RunMode.MULTIRUN else None


def _call_hydra(overrides: list[str], flags: list[str], invocation: Invocation) -> None:
    """Let Hydra act on these arguments, as if they had been typed."""

    def job(cfg: DictConfig) -> None:
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            _run_job_of_sweep(cfg, invocation)
        else:
            _run_single_study(cfg, invocation)

    folder = invocation.config_dir
    if folder:  # It becomes Hydra's first folder, so that its definitions win, and conf/ the next.
        flags = [*flags, "--config-dir", str(compose.CONF)]
    sys.argv[1:] = [*overrides, *flags]
    compose.register_configs()
    with compose.naming_undecodable_yaml(folder):
        hydra.main(str(folder or compose.CONF), compose.PRIMARY, version_base="1.3")(job)()


def _run_single_study(cfg: DictConfig, invocation: Invocation) -> None:
    """Hydra's job outside a sweep: run the study, print its table and draw its report."""
    try:
        study = invocation.study(cfg)
        from mvrs_sim.cli.study_output import conclude, print_from_store, print_replay
        from mvrs_sim.study.runner import run_studies
        from mvrs_sim.study.storage.result_files import ResultsNotWritten

        if study.replay is not None:
            print_replay(study)
            return
        try:
            (results,) = run_studies([study], invocation.began)
        except ResultsNotWritten:
            print_from_store([study])
            raise
        conclude(results, study.out)
    except (MvrsError, OSError) as error:
        fail(error)  # Here, or Hydra would add a line of its own.


def _run_job_of_sweep(cfg: DictConfig, invocation: Invocation) -> None:
    """Hydra's job in a sweep: run one study. The table and report wait for all the jobs."""
    from mvrs_sim.study.runner import run_studies

    settings = HydraConfig.get()
    with reporting_job(job_name(list(settings.overrides.task))):
        # Paths must mean what they did when the sweep was checked, before any hydra.job.chdir.
        with chdir(settings.runtime.cwd if settings.job.chdir else "."):
            study = invocation.study(cfg)
        run_studies([study], invocation.began)
