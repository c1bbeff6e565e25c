"""No solve reads its matrix more often than it did at commit 9a8d25d.

Raise a figure in the fixture only for a change that is shown to make that solve faster or more
right. The figures were the same for 1, 2, 8 and 64 threads.
"""

import json

import pytest

import rebk_dask as rk
from tests.helpers import ROOT, error
from tests.released.cases import CASES

PASSES = json.loads((ROOT / "tests/fixtures/passes.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", CASES)
def test_no_more_passes_than_the_release(name, tmp_path):
    result = rk.solve(**CASES[name].arguments(tmp_path))
    assert result.converged, result.summary()
    assert error(result.x, CASES[name].exact) <= 10 * result.plan.rtol
    assert result.passes <= PASSES[name] + 1e-9
