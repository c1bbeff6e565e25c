import numpy as np
import pytest

import rebk_dask as rk
from tests.helpers import assert_solves


@pytest.mark.parametrize("stored", [True, False])
def test_more_cores_cost_no_passes_under_a_tight_limit(stored, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((20_000, 200)), rng.standard_normal(20_000)
    given = rk.prepare(A, tmp_path / "A.zarr", memory_limit="16MB") if stored else A
    passes = set()
    for cores in 2, 4, 64:
        monkeypatch.setattr("rebk_dask.planning.memory.CPU_COUNT", cores)
        result = rk.solve(given, b, memory_limit="16MB")
        assert_solves(result, A, b)
        passes.add(result.passes)
    assert len(passes) == 1
