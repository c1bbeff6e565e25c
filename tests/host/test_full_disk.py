"""A write that fails names its file and its cause, and costs no earlier file."""

import errno
import os
import pickle
import shutil
import subprocess

import numpy as np
import pytest

import rebk_dask as rk
from rebk_dask.errors import writing
from tests.host.processes import linux_only, output_of

pytestmark = linux_only

START = """
import resource, sys, numpy as np, rebk_dask as rk
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from scipy import sparse
from rebk_dask.cli import output
from rebk_dask.experiments import figures, trials
from rebk_dask.matrix.gathering import Gatherer
from rebk_dask.matrix.store.assembly import DenseAssembler, SparseAssembler
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.spool import Spool
from rebk_dask.result import archive
from rebk_dask.solving.checkpoint_files import OnDisk
import dask
dask.config.set(temporary_directory=".")
figures.check_available()
x = np.random.default_rng(0).standard_normal((200, 100))
writer = SimpleNamespace(tile_shape=(400, 100), dtype=x.dtype)
picture = SimpleNamespace(title="A title that fills the picture " * 3)
if sys.argv[1] == "limit":
    sys.dont_write_bytecode = True  # Python would keep half a file
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
for write in sys.argv[2:]:
    with ExitStack() as cleanup:
        context = Context(1000, cleanup)
        try:
            eval(write), print("written")
        except (OSError, rk.InputError) as error:
            print(error)
"""
OUTPUTS = {
    **{
        f"x.{kind}": f"output.write_solution(Path('x.{kind}'), x, None, None)"
        for kind in ("npy", "csv", "mtx", "zarr")
    },
    "short.npy": "output.write_solution(Path('short.npy'), x.ravel()[:520], None, None)",
    "short.mtx": "output.write_solution(Path('short.mtx'), x.ravel()[:250], None, None)",
    "fit.csv": "output.write_table(Path('fit.csv'), {'x': x.ravel()})",
    "run.ckpt": "OnDisk('run.ckpt').write(lambda file: archive.write({}, x, file))",
    "plot.png": "figures.write_png(picture, [], Path('plot.png'))",
}
SCRATCH = {
    "0_0": "DenseAssembler(writer, (400, 100), 0, context.scratch()).add(0, 0, x)",
    "1_0": "SparseAssembler(writer, 0, context.scratch()).add(400, 0, x)",
    "vectors": "Gatherer(100, x.dtype, 1000, context.scratch).add(0, 0, x)",
    "0.npy": "Spool(context).add(0, x)",
    "0.npz": "Spool(context).add(0, sparse.csr_array(x))",
}


@pytest.mark.slow
def test_under_a_limit_on_file_size(tmp_path):
    for name in OUTPUTS:
        (tmp_path / name).write_text("earlier")
    writes = OUTPUTS | SCRATCH
    said = output_of(START, "limit", *writes.values(), cwd=tmp_path).splitlines()
    for name, line in zip(writes, said, strict=True):
        assert f"{name}: {os.strerror(errno.EFBIG)}" in line
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == dict.fromkeys(OUTPUTS, "earlier")


@pytest.mark.slow
def test_on_a_disk_that_fills(tmp_path):
    mount = 'mount -t tmpfs -o size=64k tmpfs "$0" && cd "$0" && exec "$@"'
    small = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, str(tmp_path)]
    if not shutil.which("unshare") or subprocess.run([*small, "true"]).returncode:
        pytest.skip("cannot mount a small disk")
    writes = {k: v for k, v in (OUTPUTS | SCRATCH).items() if k[0] in "xfr" or "_" in k}
    said = output_of(START, "disk", *writes.values(), before=small).splitlines()
    for name, line in zip(writes, said, strict=True):
        assert f"{name}: {os.strerror(errno.ENOSPC)}" in line


def test_a_checkpoint_spares_files_with_names_like_its_own(tmp_path):
    (theirs := tmp_path / "run.partial").write_text("notes")
    rk.solve(np.eye(3), np.ones(3), checkpoint=tmp_path / "run")
    assert theirs.read_text() == "notes" and sorted(os.listdir(tmp_path)) == ["run", theirs.name]


def test_the_innermost_file_is_named_and_the_error_keeps_its_kind():
    with pytest.raises(PermissionError) as caught, writing("outer"), writing("inner"):
        raise OSError(errno.EACCES, "whatever")
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.errno == errno.EACCES and "inner" in str(error) and "outer" not in str(error)
