"""Compiled code where little can be written, or where others can write too."""

import os
import shutil
import tempfile
from pathlib import Path

import pytest

from rebk_dask.host import caches
from tests.host.processes import PACKAGE, linux_only, output_of

pytestmark = [pytest.mark.slow, linux_only]
NO_HOME = f"{os.devnull}/home"  # which not even root can make

KERNELS = """
import os, resource, sys, numpy as np
os.umask(0o002)
os.environ.pop("XDG_CACHE_HOME", None)
if sys.argv[1:] == ["full"]:
    sys.dont_write_bytecode = True  # Python would keep half a file
    resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))
from rebk_dask.compiled import sampled_cholesky
from rebk_dask.emitted import kept, squares
assert sampled_cholesky._grade(1.0) == 3
rows = np.zeros(2)
squares.dense(np.ones((2, 3)), rows, np.zeros(3))
assert (rows == 3).all()
print("loaded" if "numba" not in sys.modules else "compiled", kept.FOLDER)
"""


def _kept_kernels(folder, names):
    return ["__pycache__"] * (Path(folder).name == "emitted")


@pytest.fixture
def install(tmp_path):
    """Runs kernels in a copy of the package, beside which not even root can write a cache."""
    shutil.copytree(PACKAGE, tmp_path / "site/rebk_dask", ignore=_kept_kernels)
    (tmp_path / "site/rebk_dask/emitted/__pycache__").touch()
    (tmp_path / "tmp").mkdir(0o700)
    places = {"HOME": NO_HOME, "TMPDIR": str(tmp_path / "tmp"), "PYTHONPATH": "site"}
    return lambda *how: output_of(KERNELS, *how, cwd=tmp_path, **places).split()


def test_with_no_home_code_is_kept_until_others_can_write_to_it(install, tmp_path):
    (first, folder), (second, _) = install(), install()
    assert (first, second) == ("compiled", "loaded")
    assert Path(folder).is_relative_to(tmp_path / "tmp")
    (kept,) = {path.parents[1] for path in tmp_path.glob("tmp/*/*/*.kernel")}
    kept.chmod(0o777)
    assert install() == ["compiled", "None"]


def test_a_full_disk_costs_only_the_cache(install):
    assert [install("full")[0] for _ in range(2)] == ["compiled"] * 2


def test_the_home_folder_comes_before_temporary_files(tmp_path, monkeypatch):
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "__pycache__").touch()
    assert caches.code_folder(tmp_path).is_relative_to(tmp_path / ".cache")


@pytest.mark.parametrize("fault", ["mode", "link", "owner"])
def test_a_folder_that_others_can_change_is_passed_over(fault, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    root = caches.temporary_cache("code").parent
    if fault == "mode":
        root.chmod(0o770)
    elif fault == "link":
        root.symlink_to(root.rename(tmp_path / "elsewhere"))
    elif os.geteuid():
        pytest.skip("only root can give a folder away")
    else:
        os.chown(root, 65534, 65534)
    assert caches.temporary_cache("code") is None


def test_figures_need_no_home(tmp_path):
    script = """
import os
for name in "MPLCONFIGDIR", "XDG_CONFIG_HOME", "XDG_CACHE_HOME":
    os.environ.pop(name, None)
from rebk_dask.experiments import figures
figures.check_available()
"""
    output_of(script, HOME=NO_HOME, TMPDIR=str(tmp_path))
    assert list(tmp_path.glob("*/matplotlib/fontlist*"))
