"""Lets a page of the site include a file from the top of the repository."""

import re
from pathlib import Path
from typing import Any

_ROOT = Path(__file__).resolve().parents[1]


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"<!-- include (\S+) -->", lambda found: _as_seen_from_docs(found[1]), markdown)


def _as_seen_from_docs(name: str) -> str:
    text = (_ROOT / name).read_text("utf-8").replace("](docs/", "](")
    return text.replace("](README.md", "](index.md").replace("](CHANGELOG.md", "](changelog.md")
