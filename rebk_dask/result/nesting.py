"""JSON and TOML, refused before they are parsed if they nest too deeply.

Their parsers recurse, so how deep they get, and how they fail, depends on the interpreter.
"""

import json
import re
import tomllib
from itertools import accumulate
from typing import Any

from rebk_dask.errors import InputError

MOST_NESTING = 100
TOO_DEEP = f"nested more than {MOST_NESTING} levels deep"

# A closing quote is optional, so that text which lacks one is still scanned only once.
_STRING = r'"(?:[^"\\]++|\\.)*+"?'
_TOML_STRING_OR_COMMENT = (
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}' + r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    rf"|{_STRING}|'[^']*+'?|#[^\n]*+"
)


def parse_json(text: str | bytes, **keywords: Any) -> Any:
    """As ``json.loads``. Every fault is a ValueError."""
    if isinstance(text, bytes):
        text = text.decode(json.detect_encoding(text), "surrogatepass")
    _check_brackets(re.sub(_STRING, "", text, flags=re.S))
    return json.loads(text, **keywords)


def parse_toml(text: str) -> dict[str, Any]:
    bare = re.sub(_TOML_STRING_OR_COMMENT, "", text, flags=re.S)
    _check_brackets(bare)
    # Each dot of a key is a level too, and the parser's work grows with their square.
    if any(word.count(".") >= MOST_NESTING for word in re.split(r"[=,\n]", bare)):
        raise InputError(f"It is {TOO_DEEP}.")
    return tomllib.loads(text)


def _check_brackets(bare: str) -> None:
    steps = (1 if mark in "[{" else -1 for mark in re.sub(r"[^][{}]+", "", bare))
    if any(depth > MOST_NESTING for depth in accumulate(steps)):
        raise InputError(f"It is {TOO_DEEP}.")
