"""Where caches go: beside the package, else under the home folder, else with temporary files.

They hold machine code, so a folder that another user could write to is never used.
"""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from rebk_dask import host

_PACKAGE = Path(__file__).resolve().parents[1]


def code_folder(sources: Path, chosen: str = "") -> Path | None:
    """For what is compiled from the folder ``sources``. One ``chosen`` by the user is first."""
    name = f"{sources.name}-{sha256(os.fsencode(sources)).hexdigest()[:16]}"
    asked = chosen and _usable(Path(chosen, f"rebk-dask-{name}"))
    return asked or _usable(sources / "__pycache__") or _user_folder(name)


def give_matplotlib_a_folder() -> None:
    """With no home folder it warns, and lists the fonts anew in every process."""
    settled = "matplotlib" in sys.modules or {"MPLCONFIGDIR", "XDG_CONFIG_HOME"} & {*os.environ}
    if not (settled or _home()) and (folder := _user_folder("matplotlib")):
        os.environ["MPLCONFIGDIR"] = str(folder)


def _user_folder(name: str) -> Path | None:
    """None where nothing can be written."""
    return next(filter(None, (_usable(root / name) for root in _user_roots())), None)


def _home() -> Path | None:
    """The home folder, if there is one and it can be written."""
    folder = Path(os.path.expanduser("~"))
    return folder if folder.is_absolute() and os.access(folder, os.W_OK) else None


def is_trusted(path: Path) -> bool:
    """Whether no other user can change it, or put another in its place."""
    # Whoever can replace the package's own folders can change its source as well.
    above = () if path.is_relative_to(_PACKAGE) else path.parents
    return host.is_private(path) and all(host.is_private(up, sticky=True) for up in above)


def _user_roots() -> Iterator[Path]:
    if os.path.isabs(given := os.environ.get("XDG_CACHE_HOME", "")):
        yield Path(given, "rebk-dask")
    if folder := _home():
        yield folder / ".cache" / "rebk-dask"
    with suppress(OSError):
        yield Path(tempfile.gettempdir(), f".rebk-dask-cache-{host.user_id()}")


def _usable(folder: Path) -> Path | None:
    with suppress(OSError):
        folder = Path(os.path.realpath(folder))
        for part in (*reversed(folder.parents), folder):
            if not part.exists():
                part.mkdir(0o700, exist_ok=True)
        if is_trusted(folder) and os.access(folder, os.W_OK):
            return folder
    return None
