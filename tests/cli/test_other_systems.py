"""What Windows brings to the command: its paths, its encodings, and files that are locked."""

import os
from pathlib import Path

import pytest
import yaml

from mvrs_sim import InputError
from mvrs_sim.cli.overrides import checked, sweep_jobs
from mvrs_sim.study import configure, load_results
from mvrs_sim.study.config.compose import compose_config, plain

TINY = ["N=4e3", "n0=300", "n=300", "n_jobs=1", "sampler=unif", "out=o"]
PATHS = [r"\\server\share\results", r"\\server\my share\(old)", "C:\\runs\\", r"C:\runs\[1]\=a"]


@pytest.mark.parametrize("path", PATHS)
def test_a_windows_path_arrives_as_typed(main, path):
    keys = [f"out={path}", f"case.path={path}", f"sampler.unif.table={PATHS[0]}"]
    shown = yaml.safe_load(main(*keys, "--cfg", "job")[1])
    assert (shown["out"], shown["case"]["path"]) == (path, path)
    assert shown["sampler"]["unif"]["table"] == PATHS[0]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (r"\\server\a,\\server\b", [r"\\server\a", r"\\server\b"]),
        (r"'\\server\a'", [r"\\server\a"]),
        (r"\\\\server\\a", [r"\\server\a"]),
        (r"C:\runs\${seed}", [r"C:\runs/0"]),
    ],
)
def test_a_windows_path_goes_with_hydras_grammar(typed, meant):
    jobs = sweep_jobs([checked(f"out={typed}", True, None)], None)
    assert [plain(compose_config(job, None))["out"] for job in jobs] == meant


@pytest.mark.parametrize(
    ("encoding", "arguments"),
    [("utf-16", "sampler=mine"), ("cp1252", "baseline=mine"), ("cp1252", "-m sampler=unif,mine")],
)
def test_a_yaml_file_in_another_encoding_is_named(main, tmp_path, encoding, arguments):
    text = "# Müller's method\r\nmine:\r\n  function: mvrs_sim.methods.uniform:uniform\r\n"
    path = tmp_path / "sampler" / "mine.yaml"
    path.parent.mkdir()
    path.write_bytes(text.encode(encoding))
    path.with_name("a_file_not_chosen.yaml").write_bytes("é: 1".encode(encoding))
    code, _, err = main("--config-dir", ".", *arguments.split())
    assert (code, err) == (2, f"error: {path} is not in UTF-8: save it in that encoding\n")
    with pytest.raises(InputError, match=r"mine\.yaml is not in UTF-8"):
        configure(config_dir=".", baseline="mine")


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_an_experiment_in_another_encoding_is_named(main, tmp_path, encoding):
    path = tmp_path / "experiment" / "mine.yaml"
    path.parent.mkdir()
    path.write_bytes("# @package _global_\r\n# Müller's study\r\nR: 2\r\n".encode(encoding))
    code, _, err = main("--config-dir", ".", "experiment=mine")
    assert (code, err) == (2, f"error: {path} is not in UTF-8: save it in that encoding\n")
    with pytest.raises(InputError, match=r"mine\.yaml is not in UTF-8"):
        configure(config_dir=".", experiment="mine")


@pytest.fixture
def opened(monkeypatch):
    """Open a file as a viewer does. Windows then locks it, and elsewhere that is imitated."""

    def open_(path):
        viewer = path.open("rb")
        replace = os.replace

        def replace_unless_open(source, target):
            if not viewer.closed and path.absolute() in (Path(source), Path(target)):
                raise PermissionError(13, "It is being used by another process", str(path))
            replace(source, target)

        if os.name != "nt":
            monkeypatch.setattr(os, "replace", replace_unless_open)
        return viewer

    return open_


@pytest.mark.parametrize("sweep", [[], ["-m", "seed=1,2"]])
def test_an_open_table_keeps_the_old_results_and_the_new_are_printed(main, undrawn, opened, sweep):
    main(*TINY, "R=2")
    with opened(Path("o/coefficients.csv")):
        code, printed, err = main(*TINY, "R=3", *sweep)
    assert code == 1
    assert "coefficients.csv" in err.splitlines()[-1]
    assert "close it" in err.splitlines()[-1]
    assert list(load_results("o").summary["R"]) == [2]

    code, again, _ = main(*TINY, "R=3", *sweep)
    assert code == 0
    assert "\n0 estimates computed" in again
    assert "MSE" in printed
    assert printed in again


def test_an_open_figure_keeps_both_reports_and_the_table_is_printed(main, opened):
    main(*TINY, "R=2")
    old = Path("o/mse.png").read_bytes()
    with opened(Path("o/mse.pdf")):
        code, printed, err = main(*TINY, "R=3")
    assert code == 1
    assert "MSE" in printed
    assert "close it" in err.splitlines()[-1]
    assert Path("o/mse.png").read_bytes() == old
    (new,) = Path("o").glob("*/mse.png")
    assert new.read_bytes() != old
