"""The command `python -m mvrs_sim`."""

import argparse
import logging
import os
import signal
import sys
import traceback
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from mvrs_sim.cli.overrides import checked, shielded, sweep_jobs
from mvrs_sim.errors import InputError, MvrsError
from mvrs_sim.study.config import compose
from mvrs_sim.study.config.settings import Study, parse_study

if TYPE_CHECKING:
    from mvrs_sim.study.storage.results import Results

REASONS_SHOWN = 3


def main() -> None:
    began = datetime.now(UTC)
    _log_to_terminal()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # As a batch system ends a job.
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then leaves exceptions to us.
    try:
        folder = _check_arguments()

        def job(cfg: DictConfig) -> None:
            _run_job(cfg, folder, began)

        compose.register_presets()
        hydra.main(str(compose.CONF), "config", version_base="1.3")(job)()
    except compose.CONFIG_ERRORS as error:
        _fail(compose.config_error(error))
    except (MvrsError, OSError) as error:
        _fail(error)
    except MemoryError:
        _fail("out of memory: lower N or n_jobs")
    except KeyboardInterrupt:
        print("\ninterrupted: the same command goes on from what is stored", file=sys.stderr)
        sys.exit(130)


def _check_arguments() -> Path | None:
    """Check sys.argv, rewrite it for Hydra, and give the user's config folder."""
    args = _parser().parse_intermixed_args()
    folder = compose.config_folder(args.config_dir)
    if args.shell_completion:
        return folder
    sweep = args.multirun or "hydra.mode=MULTIRUN" in args.overrides
    overrides = [checked(argument, sweep, folder) for argument in args.overrides]
    if sweep and not (args.cfg or args.info or args.help or args.hydra_help):
        out = _check_sweep(shielded(overrides, folder), folder)
        if not any(x.startswith("hydra.sweep.dir=") for x in overrides):
            overrides.append(f"hydra.sweep.dir={(out / '.hydra').as_posix()!r}")
    flags = [argument for argument in sys.argv[1:] if argument not in args.overrides]
    sys.argv[1:] = [*shielded(overrides, folder), *flags]
    return folder


def _parser() -> argparse.ArgumentParser:
    """Hydra's flags, read first so that a mistake gets one line."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.error = _fail  # type: ignore[method-assign]
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--config-dir", "-cd")
    for flags in ("--cfg -c", "--package -p", "--info -i"):
        parser.add_argument(*flags.split(), nargs="?", const="all")
    switches = "--multirun -m", "--run -r", "--help -h", "--shell-completion -sc"
    for flags in (*switches, "--hydra-help", "--resolve", "--version"):
        parser.add_argument(*flags.split(), action="store_true")
    return parser


def _check_sweep(overrides: list[str], folder: Path | None) -> Path:
    """Refuse a sweep with a bad job before any job runs. Gives the first job's `out`."""
    composed = (compose.compose_config(job, folder) for job in sweep_jobs(overrides, folder))
    studies = [_study(cfg, cfg.hydra.runtime.choices.experiment, folder) for cfg in composed]
    from mvrs_sim.study.runner import check_folders, prepare

    prepare(studies)
    for study in studies:
        check_folders(study)
    assert studies[0].out is not None
    return studies[0].out


def _study(cfg: DictConfig, experiment: str | None, folder: Path | None) -> Study:
    values = compose.plain(cfg)
    if values.get("out") is None:
        names = [case.name for case in parse_study(values, folder).case]
        values["out"] = f"outputs/{experiment or '+'.join(names)}"
    return parse_study(values, folder)


