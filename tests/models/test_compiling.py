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
