import os
import shutil
import subprocess
import sys

from mvrs_sim.catalogue import PACKAGE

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
