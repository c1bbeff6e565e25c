"""A fit's table as text and as HTML. Names are the user's, so they are escaped in both."""

from collections.abc import Mapping, Sequence
from html import escape

import numpy as np

from rebk_dask.numeric import Array

_LAYOUTS = {
    "coefficient": ("coefficient", ".6g"),
    "standard_error": ("std. error", ".6g"),
    "t": ("t", ".2f"),
    "p_value": ("P>|t|", ".3f"),
    "lower_95": ("[0.025", ".5g"),
    "upper_95": ("0.975]", ".5g"),
}
_MOST_NAMED = 10


def listing(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:_MOST_NAMED])) + ", ..." * (len(names) > _MOST_NAMED)


def collinear(names: Sequence[str]) -> str:
    shown = listing(names)
    return f"Not identified, being collinear with earlier columns or the absorbed effects: {shown}."


def _cells(names: Sequence[str], columns: Mapping[str, Array]) -> list[list[str]]:
    rows = [["", *(_LAYOUTS[key][0] for key in columns)]]
    for k, name in enumerate(names):
        cells = [format(values[k], _LAYOUTS[key][1]) for key, values in columns.items()]
        cells = [
            "<0.001" if key == "p_value" and cell == "0.000" else cell
            for key, cell in zip(columns, cells, strict=True)
        ]
        if np.isnan(columns["coefficient"][k]):
            cells = ["not identified", *[""] * (len(cells) - 1)]
        rows.append([name, *cells])
    return rows


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def text(
    facts: Mapping[str, str],
    names: Sequence[str],
    columns: Mapping[str, Array],
    notes: Sequence[str],
) -> str:
    rows = _cells(list(map(_printable, names)), columns)
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    table = [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    ]
    rule, indent = "-" * (first + sum(widths) + 2 * len(widths)), max(map(len, facts)) + 2
    heading = [f"{name + ':':<{indent}}{_printable(value)}" for name, value in facts.items()]
    return "\n".join([*heading, rule, table[0], rule, *table[1:], rule, *notes])


def html(
    facts: Mapping[str, str],
    names: Sequence[str],
    columns: Mapping[str, Array],
    notes: Sequence[str],
) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        sides = ["left", *["right"] * (len(cells) - 1)]
        return "".join(
            f'<{tag} style="text-align:{side};padding:2px 10px">{escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )

    heading, *rows = _cells(names, columns)
    above = "".join(
        f'<div><span style="opacity:.7">{escape(name)}:</span> {escape(value)}</div>'
        for name, value in facts.items()
    )
    body = "".join(f"<tr>{row(cells, 'td')}</tr>" for cells in rows)
    below = "".join(f"<div><b>{escape(note)}</b></div>" for note in notes)
    # The classes keep a notebook from taking dollar signs for mathematics.
    return (
        '<div class="rebk-card tex2jax_ignore mathjax_ignore" style="border:1px solid #8886;'
        f'border-radius:6px;padding:10px 14px;width:fit-content;font:13px system-ui,sans-serif">'
        f'{above}<table style="border-collapse:collapse;margin:8px 0;font:inherit'
        ';font-variant-numeric:tabular-nums">'
        f'<thead><tr style="border-bottom:1px solid #8886">{row(heading, "th")}</tr></thead>'
        f"<tbody>{body}</tbody></table>{below}</div>"
    )
