"""What a summary says above and below its table."""

import numpy as np

from rebk_dask.regression import display
from rebk_dask.regression.contrasts import Layout
from rebk_dask.regression.covariance import Covariance
from rebk_dask.regression.inference import Inference
from rebk_dask.regression.model import Model
from rebk_dask.regression.sample import Sample

_KINDS = {"classical": "classical", "robust": "robust (HC1)", None: "none"}
_SHARES = {"adjusted": "adjusted_r_squared", "within": "within_r_squared"}


def facts(
    model: Model,
    sample: Sample,
    layout: Layout,
    inference: Inference,
    outcome: int,
    figures: dict[str, float],
) -> dict[str, str]:
    variables, effects = model.variables, sample.counts(model.effects)
    rows = [f"{sample.used:,} used"]
    rows += [f"{count:,} dropped {cause}" for cause, count in sample.dropped.items()]
    rows += [f"{sample.census.filtered:,} not selected"] * bool(sample.census.filtered)
    weights = [] if variables.weights is None else [model.name(variables.weights)]
    weights += [f"as frequencies that add up to {inference.observations:,}"] * variables.frequencies
    errors = [_KINDS[model.errors]]
    if clusters := sample.counts(model.clusters):
        counts = " and ".join(f"{count:,}" for count in clusters.values())
        errors = [
            f"clustered by {' and '.join(map(model.name, clusters))} (CR1, {counts} clusters)"
        ]
    if inference.covariances is not None:
        errors.append(f"{inference.covariances[outcome].freedom:,} degrees of freedom")
    shares = [
        f"{it} {figures[key]:.4f}" for it, key in _SHARES.items() if np.isfinite(figures[key])
    ]
    listed = {
        "Target": [model.name(sample.outcomes[outcome])],
        "Names": ["positions, since the table has no header"] * (not model.named),
        "Rows": rows,
        "Weights": weights,
        "Absorbed": [f"{model.name(it)} ({count:,} levels)" for it, count in effects.items()],
        "Reference": layout.references,
        "Instruments": [layout.names[j] for j in layout.instruments],
        "First stage": [f"F = {f:.4g} for {name}" for name, f in inference.first_stage.items()],
        "Errors": errors,
        "R-squared": [f"{figures['r_squared']:.4f}", *shares],
    }
    return {heading: ", ".join(items) for heading, items in listed.items() if items}


def remarks(covariance: Covariance, unknown: list[str], exact: bool) -> tuple[str, ...]:
    """``unknown`` are those that have no error. ``exact`` says so of the degrees of freedom."""
    found = []
    if not np.isfinite(covariance.meat).all():
        found.append("There are no more rows than parameters, so there are no errors.")
    elif unknown:
        found.append(
            "The scores cancel, or give a negative variance, so the data determine no error "
            f"for {display.listing(unknown)}."
        )
    elif covariance.meat.size and not covariance.meat.any():
        found.append("The fit is exact to within rounding, so there are no t values.")
    if not exact:
        found.append(
            "With more than two effects the degrees of freedom are conservative: the errors "
            "may be slightly too large."
        )
    return tuple(found)
