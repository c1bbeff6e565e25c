"""The convergence curves of a solve, as SVG or with matplotlib.

Errors fall by many decades while a residual may change only in its third digit, so they do not
share an axis.
"""

from collections.abc import Mapping, Sequence
from math import ceil, floor, isfinite, log10
from typing import Any, NamedTuple

from rebk_dask.errors import require
from rebk_dask.host.caches import give_matplotlib_a_folder

Record = Mapping[str, Any]  # the fields of a Progress
Line = list[tuple[float, float]]  # passes and values

# Colours that read on light and on dark backgrounds.
_SERIES = {
    "error_estimate": ("error estimate", "#2f7fdb"),
    "residual_norm": ("‖b − Ax‖", "#d9771a"),
    "normal_residual_norm": ("‖Aᴴ(b − Ax)‖", "#22a06e"),
    "error": ("‖x − reference‖", "#b565d8"),
}
# The series of each panel, and its height. Lengths are in pixels.
_PANELS = {("error_estimate", "error"): 130, ("residual_norm",): 66, ("normal_residual_norm",): 66}
_HEADING, _GAP, _FOOT, _RIGHT, _WIDEST = 22, 12, 26, 16, 640
_LETTER, _TICK_ROOM = 7, 16  # the width of a digit, and the least height between ticks
_MOST_DOTS = 40
_LINEAR = 20  # values within this ratio get a linear axis
_CONSTANT = 1e-7  # a smaller change, as a share of the value, is not drawn
_ORDINARY = 1e290  # beyond it, and below its inverse, a linear axis would overflow


class _Axis(NamedTuple):
    """On a logarithmic one, the ends and the ticks are exponents."""

    log: bool
    low: float
    high: float
    ticks: dict[float, str]

    def share(self, place: float) -> float:
        """From the top."""
        return (self.high - place) / (self.high - self.low)

    def share_of(self, value: float) -> float:
        return self.share(log10(value) if self.log else value)


def _round_step(least: float) -> float:
    unit = 10.0 ** floor(log10(least))
    return next(unit * times for times in (1, 2, 5, 10, 20) if unit * times >= least)


def _log_axis(values: Sequence[float], steps: int) -> _Axis:
    low, high = floor(log10(min(values)) - 0.01), ceil(log10(max(values)) + 0.01)
    step = ceil((high - low) / steps)
    exponents = range(ceil(low / step) * step, high + 1, step)
    return _Axis(True, low, high, {power: f"1e{power}" if power else "1" for power in exponents})


def _fitted_axis(values: Sequence[float], steps: int) -> _Axis:
    """Linear where the values are alike, with the digits that tell its ticks apart."""
    least, most = min(values), max(values)
    if most > _LINEAR * least or most > _ORDINARY or least < 1 / _ORDINARY:
        return _log_axis(values, steps)
    if most - least <= _CONSTANT * most:
        return _Axis(False, 0.99 * most, 1.01 * most, {most: f"{most:.6g}"})
    step = _round_step((most - least) / (steps - 1))
    ticks = [step * k for k in range(floor(least / step), ceil(most / step) + 1)]
    last, first = floor(log10(step) + 1e-9), floor(log10(ticks[-1]) + 1e-9)
    layout = f".{max(0, -last)}f" if -4 < first < 6 else f".{first - last}e"
    labels = {tick: format(tick, layout) if tick else "0" for tick in ticks}
    return _Axis(False, ticks[0], ticks[-1], labels)


def _lines(records: Sequence[Record]) -> dict[str, Line]:
    def points(name: str) -> Line:
        pairs = ((record["passes"], record.get(name)) for record in records)
        return [(passes, value) for passes, value in pairs if value and isfinite(value)]

    return {name: found for name in _SERIES if (found := points(name))}


def _text(x: object, y: float, words: str, anchor: str = "start") -> str:
    return f'<text x="{x}" y="{y:.1f}" text-anchor="{anchor}">{words}</text>'


def _rule(y: float, style: str) -> str:
    return f'<line x2="100%" y1="{y:.1f}" y2="{y:.1f}" stroke="currentColor" {style}/>'


def _panel(
    lines: Mapping[str, Line], axis: _Axis, height: int, longest: float, tolerance: float | None
) -> str:
    """Its origin is the top left corner of the grid, and its heading is above that."""
    keys = [f'<tspan fill="{_SERIES[name][1]}">●</tspan> {_SERIES[name][0]}' for name in lines]
    parts = []
    for tick, label in axis.ticks.items():
        y = height * axis.share(tick)
        parts += [_rule(y, 'opacity=".15"'), _text(-8, y + 4, label, "end")]
    if tolerance:
        y = height * axis.share_of(tolerance)
        parts.append(_rule(y, 'stroke-dasharray="5 4"'))
        parts.append(_text(4, y - 5 if y > _TICK_ROOM else y + 13, "tolerance"))
    parts.append(_text(0, -9, "\N{EM SPACE}".join(keys)))
    for name, line in lines.items():
        colour = _SERIES[name][1]
        points = [(f"{100 * k / longest:.2f}", f"{height * axis.share_of(v):.1f}") for k, v in line]
        # A polyline takes no percentages, so it is stretched in a frame of its own.
        parts.append(
            f'<svg viewBox="0 0 100 {height}" width="100%" height="{height}" overflow="visible" '
            f'preserveAspectRatio="none"><polyline class="{name}" '
            f'points="{" ".join(map(",".join, points))}" fill="none" stroke="{colour}" '
            'stroke-width="2" stroke-linejoin="round" vector-effect="non-scaling-stroke"/></svg>'
        )
        dots = points if len(points) <= _MOST_DOTS else points[-1:]
        parts += [f'<circle cx="{x}%" cy="{y}" r="2.5" fill="{colour}"/>' for x, y in dots]
    return "".join(parts)


