"""TOML configs: an experiment on test problems, or one solve of a user's own."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rebk_dask.errors import InputError, suggestion
from rebk_dask.formulation.options import Options, number, whole_number
from rebk_dask.result.nesting import parse_toml

FORMAT_VERSION = 1
PLOTS = "iterations", "error", "error-and-time", "time-by-rows"

_NUMBER = int, float
_NAMES = {
    str: "text",
    int: "an integer",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}
Schema = dict[str, tuple[type, ...]]


def _keys(kinds: tuple[type, ...], names: str) -> Schema:
    return dict.fromkeys(names.split(), kinds)


_TOP = {"version": (int,)} | _keys((dict,), "experiment solve") | _keys((list,), "problems methods")
_EXPERIMENT = (
    _keys((str,), "title plot data")
    | _keys((int,), "trials seed")
    | {"atol": _NUMBER, "redraw": (bool,)}
)
_PROBLEM = (
    _keys((str,), "type name")
    | _keys((int,), "m n rank")
    | {"kappa": _NUMBER}
    | _keys((list,), "methods paper_iterations")
)
_STEPS = {"method": (str,), "block_size": (int, list), "max_iter": (int,)} | _keys(
    _NUMBER, "stepsize relative_stepsize"
)
_METHOD = _STEPS | {"label": (str,)}
SOLVE_PATHS = "A b output reference weights penalty x0 z0 averaging_weights checkpoint lower upper"
_SOLVE = (
    _STEPS
    | _keys((str,), f"{SOLVE_PATHS} scheduler variable missing")
    | _keys((str,), "delimiter decimal thousands encoding")
    | _keys(_NUMBER, "rtol atol damp noise rcond max_passes time_limit")
    | _keys((*_NUMBER, str, list), "lower upper")
    | {"penalty": (str, list)}
    | _keys((int,), "seed workers skip_rows")
    | _keys((list,), "partition columns")
    | _keys((bool,), "intercept header progress")
    | {"memory_limit": (int, str), "storage_options": (dict,), "target": (str, int, list)}
)


@dataclass(frozen=True)
class MethodSpec:
    label: str
    keywords: dict[str, Any]


@dataclass(frozen=True)
class ProblemSpec:
    type: str  # "I", "II" or "file"
    m: int
    n: int
    rank: int | None
    kappa: float | None  # for a file, the σ₁/σᵣ that it must have
    name: str | None
    methods: tuple[MethodSpec, ...]
    paper_iterations: tuple[float, ...] | None

    @property
    def label(self) -> str:
        details = f", rank {self.rank}, κ {self.kappa:g}" if self.type == "I" else ""
        return self.name or f"Type {self.type} {self.m}×{self.n}{details}"


@dataclass(frozen=True)
class Experiment:
    name: str
    problems: tuple[ProblemSpec, ...]
    title: str = ""
    plot: str = "iterations"
    data: Path | None = None
    trials: int = 10
    seed: int = 0
    atol: float = 1e-5
    redraw: bool = True  # a new problem for each trial

    @property
    def files(self) -> list[str]:
        """The names of the matrices that it reads from ``data``."""
        return [str(problem.name) for problem in self.problems if problem.type == "file"]


def _checked(table: Any, schema: Schema, where: str, required: str = "") -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table.")
    for key, value in table.items():
        if key not in schema:
            raise InputError(f"Unknown key {key!r} in {where}. {suggestion(key, schema)}")
        if type(value) not in schema[key]:
            wanted = (
                "a number"
                if schema[key] == _NUMBER
                else " or ".join(map(_NAMES.__getitem__, schema[key]))
            )
            raise InputError(
                f"{key} in {where} must be {wanted}, not {_NAMES.get(type(value), 'a date')}."
            )
    for key in required.split():
        if key not in table:
            raise InputError(f"{where} needs the key {key!r}.")
    return dict(table)


def _methods(tables: list[Any], where: str) -> tuple[MethodSpec, ...]:
    methods = []
    for position, table in enumerate(tables, 1):
        keywords = _checked(table, _METHOD, f"method {position}{where}", "method")
        label = keywords.pop("label", keywords["method"].upper())
        Options(**keywords)
        methods.append(MethodSpec(label, keywords))
    return tuple(methods)


def _problem(table: Any, where: str, shared: tuple[MethodSpec, ...]) -> ProblemSpec:
    table = _checked(table, _PROBLEM, where, "type m n")
    needs = {"I": "rank kappa", "II": "", "file": "name"}
    if table["type"] not in needs:
        raise InputError(
            f"Unknown type {table['type']!r} in {where}. {suggestion(table['type'], needs)}"
        )
    _checked(table, _PROBLEM, where, needs[table["type"]])
    if table["type"] == "file" and not re.fullmatch(r"[\w.-]+", table["name"]):
        raise InputError(
            f"name in {where} must be a file's name, without a folder or an extension."
        )
    methods = _methods(table.get("methods", []), f" of {where}") or shared
    counts = table.get("paper_iterations")
    if not methods or (counts is not None and len(counts) != len(methods)):
        raise InputError(f"{where} needs methods, and any paper_iterations must give one for each.")
    counts = counts and tuple(number("paper_iterations", count) for count in counts)
    m, n = (whole_number(f"{key} in {where}", table[key]) for key in "mn")
    return ProblemSpec(
        table["type"],
        m,
        n,
        table.get("rank"),
        table.get("kappa"),
        table.get("name"),
        methods,
        counts,
    )


def _experiment(path: Path, top: dict[str, Any]) -> Experiment:
    _checked(top, _TOP, "the config", "problems")
    settings = _checked(top.get("experiment", {}), _EXPERIMENT, "[experiment]")
    if settings.get("plot", PLOTS[0]) not in PLOTS:
        raise InputError(
            f"Unknown plot {settings['plot']!r}. {suggestion(settings['plot'], PLOTS)}"
        )
    if "data" in settings:
        settings["data"] = path.parent / Path(settings["data"]).expanduser()
    shared = _methods(top.get("methods", []), "")
    problems = tuple(
        _problem(table, f"problem {k}", shared) for k, table in enumerate(top["problems"], 1)
    )
    experiment = Experiment(path.stem, problems, **settings)
    whole_number("the number of problems", len(problems))
    whole_number("trials", experiment.trials)
    whole_number("seed", experiment.seed, least=0)
    number("atol", experiment.atol)
    return experiment


def _solve(path: Path, top: dict[str, Any]) -> dict[str, Any]:
    if top.keys() - {"version", "solve"}:
        raise InputError("A config describes either one [solve] or an experiment, not both.")
    keywords = _checked(top["solve"], _SOLVE, "[solve]", "A output")
    for key in keywords.keys() & SOLVE_PATHS.split():
        if isinstance(keywords[key], str) and "://" not in keywords[key]:
            keywords[key] = str(path.parent / Path(keywords[key]).expanduser())
    return keywords


def load(path: Path) -> Experiment | dict[str, Any]:
    """An experiment, or the keywords of a solve. Paths in it count from the config's folder."""
    try:
        raw = path.read_bytes()
        top = parse_toml(
            raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        )
        version = top.get("version", FORMAT_VERSION)
        if isinstance(version, int) and version != FORMAT_VERSION:
            raise InputError(
                f"It has version {version!r}, and this release reads version {FORMAT_VERSION}."
            )
        _checked(top, _TOP, "the config")
        return _solve(path, top) if "solve" in top else _experiment(path, top)
    except UnicodeError:
        raise InputError(f"{path} is not text in UTF-8. Save it as UTF-8.") from None
    except (tomllib.TOMLDecodeError, InputError) as error:
        raise InputError(f"{path}: {error}") from None
