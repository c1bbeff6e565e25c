"""The covariance of each outcome's coefficients. docs/regression.md gives the formulas."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rebk_dask.errors import InputError
from rebk_dask.numeric import Array, norms
from rebk_dask.regression.connections import Connections
from rebk_dask.regression.contrasts import ROUNDINGS
from rebk_dask.regression.covariance import Covariance
from rebk_dask.regression.estimation import Estimate
from rebk_dask.regression.model import Model
from rebk_dask.regression.sample import Sample
from rebk_dask.regression.scores import Equations, Whitening, meats

_LEAST_NOISE = 1e-10  # of a score, beside its usual size


@dataclass(frozen=True)
class Inference:
    observations: int  # N
    parameters: int  # with all the effects
    squares: Array  # of each outcome's residuals
    covariances: list[Covariance] | None
    first_stage: dict[str, float]  # the F of the instruments, for each endogenous regressor


def infer(
    sample: Sample,
    model: Model,
    estimate: Estimate,
    connections: Connections,
    room: float,
) -> Inference:
    layout, X, Z, frequencies = estimate.layout, estimate.X, estimate.Z, model.variables.frequencies
    N = round(estimate.moments.weight) if frequencies else sample.used
    clusters = sample.counts(model.clusters)
    for cluster in (it for it, count in clusters.items() if count == 1):
        name = model.name(cluster)
        raise InputError(
            f"All the rows are in one cluster of {name!r}, and errors need two or more."
        )
    # Each first stage is one more equation, against the same instruments.
    endogenous, R = np.intersect1d(X.kept, layout.endogenous), Z.top[:, Z.kept]
    stages = np.eye(layout.design.width)[:, endogenous]
    stages[Z.kept] = -linalg.solve_triangular(R, Z.top[:, endogenous])
    residuals = np.column_stack([*map(estimate.residual, range(len(layout.outcomes))), stages])
    lengths = norms(X.R @ residuals)
    noise = np.maximum(estimate.errors, estimate.rounding / ROUNDINGS)
    count, parameters = len(layout.outcomes), len(X.kept) + connections.parameters(False)
    if model.errors is None:
        return Inference(N, parameters, lengths[:count] ** 2, None, {})

    inverse = estimate.root if X is Z else linalg.solve_triangular(R, np.eye(len(R)))
    sandwich = len(R) and (model.errors == "robust" or bool(clusters))
    if sandwich:
        design = estimate.absorbed.design
        equations = Equations(
            Z.kept, residuals, Whitening.of(R, inverse, design.sparse and not design.effects)
        )
        middles = meats(sample, estimate.absorbed, equations, model.clusters, frequencies, room)
    covariances, groups = [], min(clusters.values(), default=0)
    for k, length in enumerate(lengths):
        root = estimate.root if k < count else inverse
        K = len(root) + connections.parameters(bool(clusters))
        freedom, variance = groups - 1 if groups else N - K, length**2 / N
        factor = ((N - 1) * groups / (groups - 1) if groups else N) / (N - K) if N > K else np.nan
        meat = factor * (middles[k] if sandwich else variance * np.eye(len(R)))
        blur = float(np.abs(residuals[:, k]) @ noise)  # of the residuals
        if length <= blur:  # an exact fit, whose errors are zero
            meat *= 0
        share = max(_LEAST_NOISE, blur / length) if length > blur else 0.0
        covariances.append(Covariance(root, meat, share**2 * variance * bool(sandwich), freedom))
    excluded, first_stage = np.isin(Z.kept, layout.instruments), {}
    for j, stage, covariance in zip(endogenous, stages.T, covariances[count:], strict=True):
        test = covariance.test(np.eye(len(R))[excluded], stage[Z.kept][excluded])
        first_stage[layout.names[j]] = test.statistic
    return Inference(N, parameters, lengths[:count] ** 2, covariances[:count], first_stage)
