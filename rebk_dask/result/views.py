"""HTML views. They take their colours from the page, and escape every text that they are given."""

import time
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from math import ceil, isfinite, nan
from typing import Any

from dask.utils import format_time

from rebk_dask.result.curve import Record, svg

_MOST_GRID_LINES = 40


def _facts(facts: Mapping[str, Any]) -> str:
    cells = (
        f'<span style="opacity:.7">{escape(name)}</span><span>{escape(str(value))}</span>'
        for name, value in facts.items()
        if value is not None
    )
    layout = "display:grid;grid-template-columns:auto auto;gap:2px 14px;align-content:start"
    return f'<div style="{layout};overflow-wrap:anywhere">{"".join(cells)}</div>'


def _card(
    title: str,
    facts: Mapping[str, Any],
    picture: str = "",
    notes: Sequence[str] = (),
    link: str = "",
) -> str:
    if link.startswith(("http://", "https://", "/")):
        link = f' · <a href="{escape(link)}" target="_blank" rel="noopener">dashboard</a>'
    else:
        link = ""
    below = "".join(f"<div>{escape(note)}</div>" for note in notes)
    picture = picture and f'<div style="flex:1 1 320px">{picture}</div>'
    return (
        '<div class="rebk-card" style="border:1px solid #8886;border-radius:6px;padding:10px 14px;'
        f'margin:6px 0;max-width:980px;font:13px system-ui,sans-serif"><b>{escape(title)}</b>{link}'
        '<div style="display:flex;flex-wrap:wrap;gap:8px 28px;margin:8px 0">'
        f"{_facts(facts)}{picture}</div>{below}</div>"
    )


def _pair(pair: Sequence[int]) -> str:
    return f"{pair[0]:,} × {pair[1]:,}"


def _figure(value: float | None, layout: str) -> str | None:
    return format(value, layout) if value is not None and isfinite(value) else None


def _grid(shape: Sequence[int], block: Sequence[int]) -> str:
    """The blocks, with the sides drawn closer to equal than they are and dense lines thinned."""
    height, width = (max(40.0, 180 * (length / max(shape)) ** 0.5) for length in shape)

    def cuts(length: int, size: int, drawn: float) -> list[str]:
        step = size * ceil(length / size / _MOST_GRID_LINES)
        return [f"{at / length * drawn:.1f}" for at in range(step, length, step)]

    path = "".join(f"M0 {at}H{width}" for at in cuts(shape[0], block[0], height))
    path += "".join(f"M{at} 0V{height}" for at in cuts(shape[1], block[1], width))
    return (
        f'<svg width="{width + 2}" height="{height + 2}" viewBox="-1 -1 {width + 2} {height + 2}" '
        f'role="img" aria-label="Blocks" stroke="currentColor"><rect width="{width}" '
        f'height="{height}" fill="#2f7fdb55"/><path d="{path}" opacity=".45"/></svg>'
    )


def matrix(store: Any) -> str:
    counts = [
        ceil(length / size) for length, size in zip(store.shape, store.block_size, strict=True)
    ]
    names = store.column_names
    facts = {
        "path": store.path,
        "shape": _pair(store.shape),
        "type": f"{store.dtype}, {'sparse' if store.sparse else 'dense'}"
        + ", zstd" * store.compressed,
        "blocks": f"{_pair(counts)}, each {_pair(store.block_size)}",
        "columns": names and ", ".join(names[:8]) + ", …" * (len(names) > 8),
    }
    return _card("Prepared matrix", facts, _grid(store.shape, store.block_size))


def plan(plan: Any) -> str:
    facts = {
        "method": plan.method,
        "metric": plan.metric,
        "blocks": f"{_pair(plan.blocks)}, each up to {_pair(plan.block_size)}",
        "runs on": plan.scheduler,
        "step size": _figure(plan.stepsize, ".4g"),
        "β_max": _figure(plan.beta_max, ".4g"),
        "rank": plan.rank,
    }
    return _card("Plan", facts, notes=plan.reasons)


def result(result: Any) -> str:
    facts = {
        "status": result.status,
        "error estimate": _figure(result.error_estimate, ".1e"),
        "residual norm": _figure(result.residual_norm, ".6g"),
        "passes": _figure(result.passes, ".1f"),
        "iterations": result.iterations,
        "time": format_time(result.elapsed),
        "rank": result.plan.rank,
    }
    curve = svg([vars(record) for record in result.history], result.plan.rtol)
    notes = [
        result.status.explanation + result._dropped(),
        *result._caveats,
        *str(result.plan).splitlines(),
    ]
    return _card("Converged" if result.converged else "Stopped short", facts, curve, notes)


def path(path: Any) -> str:
    facts = {
        "rule": path.rule,
        "strength": _figure(path.strength, ".4g") if isinstance(path.strength, float) else None,
        "status": path.result.status,
        "residual norm": _figure(path.result.residual_norm, ".6g"),
        "passes": _figure(path.passes, ".1f"),
        "time": format_time(path.result.elapsed),
    }
    return _card("Regularisation path", facts, notes=[path.summary(), *path.result.plan.reasons])


def _started(state: Mapping[str, Any]) -> str | None:
    """In UTC, since the scheduler, the client and the browser may each be in another zone."""
    seconds = state.get("started")
    return seconds and time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(seconds))


def progress(state: Mapping[str, Any], records: Sequence[Record], link: str = "") -> str:
    """``state`` is a progress event, and ``records`` are all the checks so far.

    A run that has yet to start has only a title and a status.
    """
    last: Record = records[-1] if records else {}
    remaining = state.get("seconds_remaining")
    facts = {
        "status": state["status"],
        "started": _started(state),
        "phase": last.get("phase"),
        "error estimate": _figure(last.get("error_estimate"), ".1e"),
        "residual norm": _figure(last.get("residual_norm"), ".6g"),
        "passes": _figure(last.get("passes"), ".1f"),
        "GB/s": _figure(state.get("bytes_per_second", nan) / 1e9, ".3g"),
        "elapsed": format_time(last.get("elapsed", 0)),
    }
    if state["status"] == "running":
        facts["time remaining"] = "unknown" if remaining is None else format_time(remaining)
    title = ": ".join(filter(None, (state.get("name"), state.get("title"))))
    curve = svg(records, state.get("tolerance"))
    return _card(title, facts, curve, state.get("plan", "").splitlines(), link)


def run_facts(state: Mapping[str, Any]) -> dict[str, str]:
    """A row of the list of runs."""
    last: Record = state["records"][-1] if state["records"] else {}
    facts = {
        "name": state["name"],
        "source": state.get("title"),
        "started": _started(state),
        "status": state["status"],
        "passes": _figure(last.get("passes"), ".1f"),
        "error estimate": _figure(last.get("error_estimate"), ".1e"),
    }
    return {name: value or "" for name, value in facts.items()}


def runs(states: Sequence[Mapping[str, Any]]) -> str:
    def row(cells: Iterable[str], tag: str) -> str:
        style = 'style="text-align:left;padding:2px 12px"'
        return (
            "<tr>" + "".join(f"<{tag} {style}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
        )

    if not (facts := list(map(run_facts, states))):
        return "The cluster has no named runs."
    body = "".join(row(each.values(), "td") for each in facts)
    return f'<table class="rebk-runs">{row(facts[0], "th")}{body}</table>'
