import os
import runpy
import shutil
import subprocess
import sys

import numba
import pytest

from mvrs_sim.catalogue import PACKAGE
from mvrs_sim.models.kernels.compiling import compiled

CODE = """import numpy as np
from mvrs_sim.models.centred import CentredRows
print(CentredRows(np.full((4, 1), 3.0), np.ones(1), True).total(np.ones(4)))"""


def test_cached_machine_code_follows_an_edit_to_an_inlined_helper(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "mvrs_sim", ignore=shutil.ignore_patterns("__py*"))

    def total():
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, "-c", CODE], cwd=tmp_path, env=env)

    before, helpers = total(), copy / "models/kernels/simd.py"
    helpers.write_bytes(helpers.read_bytes().replace(b"fadd(*args)", b"fsub(*args)"))
    assert list((tmp_path / "cache").rglob("*.nbi"))
    assert total() != before


def test_kernels_give_the_same_bits_with_wide_and_narrow_registers(tmp_path):
    code = """
import sys, numpy as np
from mvrs_sim.models.kernels import simd
simd.WIDE_REGISTERS = sys.argv[1] == "wide"
from mvrs_sim.models.centred import CentredRows, dense, norm_operand
X = np.random.default_rng(0).normal(size=(77, 20))
Z = CentredRows(X, X[0], False)
print(dense.SUMS, Z.gram(X[:, 0]).tolist(), Z.project(X[:2], norm_operand(X))[1].tolist())
"""

    def run(kind):
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / kind)}
        command = [sys.executable, "-c", code, kind]
        return subprocess.check_output(command, env=env, text=True).split(maxsplit=1)

    (eight, wide), (four, narrow) = run("wide"), run("narrow")
    assert (eight, four) == ("8", "4")
    assert wide == narrow


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Make the same kernel again and again, as new processes would, with one cache on disk."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "kernel.py"
    source.write_text("def add(x):\n    return x + 0x12345678\n")
    return lambda: compiled(runpy.run_path(str(source), run_name="__main__")["add"])


DAMAGE = {
    "emptied": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
    "one byte of the code": lambda content: content.replace(b"\x78\x56", b"\x79\x56"),
}


@pytest.mark.parametrize(
    ("files", "damage"),
    [("*.nbi", "emptied"), ("*.nbi", "cut short"), *(("*.nbc", damage) for damage in DAMAGE)],
)
def test_a_damaged_cache_is_compiled_again_and_replaced(new_kernel, tmp_path, files, damage):
    new_kernel()(0)
    (path,) = tmp_path.rglob(files)
    damaged = DAMAGE[damage](path.read_bytes())
    assert damaged != path.read_bytes()
    path.write_bytes(damaged)
    assert new_kernel()(0) == 0x12345678
    mended = new_kernel()
    assert mended(0) == 0x12345678
    assert mended.stats.cache_hits


def test_code_for_other_argument_types_is_never_run(new_kernel, tmp_path):
    kernel = new_kernel()
    kernel(0)
    kernel(0.5)
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert new_kernel()(0.5) == 0x12345678 + 0.5
