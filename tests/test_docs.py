import doctest
import re

import rebk_dask.api.solution
from tests.helpers import ROOT, assert_solves


def test_the_readme_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1], names)
    assert_solves(names["result"], names["source"].compute(), names["b"])


def test_the_docstring_examples_run():
    outcome = doctest.testmod(rebk_dask.api.solution)
    assert outcome.attempted
    assert not outcome.failed
