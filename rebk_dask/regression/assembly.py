"""Putting one outcome's `Fit` together, in the user's own units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from rebk_dask.numeric import Array
from rebk_dask.regression.absorbing import effects_on
from rebk_dask.regression.connections import Connections
from rebk_dask.regression.description import facts, remarks
from rebk_dask.regression.design import Design
from rebk_dask.regression.estimation import Estimate
from rebk_dask.regression.fit import Fit
from rebk_dask.regression.goodness import constant_of, goodness
from rebk_dask.regression.inference import Inference
from rebk_dask.regression.model import Model, members
from rebk_dask.regression.prediction import Predictor
from rebk_dask.regression.reading import Reading
from rebk_dask.regression.sample import Sample

_OFF_THE_DATA = 1e-6  # of the size of its terms, by which a row may break a dependency
_OFF_THE_NULL_SPACE = 1e-5  # for a probe whose entries are about 1


@dataclass(frozen=True)
class Assembly:
    model: Model
    sample: Sample
    estimate: Estimate
    inference: Inference
    connections: Connections
    reading: Reading
    matrix: list[str] | None

    @cached_property
    def _regressors(self) -> Array:
        layout = self.estimate.layout
        return np.concatenate([layout.exogenous, layout.endogenous])

    def fit(self, outcome: int, converged: bool) -> Fit:
        model, sample, estimate, inference = self.model, self.sample, self.estimate, self.inference
        layout, kept = estimate.layout, np.isin(self._regressors, estimate.X.kept)
        names, shifts = [layout.names[j] for j in self._regressors], layout.design.shifts
        combination, predictor = estimate.residual(outcome), self._predictor(outcome)
        offset = shifts @ combination  # what shifting has taken out of the constant
        coefficients = np.full(len(names), np.nan)
        coefficients[kept] = estimate.x[:, outcome]
        coefficients[: layout.intercept] += offset
        effects = [
            (model.name(it), sample.levels[it], values[:, 0] + offset * (not k))
            for k, (it, values) in enumerate(predictor.effects)
        ]
        factors, covariance, notes = None, None, tuple[str, ...]()
        if inference.covariances is not None:
            own, root = inference.covariances[outcome], np.zeros((len(names), len(estimate.Z.kept)))
            root[kept] = own.root
            root[: layout.intercept] -= shifts[estimate.X.kept] @ own.root
            covariance = (factors := replace(own, root=root)).matrix()
            covariance[~kept] = covariance[:, ~kept] = np.nan
            unknown = [names[k] for k in np.flatnonzero(kept & np.isnan(covariance.diagonal()))]
            notes = remarks(factors, unknown, self.connections.exact)
        figures = goodness(estimate, inference, outcome)
        return Fit(
            names=names,
            coefficients=coefficients,
            covariance=covariance,
            rows_used=sample.used,
            rows_dropped=sample.dropped.total(),
            converged=converged,
            **figures,
            _freedom=0 if factors is None else factors.freedom,
            _facts=facts(model, sample, layout, inference, outcome, figures),
            _effects=effects,
            _predictor=predictor,
            _factors=factors,
            _constant=constant_of(estimate),
            _observations=inference.observations,
            _clusters=tuple((model.name(it), n) for it, n in sample.counts(model.clusters).items()),
            _remarks=notes,
        )

    def _predictor(self, outcome: int) -> Predictor:
        model, estimate, X = self.model, self.estimate, self.estimate.X
        layout, absorbed, columns = estimate.layout, estimate.absorbed, self._regressors
        combinations, tolerances = [-estimate.residual(outcome)], []
        if len(lost := np.setdiff1d(columns, X.kept)):
            # One random mixture of the dependencies is broken by any row that breaks one of them.
            sizes = np.sqrt(estimate.moments.squares[lost] / estimate.moments.weight)
            draws = np.random.default_rng(0).uniform(1, 2, len(lost))
            shares = draws / np.where(sizes > 0, sizes, 1)
            (mixture := np.zeros(layout.design.width))[lost] = shares
            mixture[X.kept] = -linalg.solve_triangular(X.top[:, X.kept], X.top[:, lost] @ shares)
            noise = np.abs(mixture) @ estimate.rounding / np.sqrt(estimate.moments.weight)
            combinations.append(mixture)
            tolerances.append(_OFF_THE_DATA + 100 * noise)
        matrix = np.column_stack(combinations)
        found = effects_on(self.sample, absorbed, -matrix)
        effects = [(it, np.require(found[it], None, ["A"])) for it in model.effects]
        if absorbed.null is not None:
            matrix = np.column_stack([matrix, np.zeros(len(matrix))])
            effects = [(it, np.column_stack([own, absorbed.null[it]])) for it, own in effects]
            tolerances.append(_OFF_THE_NULL_SPACE)
        design = layout.design
        terms = [
            it for it, start in zip(design.terms, design.starts, strict=False) if start in columns
        ]
        grouped = [*(it for term in terms for it, _ in term.categories), *model.effects]
        variables = replace(
            model.variables,
            names=model.variables.names | {it: model.name(it) for it in grouped},
            numbers=list(dict.fromkeys(it for term in terms for it in term.numbers)),
            levels=[own for it in grouped for own in members(it)],
            either=[],
            outcomes=[self.sample.outcomes[outcome]],
            where=None,
        )
        return Predictor(
            self.reading,
            variables,
            Design(terms, None, design.sparse and bool(terms)),
            matrix[columns],
            design.shifts[layout.outcomes[outcome]] * np.eye(1, matrix.shape[1])[0],
            np.array(tolerances),
            {it: self.sample.levels[it] for it in grouped},
            effects,
            list(self.connections.apart),
            self.matrix,
        )
