"""Users' text, made safe for places that would otherwise interpret it."""

import re


def as_cell(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky else text


def as_markdown(text: str) -> str:
    return re.sub(r"([\\`*_|<>\[\]&#!])", r"\\\1", " ".join(text.split()))


def as_plot_label(text: str) -> str:
    """Text that matplotlib will not take for mathematics."""
    return text.replace("$", r"\$")


def as_one_line(text: str) -> str:
    """Without line breaks or terminal control codes."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
