"""`regress`."""

import warnings
from contextlib import ExitStack
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, size_text, suggestion
from rebk_dask.formulation.options import Options
from rebk_dask.numeric import Array
from rebk_dask.planning.memory import current_client, machine_memory
from rebk_dask.regression import display, reading
from rebk_dask.regression.design import Design
from rebk_dask.regression.estimation import Estimation
from rebk_dask.regression.fit import Fit
from rebk_dask.regression.inference import Inference, infer
from rebk_dask.regression.prediction import Predictor
from rebk_dask.regression.roles import Roles
from rebk_dask.regression.rows import Rows, read_rows
from rebk_dask.solving.signals import Interrupts
from rebk_dask.storage.scratch import remove_abandoned_scratch

_RUNNING = (
    *("rtol", "max_iter", "max_passes", "time_limit", "seed", "memory_limit", "client"),
    *("storage_options", "checkpoint", "callback", "progress"),
)
_SQUARES = 8  # of the design's width, that the triangle and the covariance take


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
    **keywords: Any,
) -> Fit:
    """Fit a linear model to a table of any length.

    Parameters
    ----------
    data
        Any table that `solve` reads: a data frame, or CSV, Parquet or Excel files.
    target
        The column to explain. Columns are given by name, or by position counted from 1.
    columns
        The regressors; by default all that have no other role. Text, boolean and categorical ones
        become indicators, and the first level in sorted order is the reference.
    categories
        Further columns to make indicators of.
    absorb
        Fixed effects, which are fitted but get no row in the table.
    weights
        The column of the weights.
    intercept
        Absorbed effects include it.
    errors
        ``"classical"``, ``"robust"`` (HC1) or None.
    cluster
        The column by which errors are clustered (CR1).
    missing
        ``"drop"`` leaves out each row with a gap in a column that is used; ``"raise"`` refuses it.
    **keywords
        Those of `solve` for reading and running, such as ``delimiter``, ``memory_limit``,
        ``client``, ``rtol`` and ``progress``.

    Returns
    -------
    Fit
        The coefficients and their errors. Print its ``summary()``.

    Warns
    -----
    UserWarning
        When a column is not identified.
    ConvergenceWarning
        When a solve stops short.
    """
    known = *reading.KEYWORDS, *_RUNNING
    for name in keywords.keys() - known:
        raise InputError(f"regress does not take {name!r}. {suggestion(name, known)}")
    if errors not in ("classical", "robust", None):
        raise InputError(f"errors must be 'classical', 'robust' or None, not {errors!r}.")
    if errors is None and cluster is not None:
        raise InputError("cluster asks for errors, so it does not go with errors=None.")
    if any(hasattr(value, "shape") and np.ndim(value) for value in (target, weights, cluster)):
        raise InputError("target, weights and cluster name columns. Put their values in the table.")
    options = Options.of(**keywords, missing=missing, intercept=intercept)
    limit = options.memory_limit or machine_memory() // 2
    how = reading.Reading(
        limit, {name: keywords.pop(name) for name in keywords.keys() & reading.KEYWORDS}
    )
    keywords["client"] = current_client(options.client, data)
    named = {"columns": columns, "categories": categories, "absorb": absorb, "cluster": cluster}
    remove_abandoned_scratch()
    with ExitStack() as cleanup:
        with Interrupts():
            table, context = how.open(data, cleanup, keywords["client"], options.storage_options)
            roles = Roles.of(table, target=target, weights=weights, **named)
            rows = read_rows(table, roles, context, missing == "drop", options.progress)
        _require_room(rows, limit)
        design, names = Design.of(rows, intercept)
        if not (names or design.absorbed):
            raise InputError(f"No column of {table.source} is left to fit.")
        estimation = Estimation(rows, design, limit, keywords)
        kept, R, x = estimation.run()
        inference = infer(estimation, kept, R, x, errors)
    fit = _fit(estimation, inference, names, kept, x, how, errors)
    if fit.not_identified:
        warnings.warn(display.collinear(fit.not_identified), stacklevel=2)
    return fit


