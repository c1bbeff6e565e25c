"""Where caches go: beside the package, else under the home folder, else with temporary files."""

# numba imports this late, when a service may have given up the right to read it.
import cmath  # noqa: F401
import os
import sys
import tempfile
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from rebk_dask import host


def code_folder(sources: Path) -> Path | None:
    """For what is compiled from the folder ``sources``. None if nothing can be written."""
    name = f"{sources.name}-{sha256(os.fsencode(sources)).hexdigest()[:16]}"
    return _writable(sources / "__pycache__") or _home_cache(name) or temporary_cache(name)


def temporary_cache(name: str) -> Path | None:
    """Caches hold machine code, and anyone can take a name here, so it must be ours alone."""
    with suppress(OSError):
        root = Path(tempfile.gettempdir(), f".rebk-dask-cache-{host.user_id()}")
        root.mkdir(0o700, exist_ok=True)
        return _writable(root / name) if host.is_private(root) else None
    return None


def give_matplotlib_a_folder() -> None:
    """With no home folder it warns, and lists the fonts anew in every process."""
    settled = "matplotlib" in sys.modules or {"MPLCONFIGDIR", "XDG_CONFIG_HOME"} & {*os.environ}
    if not (settled or _home()) and (folder := temporary_cache("matplotlib")):
        os.environ["MPLCONFIGDIR"] = str(folder)


def _home() -> Path | None:
    """The home folder, if there is one and it can be written."""
    folder = Path(os.path.expanduser("~"))
    return folder if folder.is_absolute() and os.access(folder, os.W_OK) else None


def _home_cache(name: str) -> Path | None:
    if os.path.isabs(given := os.environ.get("XDG_CACHE_HOME", "")):
        return _writable(Path(given, "rebk-dask", name))
    return (home := _home()) and _writable(home / ".cache" / "rebk-dask" / name)


def _writable(folder: Path) -> Path | None:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.path.isdir(folder) and os.access(folder, os.W_OK) else None
