"""Run benchmarks, and print their tables in Markdown. Nothing else should be running."""

import argparse
import platform
import sys
import tempfile

import psutil

from benchmarks import (
    close,
    cluster,
    first_solve,
    gaps,
    hard,
    ingest,
    inverse,
    long,
    others,
    paper_method,
    regression,
    regularize,
    remote,
    small_blocks,
    speed,
    sweep,
    unstored,
)
from benchmarks.compare import Comparison
from benchmarks.harness import Settings, print_table

SECTIONS = {
    "speed": speed.main,
    "large": speed.large,
    "close": close.main,
    "first-solve": first_solve.main,
    "hard": hard.main,
    "sweep": sweep.main,
    "panel-store": hard.panel_store,
    "gaps": gaps.main,
    "others": others.main,
    "scaling": others.scaling,
    "cluster": cluster.main,
    "paper-method": paper_method.main,
    "ingest": ingest.main,
    "remote": remote.main,
    "small-blocks": small_blocks.main,
    "unstored": unstored.main,
    **unstored.SECTIONS,
    **cluster.SECTIONS,
    **long.SECTIONS,
    **inverse.SECTIONS,
    **regression.SECTIONS,
    **regularize.SECTIONS,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("make bench ARGS=", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of: {', '.join(SECTIONS)} (default: speed)")
    parser.add_argument("--large", action="store_true", help="add the 34 GB rows")
    parser.add_argument("--folder", help="where to put the stores (default: the temporary folder)")
    parser.add_argument("--against", metavar="COMMIT", help="time our rows under this commit too")
    parser.add_argument("--no-peers", action="store_true", help="leave out the slow peers")
    arguments = parser.parse_args()
    names = (arguments.sections or ["speed"]) + ["large"] * arguments.large
    if unknown := set(names) - SECTIONS.keys():
        parser.error(f"unknown sections: {', '.join(unknown)}")
    memory = psutil.virtual_memory().total / 1e9
    print(f"{psutil.cpu_count()} cores, {memory:.0f} GB, {platform.system()} {platform.machine()}")
    Settings.peers = not arguments.no_peers
    with tempfile.TemporaryDirectory(prefix="rebk-earlier-") as earlier:
        Settings.comparison = comparison = arguments.against and Comparison(
            arguments.against, earlier
        )
        for name in names:
            with tempfile.TemporaryDirectory(prefix="rebk-bench-", dir=arguments.folder) as folder:
                SECTIONS[name](folder)
    if comparison:
        print_table(comparison.heading, comparison.rows)
        sys.exit(comparison.slower)
