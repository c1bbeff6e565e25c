"""Each example checks its own answer."""

import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["ct_reconstruction", "out_of_core_regression"])
def test_a_notebook_runs_from_a_clean_kernel(name, tmp_path):
    notebook = nbformat.read(ROOT / f"examples/{name}.ipynb", 4)
    NotebookClient(
        notebook, kernel_name="python3", resources={"metadata": {"path": tmp_path}}
    ).execute()
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert any("image/png" in data for data in shown)
    live = [data["text/html"] for data in shown if "GB/s" in data.get("text/html", "")]
    assert "converged" in live[0]
    assert ("/rebk" in live[0]) == (name == "ct_reconstruction")
    tables = any("origin[JFK]" in data.get("text/html", "") for data in shown)
    assert tables == (name == "out_of_core_regression")


def test_the_cluster_script(tmp_path):
    done = subprocess.run(
        [sys.executable, ROOT / "examples/cluster.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Converged" in done.stdout
