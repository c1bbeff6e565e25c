"""The statuses and messages on the troubleshooting page are the product's."""

import ast
import re
import sys
import warnings
from pathlib import Path
from unittest import mock

import dask
import dask.array as da
import deltalake
import numpy as np
import pandas as pd
import polars as pl
import pytest
import zarr
from scipy.sparse.linalg import LinearOperator

import rebk_dask as rk
from rebk_dask.storage import retries
from tests.helpers import ROOT
from tests.remote.server import Status
from tests.remote.website import Website

PAGE = (ROOT / "docs/troubleshooting.md").read_text("utf-8")
A, b, _ = rk.problems.type2(40, 3)
TABLE = pd.DataFrame({"x": A[:, 0], "kind": ["a", "b"] * 20, "y": b})


def quoted(first_heading, next_heading):
    section = PAGE.partition(f"# {first_heading}\n")[2].partition(f"# {next_heading}\n")[0]
    return re.findall(r"^\| `(.+?)` \|", section, re.M)


def occurs(quote, text):
    return re.search(".+".join(map(re.escape, quote.split("…"))), text)


def plot_without_matplotlib():
    with mock.patch.dict(sys.modules, {"matplotlib.pyplot": None}):
        rk.solve(A, b).plot()


def open_a_plain_array():
    zarr.save_array("plain.zarr", A)
    rk.open_matrix("plain.zarr")


def open_deep_metadata():
    Path("zarr.json").write_text("[" * 101 + "]" * 101)
    rk.open_matrix(".")


def stage_where_nothing_can_be_written():
    Path("file").touch()
    with dask.config.set({"temporary-directory": "file/scratch"}):
        rk.prepare(A, "A.zarr")


def lose_a_tile():
    rk.prepare(A, "A.zarr")
    next(path for path in Path("A.zarr/A/c").rglob("*") if path.is_file()).unlink()
    rk.solve("A.zarr", b)


def read_delta(path, **configuration):
    deltalake.write_deltalake("table", TABLE[["x", "y"]], configuration=configuration)
    rk.solve(path, target="y")


def save_again_during_a_solve():
    np.save("A.npy", A)
    rk.solve("A.npy", b, callback=lambda progress: np.save("A.npy", np.vstack([A, A])))


def read_from_a_site(name, fault=None):
    with Website(".", hook=lambda request: fault) as site, mock.patch.object(retries, "PAUSES", ()):
        rk.solve(site.link(name), b)


def prepare_twice_at_once():
    def prepare_too(block):
        rk.prepare(A, "A.zarr")
        return block

    rk.prepare(da.from_array(A).map_blocks(prepare_too, meta=A), "A.zarr")


def overwrite_a_store_with_a_file_named_b():
    rk.prepare(A, "A.zarr")
    Path("A.zarr/b").write_text("notes")
    rk.prepare(A, "A.zarr", overwrite=True)


def solve_a_replaced_store():
    store = rk.prepare(A, "A.zarr")
    rk.prepare(2 * A, "A.zarr", overwrite=True)
    rk.solve(store, b)


def fit_powers_of_years():
    years = np.linspace(1990, 2020, 400)
    rk.solve(np.vander(years, 4).astype(np.float32), (years - 2005) ** 3)


