"""What the engine does in one place is done nowhere else."""

import ast
from pathlib import Path

import pytest

import rebk_dask

PACKAGE = Path(rebk_dask.__file__).parent


def submits_a_graph(call):
    name = ast.unparse(call.func)
    return name.endswith((".compute", ".persist", "threaded.get", "client.get"))


def builds_a_result(call):
    return ast.unparse(call.func) == "Result"


@pytest.mark.parametrize(
    ("does_it", "place"),
    [(submits_a_graph, "submission.py"), (builds_a_result, "solving/driver.py")],
)
def test_only_one_module_does_it(does_it, place):
    places = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and does_it(node)
    }
    assert places == {place}
