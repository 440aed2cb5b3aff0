"""A stored replication is used again unless the code or the data behind it has changed."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from mvrs_sim import Dataset, run_study
from mvrs_sim.study import configure
from mvrs_sim.study.config.cases import Case
from mvrs_sim.study.grid import plan
from mvrs_sim.study.replication import compute
from mvrs_sim.study.storage import syntax, versions


@pytest.fixture
def file_case(frame, tmp_path):
    frame.to_csv(tmp_path / "table.csv", index=False)
    return {"file": {"path": tmp_path / "table.csv", "formula": "y ~ x + log(exposure)"}}


def keys(**study):
    versions.code_version.cache_clear()
    versions.module_version.cache_clear()
    (cells,) = plan([configure(N=400, n=200, n0=200, **study)])
    return {f"{x.scenario.case.name} {x.method.name}": x.key for x in cells}


def test_an_edit_changes_the_keys_of_the_cells_that_it_can_affect(tmp_path, monkeypatch, file_case):
    ignore = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(versions.PACKAGE, tmp_path / "copy", ignore=ignore)
    study = {"case": ["EXP", file_case], "sampler": ["unif", "iboss"]}
    before = original = keys(**study)
    code = "{}\nEDITED = True\n".format
    edits = [
        ("models/newton.py", lambda text: f"# A remark.\n\n{text}", set()),
        ("models/newton.py", lambda text: text.replace('"""', '"""In short. ', 1), set()),
        ("report/typeset/tables.py", code, set()),
        ("cli/study.py", code, set()),
        ("study/storage/gains.py", code, set()),
        ("io/csv/sniff.py", code, {"file unif", "file iboss"}),
        ("methods/iboss.py", code, {"EXP iboss", "file iboss"}),
        ("data/simulated.py", code, {"EXP unif", "EXP iboss"}),
        ("models/newton.py", code, set(before)),
    ]
    with monkeypatch.context() as patch:
        patch.setattr(versions, "PACKAGE", copy)
        for file, edit, affected in edits:
            (copy / file).write_text(edit((copy / file).read_text("utf-8")), "utf-8")
            after = keys(**study)
            assert {cell for cell in after if after[cell] != before[cell]} == affected, file
            before = after
    assert keys(**study) == original


@pytest.mark.parametrize(
    ("one", "other"),
    [("x = 1", "x = 1.0"), ("x = 0", "x = None"), ("x[1:]", "x[:1]"), ("f(a, b)", "f(b, a)")],
)
def test_code_that_differs_slightly_has_another_digest(one, other):
    assert syntax.parsed(one.encode()).digest != syntax.parsed(other.encode()).digest


@pytest.mark.parametrize("damage", ["", "[1]", '{"a": 1}'])
def test_a_file_is_parsed_once_unless_the_cache_is_damaged(tmp_path, monkeypatch, damage):
    monkeypatch.setattr(syntax, "_cache_file", lambda: tmp_path / "cache.json")
    parsed, calls = syntax.parsed, []
    monkeypatch.setattr(syntax, "parsed", lambda source: calls.append(source) or parsed(source))

    def parse_in_a_new_process(source):
        syntax._remembered.cache_clear()
        with syntax.remembering_parser() as parse:
            assert parse(source) == parsed(source)

    for source in (b"import a", b"import b", b"import a"):
        parse_in_a_new_process(source)
    (tmp_path / "cache.json").write_text(damage)
    parse_in_a_new_process(b"import a")
    assert calls == [b"import a", b"import b", b"import a"]


def test_a_finished_study_of_a_built_in_case_makes_no_table(tiny, tmp_path, monkeypatch):
    keys = tiny | {"sampler": "unif", "store": tmp_path}
    first = run_study(**keys)
    monkeypatch.delattr(Case, "simulate")
    assert run_study(**keys).summary.equals(first.summary)
    with pytest.raises(AttributeError, match="simulate"):
        run_study(**keys, case={"mzNormal": {"rho": 0.1}}, compute=False)


@pytest.mark.parametrize("sampler", ["mvrs_o", "osmac", "default"])
def test_every_file_that_a_replication_runs_is_in_its_key(tiny, sampler):
    ((cell,),) = plan([configure(**tiny, sampler=sampler, metric="excess_loss")])
    compute([cell], [0])  # Imports and compiling run code that computes nothing.
    run = set()
    sys.setprofile(lambda frame, *_: run.add(Path(frame.f_code.co_filename)))
    try:
        compute([cell], [0])
    finally:
        sys.setprofile(None)
    named = [cell.scenario.case.data, cell.method.function, cell.metrics[0].function]
    modules = [*versions._COMPUTING, *(code.source for code in named if code)]
    keyed = set().union(*map(versions.files_behind, modules))
    assert {path for path in run if versions.PACKAGE in path.parents} <= keyed


def test_a_files_key_follows_its_bytes_and_not_the_processor(file_case, monkeypatch):
    from formulaic.transforms import TRANSFORMS

    before = keys(case=file_case)
    monkeypatch.setitem(TRANSFORMS, "log", lambda x: np.log(x) * (1 + 1e-9))
    assert keys(case=file_case) == before
    path = file_case["file"]["path"]
    path.write_bytes(path.read_bytes().replace(b"\n1,", b"\n0,", 1))
    assert keys(case=file_case).items().isdisjoint(before.items())


@pytest.mark.parametrize(("change", "reused"), [(1e-15, 2), (1e-8, 0)])
def test_a_functions_table_is_known_by_all_but_its_last_bits(table, tmp_path, change, reused):
    X, y = table(N=2000)
    for scale in (1, 1 + change):
        case = {"own": lambda scale=scale: Dataset(X * scale, y)}
        results = run_study(case=case, sampler="unif", n=300, R=2, n_jobs=1, store=tmp_path)
    assert results.manifest["jobs"][0]["reused"] == reused
