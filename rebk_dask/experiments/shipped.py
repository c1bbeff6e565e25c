"""The configs of the paper's experiments, which come with the package."""

from pathlib import Path

from rebk_dask.errors import InputError, suggestion

_IN_A_WHEEL = Path(__file__).with_name("configs")
_IN_A_CLONE = Path(__file__).parents[2] / "configs"


def shipped_configs() -> dict[str, Path]:
    folder = _IN_A_WHEEL if _IN_A_WHEEL.is_dir() else _IN_A_CLONE
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_config(given: Path) -> Path:
    """The user's own file if there is one, or else the shipped config of that name."""
    if given.exists() and not given.is_dir():  # a folder may hold an earlier run's results
        return given
    shipped, name = shipped_configs(), str(given)
    if name not in shipped:
        raise InputError(
            f"{given} is neither a config file nor the name of one of the paper's experiments. "
            + suggestion(given.stem, shipped)
        )
    return shipped[name]
