"""The convergence curves of a solve, as SVG or with matplotlib."""

from collections.abc import Mapping, Sequence
from math import ceil, floor, isfinite, log10
from typing import Any

from rebk_dask.errors import require
from rebk_dask.host.caches import give_matplotlib_a_folder

Record = Mapping[str, Any]  # the fields of a Progress

# Colours that read on light and on dark backgrounds.
_SERIES = {
    "error_estimate": ("error estimate", "#2f7fdb"),
    "residual_norm": ("‖b − Ax‖", "#e0852b"),
    "normal_residual_norm": ("‖Aᴴ(b − Ax)‖", "#2aa876"),
    "error": ("‖x − reference‖", "#b565d8"),
}
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 640, 300, 52, 14, 30, 38


def _lines(records: Sequence[Record]) -> dict[str, list[tuple[float, float]]]:
    def points(name: str) -> list[tuple[float, float]]:
        pairs = ((record["passes"], record.get(name)) for record in records)
        return [(passes, value) for passes, value in pairs if value and isfinite(value)]

    return {name: found for name in _SERIES if (found := points(name))}


def svg(records: Sequence[Record], tolerance: float | None) -> str:
    """The chart, or nothing until there is a curve to draw."""
    lines = _lines(records)
    if all(line[0][0] == line[-1][0] for line in lines.values()):
        return ""
    values = [value for line in lines.values() for _, value in line] + [tolerance or 1.0, 1.0]
    low, high = floor(log10(min(values)) - 0.1), ceil(log10(max(values)) + 0.1)
    longest = max([record["passes"] for record in records] + [1.0])

    def x(passes: float) -> float:
        return round(_LEFT + passes / longest * (_WIDTH - _LEFT - _RIGHT), 1)

    def y(exponent: float) -> float:
        return round(_TOP + (high - exponent) / (high - low) * (_HEIGHT - _TOP - _BOTTOM), 1)

    def text(
        at_x: float, at_y: float, words: str, anchor: str, colour: str = "currentColor"
    ) -> str:
        return f'<text x="{at_x}" y="{at_y}" text-anchor="{anchor}" fill="{colour}">{words}</text>'

    def rule(height: float, style: str) -> str:
        return f'<path d="M{_LEFT} {height}H{x(longest)}" stroke="currentColor" {style}/>'

    parts = [text(x(longest / 2), _HEIGHT - 4, "passes over A", "middle")]
    for exponent in range(high, low - 1, -ceil((high - low) / 8)):
        parts += [
            rule(y(exponent), 'opacity=".15"'),
            text(_LEFT - 6, y(exponent) + 4, f"1e{exponent}", "end"),
        ]
    unit = 10 ** floor(log10(longest / 8))
    step = next(unit * times for times in (1, 2, 5, 10) if longest / (unit * times) <= 8)
    for tick in range(int(longest / step) + 1):
        parts.append(text(x(tick * step), _HEIGHT - _BOTTOM + 16, f"{tick * step:g}", "middle"))
    if tolerance:
        level = y(log10(tolerance))
        parts += [
            rule(level, 'stroke-dasharray="5 4" opacity=".7"'),
            text(_LEFT + 4, level - 5, "tolerance", "start"),
        ]
    for number, (name, line) in enumerate(lines.items()):
        label, colour = _SERIES[name]
        points = [(x(passes), y(log10(value))) for passes, value in line]
        path = " ".join(f"{at_x},{at_y}" for at_x, at_y in points)
        parts.append(
            f'<polyline class="{name}" points="{path}" '
            f'fill="none" stroke="{colour}" stroke-width="2"/>'
        )
        dots = points if len(points) <= 40 else points[-1:]
        parts += [f'<circle cx="{a}" cy="{b}" r="2.5" fill="{colour}"/>' for a, b in dots]
        parts.append(text(_LEFT + 140 * number, 16, f"● {label}", "start", colour))
    return (
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="Convergence" '
        f'style="width:100%;max-width:{_WIDTH}px;font-size:12px">{"".join(parts)}</svg>'
    )


def plot(records: Sequence[Record], tolerance: float | None, axes: Any = None) -> Any:
    if axes is None:
        give_matplotlib_a_folder()
        axes = require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]
    for name, line in _lines(records).items():
        label, colour = _SERIES[name]
        axes.plot(*zip(*line, strict=True), ".-", color=colour, label=label.replace("ᴴ", "$^H$"))
    if tolerance:
        axes.axhline(tolerance, color="grey", linestyle="--", label="tolerance")
    axes.set(xlabel="passes over A", yscale="log")
    axes.legend()
    return axes
