"""Fresh interpreters, for tests that change or end the process that they run in."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import rebk_dask
from rebk_dask.host.temporary import TemporaryFolder

PACKAGE = Path(rebk_dask.__file__).parent
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and signals")


def start(script, *arguments, cwd=None, before=(), **environment):
    return subprocess.Popen(
        [*before, sys.executable, "-c", script, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(PACKAGE.parent)} | environment,
        text=True,
        **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
    )


def die_with_scratch(root):
    folder = TemporaryFolder(str(root))
    Path(folder.name, "tiles").mkdir()
    Path(folder.name, "tiles/0").touch()
    os.kill(os.getpid(), 9)


def output_of(script, *arguments, **keywords):
    with start(script, *arguments, **keywords) as process:
        try:
            out, err = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 0, err
    return out.strip()
