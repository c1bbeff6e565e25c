"""Saving a solve's state, and resuming from it. See docs/cluster.md for the format.

The format is the tags and fields of the classes marked ``@saved``. A new field needs a default
that suits old files; any other change needs a new version and a migration.
"""

import os
import tempfile
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, StoreError
from rebk_dask.execution.survey import Survey
from rebk_dask.matrix.store import StoreTiles
from rebk_dask.matrix.store.layout import checksum
from rebk_dask.numeric import Array, norm, ratio
from rebk_dask.planning.planner import Planner
from rebk_dask.result import Status, archive
from rebk_dask.solving.loop import Driver, State
from rebk_dask.solving.migration import from_version_1
from rebk_dask.storage.location import Location

FORMAT, FORMAT_VERSION = "rebk-dask checkpoint", 2
_READERS: dict[int, Any] = {1: from_version_1, 2: archive.build}
_SHARE = 0.04  # of the run that saving may take
_ROUNDING = 1e-11  # by which imprints may differ
_NOISE_MARGIN = 10  # or so many times the noise of an operator


def _digest(*arrays: Array | None) -> str:
    parts = (np.ascontiguousarray(array).view(np.uint8) for array in arrays if array is not None)
    return f"{checksum(*parts):016x}"


class Checkpoint:
    def __init__(self, path: Any) -> None:
        """Checks the path, so that a bad one is refused before any work."""
        location = Location.of(path)
        if not location.local:
            raise InputError("checkpoint must be a local path, because saving renames a file.")
        self.path = location.address
        self._header = self._read_header() if os.path.exists(self.path) else None
        try:
            tempfile.TemporaryFile(dir=os.path.dirname(self.path)).close()
        except OSError as error:
            raise InputError(
                f"Cannot write the checkpoint {self.path}: {error.strerror}."
            ) from None
        self._due = 0.0

    @property
    def widened(self) -> bool | None:
        """Whether the saved run added its damping as columns. None leaves the choice open."""
        if self._header is None:
            return None
        rows, columns = self._header["problem"]["A"][:2]
        return self._header.get("widened", rows < columns or None)

    @property
    def streamed(self) -> bool | None:
        """Whether the saved run streamed its b. None leaves the choice open."""
        return None if self._header is None else self._header.get("streamed", False)

    def _read_header(self) -> dict[str, Any]:
        try:
            header = archive.read_header(self.path)
        except Exception:
            header = {}
        if header.get("format") != FORMAT:
            raise InputError(
                f"{self.path} is not a checkpoint, or is damaged. Choose another path."
            )
        if header["version"] not in _READERS:
            raise InputError(
                f"{self.path} has checkpoint format version {header['version']}, and this release "
                f"reads up to version {FORMAT_VERSION}. Upgrade rebk-dask."
            )
        return header

    def resume(self, planner: Planner, staged: bool) -> State | None:
        """The saved state, if there is one; it must be that of this very problem."""
        source = planner.system.A.matrix.source
        # How an input is staged depends on the memory, so a scratch store's tiles say nothing.
        tiles = _digest(source.checksums) if isinstance(source, StoreTiles) and not staged else None
        self._identity = _identity(planner, tiles)
        if self._header is not None:
            theirs = self._header["problem"]
            self._require(next((k for k, v in self._identity.items() if theirs.get(k) != v), None))
        survey = planner.working.survey
        plain = tiles and planner.working.problem.penalty is None
        own = _summary(survey) if survey else np.zeros(1) if plain else _imprint(planner)
        of_penalty = _penalty_imprint(planner)
        self._imprint = np.append(own, of_penalty)
        if self._header is None:
            return None
        try:
            state, imprint = archive.load(self.path, _READERS[self._header["version"]])
        except Exception as error:
            raise StoreError(f"The checkpoint {self.path} is damaged: {error!r}") from None
        allowed = max(_ROUNDING, _NOISE_MARGIN * max(planner.system.A.matrix.noise))
        same = np.zeros(len(self._imprint), bool)
        if imprint.shape == same.shape:
            same = np.isclose(imprint, self._imprint, rtol=0, atol=allowed)
        self._require(None if same[len(own) :].all() else "penalty")
        self._require(None if same.all() else "A, b or weights" if survey else "A")
        status = state.stage.status
        finished = (
            status is not None and status.converged and planner.system.rtol >= self._header["rtol"]
        )
        if status not in (None, Status.DIVERGED) and not finished:
            state.stage.reopen()
        return state

    def _require(self, differing: str | None) -> None:
        if differing is not None:
            raise InputError(
                f"The checkpoint {self.path} is of another problem: its {differing} differs. It is "
                "left as it is. Choose another path, or remove it to start afresh."
            )

    def __call__(self, driver: Driver) -> None:
        if time.monotonic() >= self._due:
            self.save(driver)

    def save(self, driver: Driver) -> None:
        started = time.monotonic()
        header = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "problem": self._identity,
            "rtol": driver.system.rtol,
            "streamed": driver.system.streamed,
            "widened": bool(driver.system.A.matrix.damp_axis),
        }
        try:
            archive.save(self.path, header, [driver.state, self._imprint])
        except OSError as error:  # a full disk should not cost the solve as well
            warnings.warn(f"The checkpoint {self.path} could not be saved: {error}", stacklevel=1)
        self._due = started + (time.monotonic() - started) / _SHARE