MISTAKES = {
    "b has … rows, but A has": lambda: rk.solve(A, b[1:]),
    "b is missing": lambda: rk.solve(A),
    "Unknown keyword": lambda: rk.solve(A, b, maxiter=5),
    "atol needs a reference to measure from": lambda: rk.solve(A, b, atol=1e-6),
    "does not apply to method=": lambda: rk.solve(A, b, stepsize=1),
    "memory_limit is …, but … needs at least": lambda: rk.solve(A, b, memory_limit=2),
    "which is not installed. Install rebk-dask with its … extra": plot_without_matplotlib,
    "is not the adjoint of": lambda: rk.solve(LinearOperator((40, 40), np.cumsum, np.cumsum), b),
    "Fill the gap, or pass missing='drop'": lambda: rk.solve(A, np.r_[np.nan, b[1:]]),
    "not numbers": lambda: rk.solve(TABLE, target="y"),
    "has no column named": lambda: rk.solve(TABLE, target="price"),
    "positions count from 1": lambda: rk.solve(TABLE, target=0),
    "The index of … differs from that of": lambda: rk.solve(TABLE[["x"]], TABLE.y[::-1]),
    "rows come in no fixed order": lambda: rk.solve(pl.LazyFrame(A).unique(), b),
    "came out differently when it was evaluated again": lambda: rk.solve(
        da.from_array(A).map_blocks(lambda chunk: np.random.random(chunk.shape)), b, cache=False
    ),
    "so it is an identifier": lambda: rk.regress(TABLE.assign(id=[f"n{v}" for v in b]), "y"),
    "chunks, and the limit is": lambda: rk.solve(da.ones((10**4, 10**4), chunks=1), b),
    "nested more than 100 levels deep": open_deep_metadata,
    "whose files may include deleted rows": lambda: read_delta("table/*.parquet"),
    "which cannot be read from its files alone": lambda: read_delta(
        "table", **{"delta.columnMapping.mode": "name"}
    ),
    "An answer must come from one version of the data": save_again_during_a_solve,
    "Access to … was denied": lambda: read_from_a_site("A.npy", Status(403)),
    "Cannot reach": lambda: read_from_a_site("A.npy", Status(503)),
    "its site does not list the files in a folder": lambda: read_from_a_site("*.csv"),
    "exists. Pass overwrite=True": lambda: [rk.prepare(A, "A.zarr") for _ in range(2)],
    "is not a prepared store": open_a_plain_array,
    "Another prepare is writing this store": prepare_twice_at_once,
    "was not written by prepare": overwrite_a_store_with_a_file_named_b,
    "has been replaced since it was opened": solve_a_replaced_store,
    "Restore it from a copy, or prepare it again": lose_a_tile,
    "The checkpoint … is of another problem": lambda: [
        rk.solve(A, side, checkpoint="run.ckpt") for side in (b, b + 1)
    ],
    "reuse is the result of another problem": lambda: rk.solve(2 * A, b, reuse=rk.solve(A, b)),
    "Cannot write": stage_where_nothing_can_be_written,
    "Stopped short": lambda: rk.solve(A, b, method="rebk", max_iter=1),
    "A counts as of rank": lambda: rk.solve(np.hstack([A, A]), b).summary(),
    "Centre such columns": fit_powers_of_years,
    "Not identified, being collinear": lambda: rk.regress(TABLE.assign(twice=2 * TABLE.x), "y"),
    "has levels that the fit has not seen": lambda: rk.regress(TABLE, "y").predict(
        TABLE.assign(kind="c")
    ),
    "do not determine some combinations of values": lambda: rk.regress(
        TABLE.assign(flat=1.0), "y"
    ).predict(TABLE.assign(flat=2.0)),
    "has levels that differ only in case": lambda: rk.regress(
        TABLE.assign(kind=TABLE.kind.mask(TABLE.x > 0, TABLE.kind.str.upper())), "y"
    ),
}


@pytest.mark.parametrize("page", ["troubleshooting", "accuracy"])
def test_every_status_is_explained(page):
    text = (ROOT / f"docs/{page}.md").read_text("utf-8")
    table = re.search(r"^\| `?status`? \|.*?\n\n", text, re.M | re.S)[0]
    first_cells = " ".join(row.split("|")[1] for row in table.splitlines()[2:-1])
    assert sorted(re.findall(r"\w+", first_cells)) == sorted(rk.Status)


def test_each_quoted_message_has_its_mistake():
    assert quoted("By message", "Clusters") == list(MISTAKES)


@pytest.mark.parametrize("quote", MISTAKES)
def test_the_mistake_gives_the_quoted_message(quote, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            said = MISTAKES[quote]()
        except (rk.InputError, OSError) as error:
            said = error
    messages = "\n".join([str(said), *(str(warning.message) for warning in caught)])
    assert occurs(quote, messages), messages


def test_the_messages_of_clusters_are_in_the_source():
    """Each would take a broken cluster of its own to provoke."""
    strings = "\n".join(
        node.value
        for layer in ("api", "cli", "execution", "solving")
        for path in (ROOT / "rebk_dask" / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    quotes = quoted("Clusters", "With no message")
    assert quotes
    assert [quote for quote in quotes if not occurs(quote, strings)] == []