def _require_room(rows: Rows, limit: int) -> None:
    counts = {rows.roles.names[k]: len(rows.levels[k]) for k in rows.categorical}
    width = len(rows.roles.columns) + sum(counts.values())
    if (needed := _SQUARES * 8 * width**2) > limit:
        most = max(counts, key=counts.__getitem__, default=None)
        remedy = f", or absorb {most!r}, which has {counts[most]} levels" if most else ""
        raise InputError(
            f"memory_limit is {size_text(limit)}, but the covariance of {width} coefficients needs "
            f"at least {size_text(1.01 * needed)}. Raise memory_limit{remedy}."
        )


def _covariance(inference: Inference, design: Design, kept: Array) -> Array | None:
    if inference.root is None:
        return None
    root = inference.root.copy()
    if design.has_intercept and len(kept):
        root[0] -= design.shifts[kept] @ root
    covariance = np.full((design.width - 1,) * 2, np.nan)
    covariance[np.ix_(kept, kept)] = (
        root if inference.meat is None else root @ inference.meat
    ) @ root.T
    return covariance


def _fit(
    estimation: Estimation,
    inference: Inference,
    names: list[str],
    kept: Array,
    x: Array,
    how: reading.Reading,
    errors: str | None,
) -> Fit:
    rows, design = estimation.rows, estimation.design
    roles, shifts, shifted = rows.roles, design.shifts, np.zeros(len(names))
    shifted[kept] = x
    offset = shifts[-1] - shifts[:-1] @ shifted  # what shifting took out of the constant
    coefficients = np.full(len(names), np.nan)
    coefficients[kept] = x
    coefficients[: design.has_intercept] += offset

    effects = estimation.effects @ np.append(-shifted, 1)
    absorbed = [
        (roles.names[k], rows.levels[k], effects[start:][: len(rows.levels[k])])
        for k, start in design.absorbed.items()
    ]
    slopes, lookups, references = {}, list(absorbed), []
    for term in design.terms[:-1]:
        if term.column is not None and term.places is None:
            slopes[roles.names[term.column]] = shifted[term.first], shifts[term.first]
        elif term.column is not None and term.places is not None:
            added = np.append(shifted[term.first :], 0.0)[term.places]
            lookups.append((roles.names[term.column], rows.levels[term.column], added))
            labels = np.array(rows.levels[term.column].labels(), object)[term.places < 0]
            references += [f"{roles.names[term.column]}[{label}]" for label in labels]
    predictor = Predictor(shifts[-1] + shifted[: design.has_intercept].sum(), slopes, lookups, how)
    absorbed = [
        (name, levels, values + offset * (not k))
        for k, (name, levels, values) in enumerate(absorbed)
    ]

    constant = design.has_intercept or design.absorbed or design.sparse
    total = estimation.spread if constant else estimation.size
    r_squared = 1 - inference.squares / total if total > 0 else np.nan
    kind = {"classical": "classical", "robust": "robust (HC1)", None: "none"}[errors]
    if roles.cluster is not None:
        kind = f"clustered by {roles.names[roles.cluster]} (CR1, {inference.clusters:,} clusters)"
    facts = {
        "Target": roles.names[roles.target],
        "Names": "" if roles.named else "positions, since the table has no header",
        "Rows": f"{rows.used:,} used, {rows.dropped:,} dropped for gaps",
        "Weights": "" if roles.weights is None else roles.names[roles.weights],
        "Absorbed": ", ".join(f"{name} ({len(levels):,} levels)" for name, levels, _ in absorbed),
        "Reference": ", ".join(references),
        "Errors": f"{kind}, {inference.freedom:,} degrees of freedom" if errors else kind,
        "R-squared": f"{r_squared:.4f}",
    }
    return Fit(
        names,
        coefficients,
        _covariance(inference, design, kept),
        rows.used,
        rows.dropped,
        float(r_squared),
        all(result.converged for result in estimation.results),
        inference.freedom,
        {name: value for name, value in facts.items() if value},
        absorbed,
        predictor,
    )
