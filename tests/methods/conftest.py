import pytest


@pytest.fixture(params=["compiled", "in one task", "a graph of tasks"])
def path(request, monkeypatch):
    if request.param != "compiled":
        monkeypatch.setattr("rebk_dask.planning.paper._SMALL_STEP_BYTES", 0)
    if request.param == "a graph of tasks":
        monkeypatch.setattr("rebk_dask.execution.lanes.PARALLEL_BYTES", 0)
        monkeypatch.setattr("rebk_dask.execution.operator.PARALLEL_BYTES", 0)
    return request.param
