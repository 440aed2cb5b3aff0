"""Composing a study's config with Hydra, from conf/, experiments/ and a user's own folder.

Hydra merges conf/config.yaml, one YAML file for each name that is chosen in a group (`case`,
`sampler`, `metric` or `experiment`), and the overrides. `configure` is the way in from Python, and
the command line uses the other functions.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from mvrs_sim.catalogue import CONF, ROOT
from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.study.config.definitions import DEFINED, builds_on_file, chosen_name, is_frame
from mvrs_sim.study.config.settings import KEYS, Study, as_list, parse_study

GROUPS = (*DEFINED, "experiment")
PRIMARY = "mvrs_sim_study"  # conf/config.yaml, under a name that no file of a user's will have
SHIELD = "_keys"  # Holds keys of the command line that Hydra would take for groups.
_LAUNCHER_EXTRAS = {"hydra/launcher/joblib": "launcher", "hydra/launcher/submitit_slurm": "slurm"}
CONFIG_ERRORS = (HydraException, OmegaConfBaseException, YAMLError)
_parse_yaml = cache(OmegaConf.create)


def configure(*, config_dir: str | Path | None = None, **keys: Any) -> Study:
    """Make a study from the keys of the command line, given as Python values.

    Parameters
    ----------
    config_dir : path, optional
        The folder of your own definitions, as the command line's --config-dir.
    **keys
        `case`, `sampler` and `metric` take a name, a mapping from names to definitions, or a list
        of these. A definition is a function, or a mapping like that in a YAML file. Under a known
        name it changes only the settings that it holds. A case may have a data frame as `data`,
        with a `formula`, in the place of a function. docs/studies.md lists the other keys.

    Returns
    -------
    Study
        The checked settings, for `run_studies`.

    Examples
    --------
    >>> study = configure(case={"nzNormal": {"mean": [1, 2]}}, sampler="MVRS-O")
    >>> [x.name for x in (*study.case, *study.sampler)]
    ['nzNormal', 'nzNormal', 'mvrs_o']
    """
    folder = config_folder(config_dir)
    for key in keys:
        check_key(key)
    if not keys.get("metric", True):  # None or [], which also switch off those of a preset
        keys["metric"] = {}
    chosen = {
        group: _chosen_entries(group, keys.pop(group), folder) for group in DEFINED if group in keys
    }
    # Hydra loads the definitions that have files. Python objects cannot pass through it, so the
    # settings that were given here are laid over its result.
    overrides = []
    for group, entries in chosen.items():
        in_files = [name for name in entries if builds_on_file(group, name, entries[name], folder)]
        overrides.append(f"{group}={in_files}")
    experiment = keys.pop("experiment", None)
    if experiment is not None:
        experiment = chosen_name("experiment", experiment, folder)
        overrides.append(f"experiment={experiment!r}")
    config = plain(compose_config(overrides, folder))
    for group, entries in chosen.items():
        for name, changes in entries.items():
            if changes:
                config[group] = config.get(group) or {}
                config[group][name] = {**config[group].get(name, {}), **changes}
    with naming_undecodable_yaml(folder):
        return replace(parse_study(config | keys, folder), experiment=experiment)


def compose_config(overrides: Sequence[str], folder: Path | None) -> DictConfig:
    """Compose a config as the command line would. It includes Hydra's settings, under `hydra`."""
    register_configs()
    if folder:  # It is searched first, so that its definitions win, and conf/ after it.
        built_in = f"file://{CONF.as_posix()}"
        overrides = [*overrides, f"hydra.searchpath=[{built_in!r}]"]
    try:
        with (
            naming_undecodable_yaml(folder),
            _own_hydra(),
            initialize_config_dir(str(folder or CONF), version_base="1.3"),
        ):
            return compose(PRIMARY, list(overrides), return_hydra_config=True)
    except CONFIG_ERRORS as error:
        raise config_error(error) from error


def plain(config: DictConfig) -> dict[str, Any]:
    """The study's keys as ordinary containers, with interpolations resolved."""
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    try:
        values: Any = OmegaConf.to_container(own, resolve=True, throw_on_missing=True)
    except CONFIG_ERRORS as error:
        raise config_error(error) from error
    shielded = values.pop(SHIELD, {})
    return {**values, **shielded}


def config_error(error: Exception) -> InputError:
    """Cut Hydra's or YAML's account of a fault down to its first paragraph, in one line."""
    text = str(error).strip() or str(error.__cause__)
    if not isinstance(error, YAMLError):
        text = text.split("\n\n")[0]
    extra = _LAUNCHER_EXTRAS.get(getattr(error, "missing_cfg_file", ""))
    if extra:
        text += f". It comes with this package's `{extra}` extra"
    return InputError(f"bad config: {' '.join(text.split())}")


@contextmanager
def naming_undecodable_yaml(folder: Path | None) -> Iterator[None]:
    """Say which of the user's YAML files is not in UTF-8, as Hydra's error does not.

    Windows PowerShell writes UTF-16 or Windows-1252, unless it is told otherwise.
    """
    try:
        yield
    except UnicodeDecodeError as error:
        # The error holds the bytes that were being decoded, by which their file can be found.
        for path in folder.rglob("*.yaml") if folder else []:
            if path.is_file() and error.object in path.read_bytes():
                raise InputError(f"{path} is not in UTF-8: save it in that encoding") from error
        raise


def register_configs() -> None:
    """Offer Hydra the main config, and experiments/ as the group `experiment`."""
    ConfigStore.instance().store(PRIMARY, _load_yaml(CONF / "config.yaml"))
    for path in (ROOT / "experiments").glob("*.yaml"):
        ConfigStore.instance().store(path.stem, _load_yaml(path), "experiment", package="_global_")


def config_folder(config_dir: str | Path | None) -> Path | None:
    """The absolute path of the user's folder of definitions, if there is one. It must exist."""
    if config_dir is None:
        return None
    folder = Path(config_dir).expanduser().resolve()
    if not folder.is_dir():
        raise InputError(f"the config folder {config_dir} does not exist")
    return folder


def check_key(key: str) -> None:
    """Refuse a top-level key that a study does not have."""
    if key not in KEYS and key not in GROUPS:
        raise unknown_name("key", key, dict.fromkeys([*GROUPS, *KEYS]))


def _load_yaml(path: Path) -> Any:
    """The config in a YAML file."""
    # The cache goes by the text, as the file may be edited while a notebook is running.
    return _parse_yaml(path.read_text("utf-8"))


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Set aside the caller's Hydra, if there is one, as Hydra allows only one at a time."""
    outer = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        yield
    finally:
        GlobalHydra.instance().hydra = outer


def _chosen_entries(group: str, value: object, folder: Path | None) -> dict[str, Mapping[str, Any]]:
    """Map each name chosen in a group to the settings given with it."""
    entries: dict[str, Mapping[str, Any]] = {}
    if is_frame(value) or (isinstance(value, Mapping) and any(map(is_frame, value.values()))):
        raise InputError("give a data frame as case={'name': {'data': frame, 'formula': 'y ~ x'}}")
    for item in as_list(group, value):
        if isinstance(item, Mapping):
            for name, entry in item.items():
                entries[name] = entry if isinstance(entry, Mapping) else {"function": entry}
        elif isinstance(item, str | int):
            entries[chosen_name(group, item, folder)] = {}
        else:
            raise InputError(f"give a {group} by its name, or as {{'name': function}}")
    return entries
