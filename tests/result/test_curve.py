from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

from rebk_dask.result import curve

FALLING = np.geomspace(1, 1e-9, 10)
RESIDUALS = {
    "third digit": 123 + FALLING,
    "seventh digit": 1e-12 * (1 + 1e-6 * FALLING),
    "decades": 1e5 * FALLING,
    "huge": 1.7e308 * np.linspace(1, 0.1, 10),
    "tiny": 5e-324 * np.arange(10, 0, -1),
}


def records(residuals):
    return [
        {"passes": k + 1.0, "error_estimate": FALLING[k], "residual_norm": residual}
        for k, residual in enumerate(np.array(residuals).tolist())
    ]


def panels(residuals):
    """The heights of each curve's points, and the texts beside it."""
    found = {}
    for panel in ElementTree.fromstring(curve.svg(records(residuals), 1e-8)).iter("g"):
        (line,) = panel.iter("polyline")
        heights = [float(point.split(",")[1]) for point in line.get("points").split()]
        assert 0 <= min(heights) <= max(heights) <= float(panel.find("svg").get("height"))
        found[line.get("class")] = heights, ["".join(t.itertext()) for t in panel.iter("text")]
    return found


@pytest.mark.parametrize("case", RESIDUALS)
def test_each_curve_fills_a_panel_with_distinct_ticks(case):
    found = panels(RESIDUALS[case])
    assert "tolerance" in found["error_estimate"][1]
    for heights, texts in found["error_estimate"], found["residual_norm"]:
        assert heights[-1] - heights[0] > 20
        assert len(set(texts)) == len(texts) >= 3


def test_a_constant_residual_is_labelled_with_its_value():
    heights, texts = panels(2.5 + 1e-15 * np.arange(10))["residual_norm"]
    assert len(set(heights)) == 1 and "2.5" in texts


@pytest.mark.parametrize("residuals", [[None] * 10, [0.0] * 10, [None] * 9 + [1.0]])
def test_a_residual_without_a_curve_has_no_panel(residuals):
    assert list(panels(residuals)) == ["error_estimate"]


def test_plot_keeps_every_line_in_the_given_axes_and_scales_the_residual_apart():
    figure = Figure()
    axes = figure.subplots()
    assert curve.plot(records(RESIDUALS["third digit"]), 1e-8, axes) is axes is figure.gca()
    assert [line.get_label() for line in axes.lines] == ["error estimate", "‖b − Ax‖", "tolerance"]
    low, high = figure.axes[1].get_ylim()
    assert axes.get_ylim()[1] < 10 and 122 < low < 123 < 124 < high < 125
    curve.plot(records(RESIDUALS["decades"]), 1e-8, axes)
    (twin,) = figure.axes[1:]
    assert twin.get_yscale() == "log" and twin.get_ylim()[1] > 1e5