def _identity(planner: Planner, tiles: str | None) -> dict[str, Any]:
    """All that makes the problem and the run, but not tolerances, budgets or resources."""
    system, options, working = planner.system, planner.options, planner.working
    matrix = system.A.matrix
    source, blocks = matrix.source, (planner.blocks.rows, planner.blocks.columns)
    weights = working.problem.weights
    own_blocks = options.block_size is not None or options.partition is not None
    return {
        "A": [*working.shape, source.dtype.name, tiles],
        "weights": _digest(None if weights is None else np.sqrt(weights)),
        "penalty": _penalty_identity(planner),
        **{
            name: getattr(options, name)
            for name in ("damp", "method", "rcond", "seed", "stepsize", "relative_stepsize")
        },
        "bounds": planner.bounds_digest,
        "b": _digest(None if system.streamed else system.b, working.b_scale),
        "x0": _digest(system.x0),
        "z0": _digest(working.z0),
        "partition": _digest(
            *(part for side in blocks if own_blocks for part in (side.bounds, side.order))
        ),
        "averaging_weights": _digest(working.problem.averaging_weights),
        "stopping rule": "rtol" if system.atol is None else "atol",
    }


def _penalty_identity(planner: Planner) -> str | None:
    problem = planner.working.problem
    if planner.options.penalty is None or problem.penalty is not None:
        return problem.penalty_digest
    return _digest(np.ravel(problem.damping))


def _penalty_imprint(planner: Planner) -> Array:
    A = planner.system.A
    if A.matrix.below is None:
        return np.empty(0)
    L = replace(A, matrix=replace(A.matrix.below, scale=1.0))
    product = L.H.times("imprint", _patternless(L.shape[0]))[:, 0]
    return np.append(ratio(product, size := norm(product)), np.log(size or 1.0))


def _patternless(length: int) -> Array:
    """Fixed numbers; a generator's stream could change with NumPy's version."""
    v = np.sin(np.arange(length, dtype=float) * 12.9898)[:, None] * 437.585 % 1 - 0.5
    return v / np.linalg.norm(v)


def _summary(survey: Survey) -> Array:
    """Tells streamed problems apart, from their first pass alone."""
    cosines = np.nan_to_num(ratio(ratio(survey.rhs, survey.columns[:, None]), survey.b_norms))
    sizes = np.append(survey.columns, survey.b_norms)
    return np.concatenate([cosines.ravel(), np.log(sizes + (sizes == 0))])


def _imprint(planner: Planner) -> Array:
    """Tells matrices apart whatever their tiles, at the cost of a pass. A store has checksums."""
    system = planner.system
    if not system.frobenius:
        return np.zeros(1)
    equations = system.equations(system.wide)
    B, lengths = equations.B, equations.scale
    v = _patternless(B.shape[0]).astype(system.b.dtype)
    product = B.normal("imprint", np.zeros((B.shape[1], 1), v.dtype), v)[0][:, 0]
    return np.append(
        product / np.where(lengths > 0, lengths, 1),
        np.log(system.frobenius / planner.working.A_scale),
    )