def _run_job(cfg: DictConfig, folder: Path | None, began: datetime) -> None:
    settings = HydraConfig.get()
    try:
        study = _study(cfg, settings.runtime.choices.get("experiment"), folder)
        from mvrs_sim.study.runner import run_studies

        if study.replay is not None:
            _replay(study)
        else:
            results = run_studies([study], began)[0]
            is_sweep = settings.mode == RunMode.MULTIRUN
            _report(results, study, heading=" ".join(settings.overrides.task) if is_sweep else "")
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (MvrsError, OSError) as error:
        if settings.mode == RunMode.MULTIRUN:
            raise  # Hydra runs the other jobs, then names this one.
        _fail(error)


def _report(results: "Results", study: Study, heading: str) -> None:
    from mvrs_sim.report.console import summary_text
    from mvrs_sim.report.study_figures import write_figures
    from mvrs_sim.study.storage.merge import lock
    from mvrs_sim.study.storage.results import load_results

    assert study.out is not None
    summary, job = results.summary, results.manifest["jobs"][0]
    with lock(study.out):
        write_figures(load_results(study.out), study.out)
    print(f"\n# {heading.replace('++', '')}\n" * bool(heading) + summary_text(summary))
    if study.timing:
        timed = results.timings[results.timings["repeats"] > 0]
        columns = ["case", "sampler", "n", "k", "refine", "repeats", "median", "q1", "q3"]
        table = timed[columns].to_string(index=False, float_format="{:.4f}".format)
        print(f"\nSeconds for one fit alone\n{table}")
    _print_failures(results)
    print(f"\n{job['computed']:,} estimates computed, {job['reused']:,} reused. See {study.out}")
    if len(lost := summary[summary["failed"] == summary["R"]]):
        names = ", ".join(lost["sampler"].unique())
        raise MvrsError(
            f"every replication failed in {len(lost)} of {len(summary)} cells ({names})"
        )


def _print_failures(results: "Results") -> None:
    failed = results.replications[results.replications["failure"] != ""]
    if len(failed):
        print("\nFailed replications, left out of the means")
    for (case, sampler), rows in failed.groupby(["case", "sampler"], sort=False):
        reasons = Counter(rows["failure"]).most_common()
        first = rows.iloc[0]
        # A size of 0 marks a sampler that chooses its own.
        sizes = [key for key in ("n", "k") if first[key]]
        cell = " ".join(
            f"{key}={first[key]}" for key in ("case", "sampler", *sizes, "refine", "outliers")
        )
        print(f"  {case}, {sampler} (to see the first, add {cell} replay={first['replication']})")
        for reason, count in reasons[:REASONS_SHOWN]:
            print(f"    {count} × {reason}")
        if others := sum(count for _, count in reasons[REASONS_SHOWN:]):
            print(f"    {others} × other reasons, which are in replications.parquet")
    if failed["failure"].str.match("SeparationError|SingularError").any():
        print("A pilot or subsample that misses a rare class or level has no fit: raise n0 or n.")


def _replay(study: Study) -> None:
    from mvrs_sim.study.debug import prepare_replay
    from mvrs_sim.study.replication import standard_errors

    setting, run = prepare_replay(study)
    names, reference = setting.problem.names, setting.reference
    try:
        fitted = run()
    except Exception:
        traceback.print_exc()
        sys.exit(1)
    width = max(map(len, names))
    print(f"{'':{width}}  {'estimate':>12}  {'SE':>12}  {'reference':>12}")
    errors = standard_errors(fitted, study.target)
    for name, *values in zip(names, fitted.theta, errors, reference, strict=True):
        print(f"{name:{width}}", *(f"{value:12.6g}" for value in values), sep="  ")
    print(f"squared error: {((fitted.theta - reference) ** 2).sum():.6g}")


def _log_to_terminal() -> None:
    logger = logging.getLogger("mvrs_sim")
    logger.addHandler(logging.StreamHandler())
    logger.setLevel(logging.INFO)
    logger.propagate = False


def _fail(message: object) -> NoReturn:
    print(f"error: {' '.join(str(message).splitlines())}", file=sys.stderr)
    sys.exit(2 if isinstance(message, InputError | str) else 1)
