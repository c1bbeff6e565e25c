"""Putting one outcome's `Fit` together, in the user's own units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from rebk_dask.numeric import Array, norm, norms
from rebk_dask.regression import display
from rebk_dask.regression.absorbing import effects_on
from rebk_dask.regression.connections import Connections
from rebk_dask.regression.covariance import Covariance
from rebk_dask.regression.design import Design
from rebk_dask.regression.estimation import Estimate
from rebk_dask.regression.fit import Fit
from rebk_dask.regression.inference import Inference
from rebk_dask.regression.model import JOINT, Model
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
    errors: str | None
    reading: Reading
    matrix: list[str] | None

    @cached_property
    def _regressors(self) -> Array:
        layout = self.estimate.layout
        return np.concatenate([layout.exogenous, layout.endogenous])

    @cached_property
    def _constant(self) -> Array | None:
        """The combination of the kept regressors that is constant, if the effects have none."""
        layout, X = self.estimate.layout, self.estimate.X
        if layout.intercept or self.model.effects:
            return np.eye(1, len(X.kept))[0] if layout.intercept else None
        combination = linalg.solve_triangular(X.top[:, X.kept], X.top[:, -1])
        floor = 1e-10 * norm(X.R[:, -1]) + np.abs(combination) @ self.estimate.rounding[X.kept]
        return combination if norm(X.R[len(X.kept) :, -1]) <= floor else None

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
        factors, covariance, remarks = None, None, list[str]()
        statistics = self._statistics(outcome)
        if inference.covariances is not None:
            own, root = inference.covariances[outcome], np.zeros((len(names), len(estimate.Z.kept)))
            root[kept] = own.root
            root[: layout.intercept] -= shifts[estimate.X.kept] @ own.root
            covariance = (factors := replace(own, root=root)).matrix()
            covariance[~kept] = covariance[:, ~kept] = np.nan
            remarks = self._remarks(
                factors, [names[k] for k in np.flatnonzero(kept & np.isnan(covariance.diagonal()))]
            )
        return Fit(
            names,
            coefficients,
            covariance,
            sample.used,
            sample.dropped.total(),
            statistics.pop("r_squared"),
            converged,
            0 if factors is None else factors.freedom,
            self._facts(outcome, factors),
            effects,
            predictor,
            **statistics,
            _factors=factors,
            _observations=inference.observations,
            _clusters=tuple((model.name(it), n) for it, n in sample.counts(model.clusters).items()),
            _remarks=tuple(remarks),
        )

    def _statistics(self, outcome: int) -> dict[str, float]:
        estimate, inference, X = self.estimate, self.inference, self.estimate.X
        moments, column = estimate.moments, estimate.layout.outcomes[outcome]
        N, squares, y = inference.observations, inference.squares[outcome], X.R[:, column]
        total, centred = (
            moments.squares[column],
            bool(self.model.effects) or self._constant is not None,
        )
        if self.model.effects:
            total -= moments.sums[column] ** 2 / moments.weight
        elif centred:
            ones = X.R[:, 0 if estimate.layout.intercept else -1]
            total = norm(y - ones * (ones @ y) / (ones @ ones)) ** 2
        floor, freedom = estimate.rounding[column] ** 2, N - inference.parameters
        unexplained = squares / total if total > floor else np.nan
        is_within = self.model.effects and y @ y > floor
        statistics = {
            "r_squared": 1 - unexplained,
            "adjusted_r_squared": 1 - unexplained * (N - centred) / freedom
            if freedom > 0
            else np.nan,
            "within_r_squared": 1 - squares / (y @ y) if is_within else np.nan,
            "rmse": np.sqrt(squares / N),
            "f_statistic": np.nan,
            "first_stage_f": np.min(list(inference.first_stage.values()) or np.nan),
        }
        if inference.covariances is not None and len(X.kept):
            slopes, lengths = np.eye(len(X.kept)), norms(X.R[:, X.kept])
            if (constant := self._constant) is not None:  # all that is left is some multiple of it
                k = np.abs(constant * lengths).argmax()
                slopes[:, k] -= constant / constant[k]
                slopes = np.delete(slopes, k, axis=0)
            test = inference.covariances[outcome].test(slopes, slopes @ estimate.x[:, outcome])
            statistics["f_statistic"] = test.statistic
        return {name: float(value) for name, value in statistics.items()}

    def _remarks(self, covariance: Covariance, unknown: list[str]) -> list[str]:
        remarks = []
        if not np.isfinite(covariance.meat).all():
            remarks.append("There are no more rows than parameters, so there are no errors.")
        elif unknown:
            remarks.append(
                "The scores cancel, or give a negative variance, so the data determine no error "
                f"for {display.listing(unknown)}."
            )
        elif covariance.meat.size and not covariance.meat.any():
            remarks.append("The fit is exact to within rounding, so there are no t values.")
        if not self.connections.exact:
            remarks.append(
                "With more than two effects the degrees of freedom are conservative: the errors "
                "may be slightly too large."
            )
        return remarks

    def _facts(self, outcome: int, covariance: Covariance | None) -> dict[str, str]:
        model, sample, inference = self.model, self.sample, self.inference
        layout, variables, figures = (
            self.estimate.layout,
            model.variables,
            self._statistics(outcome),
        )
        rows = [f"{sample.used:,} used"]
        rows += [f"{count:,} dropped {cause}" for cause, count in sample.dropped.items()]
        rows += [f"{count:,} not selected" for count in [sample.census.filtered] if count]
        errors = {"classical": "classical", "robust": "robust (HC1)", None: "none"}[self.errors]
        if clusters := sample.counts(model.clusters):
            counts = " and ".join(f"{count:,}" for count in clusters.values())
            errors = (
                f"clustered by {' and '.join(map(model.name, clusters))} (CR1, {counts} clusters)"
            )
        weights = "" if variables.weights is None else model.name(variables.weights)
        shares = {"": "r_squared", "adjusted ": "adjusted_r_squared", "within ": "within_r_squared"}
        facts = {
            "Target": model.name(sample.outcomes[outcome]),
            "Names": "" if model.named else "positions, since the table has no header",
            "Rows": ", ".join(rows),
            "Weights": weights
            + f", as frequencies that add up to {inference.observations:,}" * variables.frequencies,
            "Absorbed": ", ".join(
                f"{model.name(it)} ({n:,} levels)" for it, n in sample.counts(model.effects).items()
            ),
            "Reference": ", ".join(layout.references),
            "Instruments": ", ".join(layout.names[j] for j in layout.instruments),
            "First stage": ", ".join(
                f"F = {f:.4g} for {it}" for it, f in inference.first_stage.items()
            ),
            "Errors": f"{errors}, {covariance.freedom:,} degrees of freedom"
            if covariance
            else errors,
            "R-squared": ", ".join(
                f"{word}{figures[key]:.4f}"
                for word, key in shares.items()
                if not (word and np.isnan(figures[key]))
            ),
        }
        return {name: value for name, value in facts.items() if value}

    def _predictor(self, outcome: int) -> Predictor:
        model, estimate, X = self.model, self.estimate, self.estimate.X
        layout, absorbed, columns = estimate.layout, estimate.absorbed, self._regressors
        combinations, tolerances = [-estimate.residual(outcome)], []
        if len(lost := np.setdiff1d(columns, X.kept)):
            # One random mixture of the dependencies is broken by any row that breaks one of them.
            sizes = np.sqrt(estimate.moments.squares[lost] / estimate.moments.weight)
            shares = np.random.default_rng(0).uniform(1, 2, len(lost)) / np.where(
                sizes > 0, sizes, 1
            )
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
            levels=[own for it in grouped for own in (it[1:] if it[0] == JOINT else [it])],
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
