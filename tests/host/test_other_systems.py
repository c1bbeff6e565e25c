import os
import subprocess
import sys

import pytest

from tests.helpers import ROOT
from tests.host.pretending import HIDDEN

pytestmark = pytest.mark.slow


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can stand in for the others")
@pytest.mark.parametrize("system", HIDDEN)
def test_the_fallbacks(system, tmp_path):
    flags = [f"--pretend={system}", f"--basetemp={tmp_path / 'run'}", "-p", "no:cacheprovider"]
    command = [sys.executable, "-m", "pytest", "tests/host/test_everyday.py", *flags]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_output_to_a_pipe_without_greek_letters():
    done = subprocess.run(
        [sys.executable, "-m", "rebk_dask", "run", "--list"],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr
    assert rb"with \u03c4 = 10" in done.stdout
