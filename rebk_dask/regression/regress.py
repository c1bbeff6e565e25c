"""`regress`."""

import os
import warnings
from collections.abc import Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, Stopped, suggestion
from rebk_dask.execution.blas import blas_threads
from rebk_dask.formulation.options import Options
from rebk_dask.planning.memory import machine_memory
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.tables.cell_tables import CellTable
from rebk_dask.regression import display, reading
from rebk_dask.regression.assembly import Assembly
from rebk_dask.regression.coding import Coder
from rebk_dask.regression.connections import Connections
from rebk_dask.regression.contrasts import layout_of
from rebk_dask.regression.estimation import estimate
from rebk_dask.regression.fit import Fit
from rebk_dask.regression.inference import infer
from rebk_dask.regression.model import Model
from rebk_dask.regression.reading import Reading, Source
from rebk_dask.regression.request import Request
from rebk_dask.regression.sample import Sample, by_outcome, sample_of, whole_census
from rebk_dask.regression.singletons import without_singletons
from rebk_dask.regression.solves import Solves
from rebk_dask.solving.signals import Interrupts
from rebk_dask.storage.scratch import remove_abandoned_scratch

_RUNNING = (
    *("rtol", "max_iter", "max_passes", "time_limit", "seed", "memory_limit", "client"),
    *("storage_options", "checkpoint", "callback", "progress"),
)
_ATTEMPTS = 3
_SCORES_SHARE = 0.4  # of the limit
_WIDE = 500  # columns, below which BLAS's threads only get in each other's way


