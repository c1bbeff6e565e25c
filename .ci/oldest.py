"""Print the lower bounds of pyproject.toml as pins, one a line, for `make test-oldest`."""

import re
import sys
import tomllib
from pathlib import Path

_FOR_DEVELOPERS = "test", "lint", "docs", "bench"

with (Path(__file__).parents[1] / "pyproject.toml").open("rb") as file:
    project = tomllib.load(file)["project"]
requirements = project["dependencies"]
for extra, more in project["optional-dependencies"].items():
    if extra not in _FOR_DEVELOPERS:
        requirements += [each for each in more if not each.startswith(project["name"])]

pins = set()
for requirement in requirements:
    if not (parts := re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\w.]+)", requirement)):
        sys.exit(f"{requirement} needs a lower bound, in the form name>=version.")
    pins.add("==".join(parts.groups()))
print(*sorted(pins), sep="\n")
