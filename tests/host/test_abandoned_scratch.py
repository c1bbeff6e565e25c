"""The next run removes the scratch of a killed process, and nothing else."""

import json
import os
import shutil

import numpy as np
import pytest
from distributed.utils import get_mp_context

import rebk_dask as rk
from rebk_dask.result.files import replacing
from rebk_dask.storage.scratch import remove_abandoned_scratch, scratch_directory
from tests.host.processes import die_with_scratch, linux_only, output_of, start

pytestmark = [pytest.mark.slow, linux_only]
A, b = np.eye(3), np.ones(3)

HOLD = """
import os, sys
from rebk_dask.host.temporary import TemporaryFolder
folder = TemporaryFolder(sys.argv[1])
os.makedirs(folder.name + "/tiles"), open(folder.name + "/tiles/0", "w").close()
if sys.argv[2:] == ["fork"] and os.fork():
    os.kill(os.getpid(), 9)
print(folder.name, flush=True)
sys.stdin.read()
"""


def abandon(root):
    before = set(root.iterdir())
    (process := get_mp_context().Process(target=die_with_scratch, args=(root,))).start()
    process.join()
    (folder,) = (path for path in set(root.iterdir()) - before if path.is_dir())
    assert process.exitcode == -9
    assert (folder / "tiles/0").exists()
    return folder


@pytest.mark.parametrize(
    "run",
    [
        lambda _: rk.solve(A, b),
        lambda _: rk.lstsq(A, b),
        lambda _: rk.submit(A, b).result(),
        lambda folder: rk.prepare(A, folder / "A.zarr"),
    ],
    ids=["solve", "lstsq", "submit", "prepare"],
)
def test_any_run_removes_it(run, scratch, tmp_path):
    abandon(scratch)
    run(tmp_path)
    assert not os.listdir(scratch)


def test_live_scratch_stays(scratch):
    with start(HOLD, scratch) as other, scratch_directory() as ours:
        theirs = other.stdout.readline().strip()
        remove_abandoned_scratch()
        assert os.path.exists(f"{theirs}/tiles/0") and os.path.isdir(ours)
        other.communicate()
    assert not os.listdir(scratch)


def test_a_forked_child_keeps_its_killed_parents_scratch(scratch):
    with start(HOLD, scratch, "fork") as parent:
        folder = parent.stdout.readline().strip()
        parent.wait()
        remove_abandoned_scratch()
        assert os.path.exists(f"{folder}/tiles/0")


def test_a_forked_child_that_exits_leaves_its_parents_scratch_locked(tmp_path):
    script = """
import os, sys
from rebk_dask.host.temporary import TemporaryFolder
with TemporaryFolder(sys.argv[1]) as folder:
    if not os.fork():
        sys.exit()
    os.wait(), print(folder, flush=True), sys.stdin.read()
"""
    with start(script, tmp_path) as parent:
        folder = parent.stdout.readline().strip()
        with replacing(tmp_path / "x") as fresh:
            fresh.touch()
        assert os.path.isdir(folder)


def test_a_lazy_z_keeps_its_scratch(scratch):
    import dask.array as da

    rng = np.random.default_rng(0)
    tall, v = rng.standard_normal((400_000, 2)), rng.standard_normal(400_000)
    result = rk.solve(da.from_array(tall, 20_000), da.from_array(v, 20_000), memory_limit="4MB")
    assert isinstance(result.z, da.Array) and os.listdir(scratch)
    script = "import numpy as np, rebk_dask as rk; rk.solve(np.eye(2), np.ones(2))"
    output_of(script, DASK_TEMPORARY_DIRECTORY=str(scratch))
    np.testing.assert_allclose(result.z.compute(), v - tall @ result.x, atol=1e-10)


def test_a_users_folders_stay(scratch, tmp_path):
    dead = abandon(scratch)
    names = ["rebk-dask", "rebk-results", f"rebk-{'0' * 16}"]
    for name in names:
        shutil.copytree(dead, scratch / name)
    (scratch / f"rebk-{'1' * 16}").mkdir()
    (scratch / dead.name).symlink_to(dead.rename(tmp_path / dead.name))
    before = sorted(tmp_path.rglob("*"))
    remove_abandoned_scratch()
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("differing", "old", "stays"),
    [
        (["host", "boot"], True, True),  # another machine
        (["boot"], False, True),  # another machine of the same name
        (["boot"], True, False),  # this one, before it restarted
        (["host"], False, False),  # a container on this one
    ],
)
def test_only_this_machines_is_removed(differing, old, stays, scratch):
    note = abandon(scratch) / ".rebk-owner"
    note.write_text(json.dumps(json.loads(note.read_text()) | dict.fromkeys(differing, "other")))
    if old:
        os.utime(note, (0, 0))
    remove_abandoned_scratch()
    assert note.exists() == stays


def test_another_users_stays(scratch):
    if os.geteuid():
        pytest.skip("only root can give a folder away")
    os.chown(folder := abandon(scratch), 65534, 65534)
    remove_abandoned_scratch()
    assert (folder / "tiles/0").exists()