def regress(
    data: Any,
    target: Any,
    *,
    columns: Any = None,
    categories: Any = None,
    absorb: Any = None,
    weights: Any = None,
    intercept: bool = True,
    errors: str | None = "classical",
    cluster: Any = None,
    missing: str = "drop",
    where: str | None = None,
    weight_type: str = "analytic",
    singletons: str = "keep",
    reference_levels: Mapping[str, Any] | None = None,
    na_values: Any = None,
    **keywords: Any,
) -> Any:
    """Fit a linear model to a table of any length.

    Parameters
    ----------
    data
        Any table that `solve` reads, or a list of files. Or else any matrix that it takes.
    target
        The column to explain, several of them, or a formula such as
        ``"log(wage) ~ age * C(sector) | person + firm^year | tenure ~ lagged"``. Columns are given
        by name, or by position counted from 1. Beside a matrix it is a vector, and ``weights``,
        ``absorb`` and ``cluster`` hold a value for each row too.
    columns
        Without a formula, the regressors; by default all that have no other role. Text, boolean
        and categorical ones become indicators.
    categories
        Further columns to make indicators of.
    absorb
        Fixed effects, which are fitted but get no row in the table. ``"a^b"`` is their pairs.
    weights
        The column of the weights.
    intercept
        Absorbed effects include it.
    errors
        ``"classical"``, ``"robust"`` (HC1) or None.
    cluster
        The column, or the columns, by which errors are clustered (CR1).
    missing
        ``"drop"`` leaves out each row with a gap in a column that is used; ``"raise"`` refuses it.
    where
        Selects rows, such as ``"age >= 25 and country == 'FR'"``.
    weight_type
        ``"analytic"``, or ``"frequency"`` if a weight counts identical rows.
    singletons
        Whether to ``"keep"`` or ``"drop"`` the rows that are alone in a level of an effect.
    reference_levels
        The reference of some categories, by name. Otherwise it is the first level in sorted order,
        or in a formula the first that a categorical column declares.
    na_values
        The words that mean a gap in a text file.
    **keywords
        Those of `solve` for reading and running, such as ``delimiter``, ``memory_limit``,
        ``client``, ``rtol`` and ``progress``.

    Returns
    -------
    Fit
        The coefficients and their errors. Print its ``summary()``. For several outcomes, a dict
        with a `Fit` for each.

    Warns
    -----
    UserWarning
        When a column is not identified, or two levels look alike.
    ConvergenceWarning
        When a solve stops short.
    """
    known = *reading.KEYWORDS, *_RUNNING
    for name in keywords.keys() - known:
        raise InputError(f"regress does not take {name!r}. {suggestion(name, known)}")
    options = Options.of(**keywords, missing=missing, intercept=intercept)
    roles = target, columns, categories, absorb, weights, cluster, where, reference_levels
    request = Request(*roles, intercept, errors, missing, weight_type, singletons)
    settings = {name: keywords[name] for name in keywords.keys() & reading.KEYWORDS}
    if na_values is not None:
        words = [na_values] if isinstance(na_values, str) or np.isscalar(na_values) else na_values
        settings["na_values"] = tuple(str(word).strip() for word in words)
    how = Reading(options.memory_limit or machine_memory() // 2, settings)
    remove_abandoned_scratch()
    for attempt in range(1, _ATTEMPTS + 1):
        # What a lost worker held is computed again, unless it had come from this process.
        with suppress(*[CancelledError] * (attempt < _ATTEMPTS)):
            fits = _attempt(data, request, how, options)
            break
    for lost in dict.fromkeys(tuple(fit.not_identified) for fit in fits.values()):
        if lost:
            warnings.warn(display.collinear(lost), stacklevel=2)
    return fits if len(fits) > 1 else next(iter(fits.values()))


def _attempt(data: Any, request: Request, how: Reading, options: Options) -> dict[str, Fit]:
    with Interrupts() as interrupts, ExitStack() as cleanup:
        stop, matrix = interrupts.stop, None
        context = Context.of(how.limit, cleanup, options.storage_options)
        if (
            request.holds_values
            or isinstance(request.target, os.PathLike)
            or not reading.is_table(data, request.target, context)
        ):
            data, request = request.for_a_matrix(data, options, cleanup, stop)
            matrix, how = data.regressors, replace(how, settings={})
        source = Source(data, how, cleanup, stop, options.client, options.storage_options)
        model = request.model(source.table)
        whole = _read(source, model, options.progress)
        running = replace(options, client=source.client, selection=type(options.selection)())
        solves, fits = Solves(running, how.limit, source.shelf, interrupts), dict[str, Fit]()
        try:
            for sample in by_outcome(whole, model):
                if request.singletons == "drop":
                    sample = without_singletons(sample, model)
                fits |= _fit(model, sample, solves, source, how, matrix)
        except Stopped:
            raise KeyboardInterrupt from None
    return {name: fits[name] for name in map(model.name, model.variables.outcomes)}


def _read(source: Source, model: Model, progress: bool | None) -> Sample:
    variables, table = model.variables, source.table
    while True:
        text = {model.positions[slot] for slot in variables.as_text}
        rows, reports = source.read(model.positions, text, partial(Coder, variables), progress)
        census = whole_census(reports)
        if not (in_doubt := census.numeric & census.categorical):
            break
        variables.numbers += sorted(in_doubt)  # the files disagree, and some of them hold numbers
    return sample_of(rows, census, model, table.source, typed=not isinstance(table, CellTable))


def _fit(
    model: Model,
    sample: Sample,
    solves: Solves,
    source: Source,
    how: Reading,
    matrix: list[str] | None,
) -> dict[str, Fit]:
    layout = layout_of(model, sample, matrix or [], how.limit)
    connections = Connections(sample, model)
    room = _SCORES_SHARE * source.limits.each / source.limits.threads
    with blas_threads(1 if layout.design.width < _WIDE else None):
        found = estimate(sample, model.effects, layout, solves, probe=not connections.exact)
        inference = infer(sample, model, found, connections, room)
        assembly = Assembly(model, sample, found, inference, connections, how, matrix)
        fits = (assembly.fit(k, solves.converged) for k in range(len(sample.outcomes)))
        return dict(zip(map(model.name, sample.outcomes), fits, strict=True))
