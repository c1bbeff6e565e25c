"""Timing our own rows under an earlier commit too, side by side."""

import io
import os
import subprocess
import sys
import tarfile
from contextlib import contextmanager
from pathlib import Path

SLOWER = 1.1
_LONG_SECONDS, _TURNS, _MOST_TURNS = 15, 2, 4


class Comparison:
    def __init__(self, commit, folder):
        self.commit, self._tree, self.rows = commit, str(folder), []
        repository = Path(__file__).parents[1]
        package = subprocess.check_output(["git", "archive", commit, "rebk_dask"], cwd=repository)
        with tarfile.open(fileobj=io.BytesIO(package)) as archive:
            archive.extractall(folder, filter="data")

    @contextmanager
    def earlier(self):
        """Processes that start meanwhile import the earlier package."""
        before = os.environ.get("PYTHONPATH", "")
        sys.path.insert(0, self._tree)
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [self._tree, before]))
        try:
            yield
        finally:
            sys.path.remove(self._tree)
            os.environ["PYTHONPATH"] = before

    def race(self, name, run, seconds):
        """The best outcome of ``run()``, which starts a process. ``seconds`` reads its time.

        The sides take turns. Where we seem slower both get more, since the machine is noisy.
        """
        ours, theirs = [run()], []
        for turn in range(1, _MOST_TURNS + 1):
            try:
                with self.earlier():
                    theirs.append(seconds(run()))
            except Exception as error:  # it may lack a feature, or fail the row in any way
                self._note(name, seconds(ours[0]), f"fails with {type(error).__name__}", "")
                return ours[0]
            best = min(ours, key=seconds)
            ratio, enough = seconds(best) / min(theirs), turn >= _TURNS
            if turn == _MOST_TURNS or (ratio <= SLOWER and (enough or min(theirs) > _LONG_SECONDS)):
                break
            ours.append(run())
        verdict = f"{ratio:.2f}" + (", **slower**" if ratio > SLOWER else "")
        self._note(name, seconds(best), f"{min(theirs):.3g}", verdict)
        return best

    def _note(self, name, seconds, *rest):
        self.rows.append([name, f"{seconds:.3g}", *rest])
        print("compared", *self.rows[-1], sep=" | ", file=sys.stderr, flush=True)

    @property
    def heading(self):
        return ["row", "now, s", f"{self.commit}, s", f"ratio (at most {SLOWER})"]

    @property
    def slower(self):
        return any("slower" in row[-1] for row in self.rows)
