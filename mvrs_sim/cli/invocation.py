"""One call of `python -m mvrs_sim`, and how each config that it composes becomes a study.

Hydra calls each run of a study a job. A sweep has several jobs, and any other command has one.
"""

from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from mvrs_sim.study.config import compose
from mvrs_sim.study.config.settings import Study, parse_study

LONGEST_FOLDER_NAME = 100


@dataclass(frozen=True)
class Invocation:
    """What all the jobs of a command share. A launcher sends it to the machines that run them."""

    arguments: tuple[str, ...]  # as they were typed
    config_dir: Path | None  # the folder of the user's own definitions
    began: datetime  # in local time

    def study(self, cfg: DictConfig) -> Study:
        """Check the config of Hydra's current job, and make its study."""
        # A sweep's config is read once to check it and again in its job. Hydra's own ${now:...}
        # would name another folder each time.
        OmegaConf.register_new_resolver("now", self.began.strftime, replace=True)
        values = compose.plain(cfg)
        experiment = HydraConfig.get().runtime.choices.get("experiment")
        with compose.naming_undecodable_yaml(self.config_dir):
            if values.get("out") is None:
                values["out"] = self._default_out(values, experiment).as_posix()
            study = parse_study(values, self.config_dir)
        if values.get("report"):
            from mvrs_sim.report.study_figures import check_report

            check_report(values["report"], study.columns)
        return replace(study, command=self.arguments, experiment=experiment)

    def _default_out(self, values: dict, experiment: str | None) -> Path:
        """The results folder if `out` is not given: named after the experiment, or the cases."""
        if experiment:
            return folder_named_after([experiment])
        return folder_named_after(list(parse_study(values, self.config_dir).config["case"]))


def folder_named_after(names: list[str]) -> Path:
    """The default folder for the results of these cases or experiments."""
    return Path("outputs", "+".join(names)[:LONGEST_FOLDER_NAME])
