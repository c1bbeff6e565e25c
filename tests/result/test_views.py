from xml.etree import ElementTree

import matplotlib
import pandas as pd

import rebk_dask as rk
from tests.helpers import make_system

A, b = make_system(50, 3)


def test_the_views_are_well_formed_and_escape_users_text(tmp_path):
    store = rk.prepare(
        pd.DataFrame(A, columns=["<script>", "a&b", "c"]), tmp_path / "<b>.zarr", block_size=10
    )
    result = rk.solve(store, b, method="accelerated")
    texts = [
        "".join(ElementTree.fromstring(it._repr_html_()).itertext())
        for it in (store, result.plan, result)
    ]
    assert "<b>.zarr" in texts[0]
    assert "<script>, a&b" in texts[0]
    assert "5 × 1" in texts[1]
    assert "Converged" in texts[2]


def test_plot_draws_the_history():
    matplotlib.use("agg")
    result = rk.solve(A, b, method="accelerated")
    line = result.plot().lines[0]
    assert (line.get_xdata()[-1], line.get_ydata()[-1]) == (result.passes, result.error_estimate)
