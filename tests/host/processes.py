"""Fresh interpreters, for tests that change or end the process that they run in."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import rebk_dask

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


def output_of(script, *arguments, **keywords):
    with start(script, *arguments, **keywords) as process:
        try:
            out, err = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 0, err
    return out.strip()
