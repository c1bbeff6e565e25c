"""The example of a named run, in JupyterLab in a browser, with a real restart of the kernel."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from tests.helpers import ROOT, wait_until

pytestmark = pytest.mark.slow
PANEL = "window.jupyterapp.shell.currentWidget"
SETTINGS = [
    *("--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0", "--expose-app-in-browser"),
    # It is to ask nothing of the internet.
    "--LabApp.extension_manager=readonly",
    "--LabApp.news_url=",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
]


@pytest.fixture
def address(tmp_path):
    shutil.copy(ROOT / "examples/named_run.ipynb", tmp_path)
    folders = "JUPYTER_RUNTIME_DIR", "JUPYTER_CONFIG_DIR", "JUPYTERLAB_WORKSPACES_DIR", "IPYTHONDIR"
    own = os.environ | dict.fromkeys(folders, str(home := tmp_path / "jupyter"))
    own["PATH"] = os.path.dirname(sys.executable) + os.pathsep + own["PATH"]
    command = [sys.executable, "-m", "jupyterlab", *SETTINGS]
    with subprocess.Popen(command, cwd=tmp_path, env=own, stderr=subprocess.DEVNULL):
        try:
            wait_until(lambda: list(home.glob("jpserver-*-open.html")))
            server = json.loads(next(home.glob("jpserver-*.json")).read_text())
            yield f"{server['url']}lab/tree/named_run.ipynb?token={server['token']}"
        finally:
            for process in psutil.process_iter():  # the cluster has left the server's family
                with suppress(psutil.Error):
                    if process.cwd() == str(tmp_path):
                        process.kill()


def run_cells(page, *numbers):
    page.wait_for_function(f"{PANEL}?.sessionContext?.session?.kernel?.status == 'idle'")
    for number in numbers:
        page.evaluate(f"{PANEL}.content.activeCellIndex = {number}")
        page.evaluate("window.jupyterapp.commands.execute('notebook:run-cell').then(() => null)")
    assert "Traceback" not in page.locator(".jp-Notebook").inner_text()


def test_a_run_goes_on_while_the_kernel_restarts(page, address):
    def passes():
        return float(card.locator("span:text-is('passes') + span").inner_text())

    page.set_default_timeout(120_000)
    page.set_viewport_size({"width": 1200, "height": 2600})
    page.goto(address.replace("?", "?reset&"))
    page.wait_for_function("window.jupyterapp?.shell")
    run_cells(page, 1, 3)
    card = page.locator(".jp-Cell").nth(3).locator(".rebk-card")
    wait_until(lambda: passes() > 0)
    page.evaluate(f"{PANEL}.sessionContext.restartKernel()")
    before = passes()

    run_cells(page, 5, 7)
    listed = page.locator(".rebk-runs").inner_text()
    assert "survey" in listed and "running" in listed
    card = page.locator(".jp-Cell").nth(7).locator(".rebk-card")
    attached = passes()
    assert attached >= before
    wait_until(lambda: passes() > attached and card.locator("polyline").count())
    if folder := os.environ.get("REBK_SCREENSHOTS"):
        page.screenshot(path=f"{folder}/notebook.png")

    run_cells(page, 9)
    assert "cancelled" in page.locator(".jp-Cell").nth(9).inner_text()
