from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import pandas as pd

import rebk_dask as rk
from rebk_dask.result import views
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


def test_a_single_check_shows_its_figures_without_a_chart():
    once, often = rk.solve(A, b), rk.solve(A, b, method="accelerated")
    once = replace(once, history=once.history[-1:])
    state = {"title": "A", "status": "running", "plan": "", "tolerance": 1e-8}
    state |= {"seconds_remaining": None, "bytes_per_second": 1e9}
    for result, charted in (once, False), (often, True):
        records = [vars(record) for record in result.history]
        for html in result._repr_html_(), views.progress(state, records):
            assert ("<svg" in html) == charted
            assert f"{result.residual_norm:.6g}" in html
    assert "<svg" not in views.progress(state, [])