def svg(records: Sequence[Record], tolerance: float | None) -> str:
    """The chart, or nothing until there is a curve to draw.

    Only the curves stretch with the page, so the text keeps its size in a narrow card.
    """
    lines = _lines(records)
    if not (curves := {name for name, line in lines.items() if line[0][0] < line[-1][0]}):
        return ""
    longest = max([record["passes"] for record in records] + [1.0])
    step = max(1, _round_step(longest / 6))
    ticks = {100 * k * step / longest: k * step for k in range(int(longest / step) + 1)}
    parts, top, letters = [], 0, 0
    for names, height in _PANELS.items():
        own = {name: lines[name] for name in names if name in lines}
        # A lone residual is among the card's figures anyway. A lone error has its tolerance.
        if not (own if "error_estimate" in names else curves.intersection(names)):
            continue
        values, steps = [value for line in own.values() for _, value in line], height // _TICK_ROOM
        if "error_estimate" in names:
            axis, level = _log_axis([*values, tolerance or values[0]], steps), tolerance
        else:
            axis, level = _fitted_axis(values, steps), None
        grid = "".join(
            f'<line x1="{x:.2f}%" x2="{x:.2f}%" y2="{height}" stroke="currentColor" opacity=".1"/>'
            for x in ticks
        )
        panel = _panel(own, axis, height, longest, level)
        parts.append(f'<g transform="translate(0 {top + _HEADING})">{grid}{panel}</g>')
        top, letters = top + _HEADING + height + _GAP, max(letters, *map(len, axis.ticks.values()))
    parts += [_text(f"{x:.2f}%", top + 6, f"{k:,.0f}", "middle") for x, k in ticks.items()]
    parts.append(_text("50%", top + _FOOT - 4, "passes over A", "middle"))
    left = _LETTER * letters + 10
    return (
        f'<svg role="img" aria-label="Convergence" fill="currentColor" style="display:block;'
        f"overflow:visible;margin-left:{left}px;width:calc(100% - {left + _RIGHT}px);"
        f'max-width:{_WIDEST}px;height:{top + _FOOT}px;font-size:12px">{"".join(parts)}</svg>'
    )


def plot(records: Sequence[Record], tolerance: float | None, axes: Any = None) -> Any:
    if axes is None:
        give_matplotlib_a_folder()
        axes = require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]
    axes.set(xlabel="passes over A", yscale="log")
    for name, line in _lines(records).items():
        label, colour = _SERIES[name]
        style = {"color": colour, "marker": "." if len(line) <= _MOST_DOTS else ""}
        if name == "residual_norm":
            _plot_on_the_right(axes, line, label, style)
        else:
            axes.plot(*zip(*line, strict=True), label=label.replace("ᴴ", "$^H$"), **style)
    if tolerance:
        axes.axhline(tolerance, color="grey", linestyle="--", label="tolerance")
    axes.legend()
    return axes


def _plot_on_the_right(axes: Any, line: Line, label: str, style: Mapping[str, str]) -> None:
    """A twin only lends its scale. The line stays in ``axes``, for its legend and its caller."""
    name = f"residual of {id(axes)}"  # results that are drawn together share one twin
    twins = [a for a in axes.get_shared_x_axes().get_siblings(axes) if a.get_label() == name]
    current = axes.figure.gca()
    twin = twins[0] if twins else axes.twinx()
    axes.figure.sca(current)  # or pyplot's next call would go to the twin
    twin.set_label(name)
    axes.plot(*zip(*line, strict=True), label=label, transform=twin.transData, **style)
    axes.update_datalim(line, updatey=False)
    drawn = [other for other in axes.lines if other.get_transform() is twin.transData]
    values = [value for other in drawn for value in other.get_ydata()]
    axis = _fitted_axis(values, 8)
    twin.set_yscale("log" if axis.log else "linear")
    if axis.log:
        twin.set_ylim(min(values) / 1.5, max(values) * 1.5)
    else:
        span = axis.high - axis.low
        twin.set_yticks(list(axis.ticks), list(axis.ticks.values()))
        # With room below, or the curve would level out on the tolerance and seem to have met it.
        twin.set_ylim(axis.low - 0.2 * span, axis.high + 0.04 * span)
    twin.set_ylabel(label, color=style["color"])
    twin.tick_params(axis="y", which="both", colors=style["color"])
