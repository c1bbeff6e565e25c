"""A regression from its textbook formulas, on dense matrices that formulaic and pandas make."""

import re
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pandas as pd
from formulaic import model_matrix
from scipy import linalg


def our_name(name):
    name = re.sub(r"C\(([^()]+)\)", r"\1", name)
    return name.replace("[T.", "[").replace("Intercept", "intercept")


def dummies(frame, group):
    codes = frame.groupby(group.split("^"), observed=True).ngroup().to_numpy()
    return np.eye(codes.max() + 1)[codes]


def rank(*blocks):
    return np.linalg.matrix_rank(np.hstack(blocks)) if blocks else 0


def without_singletons(frame, effects):
    for effect in effects:
        shared = frame.duplicated(effect.split("^"), keep=False)
        if not shared.all():
            return without_singletons(frame[shared], effects)
    return frame


def by_hand(
    frame,
    outcome,
    regressors,
    effects=(),
    stage=None,
    weights=None,
    weight_type="analytic",
    errors="classical",
    cluster=(),
    singletons="keep",
):
    """``frame`` has no gaps, and ``stage`` is the endogenous regressors and the instruments."""
    frame = frame.reset_index(drop=True)
    if weights:
        frame = frame[frame[weights] > 0]
    if weight_type == "frequency":
        frame, weights = frame.loc[frame.index.repeat(frame[weights])], None
    if singletons == "drop":
        frame = without_singletons(frame, effects)
    frame = frame.reset_index(drop=True)
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    roots = np.sqrt(frame[[weights]].to_numpy(float)) if weights else np.ones((len(frame), 1))
    D = [dummies(frame, effect) for effect in effects]
    basis = linalg.orth(roots * np.hstack(D), 1e-10) if D else np.zeros((len(frame), 0))

    def design(formula):
        table = pd.DataFrame(model_matrix(formula, frame))
        table = table.drop(columns="Intercept") if D and "Intercept" in table else table
        values = roots * table.to_numpy(float)
        return list(map(our_name, table)), values - basis @ (basis.T @ values), values

    names, X, _ = design(regressors + (f" + {stage[0]}" if stage else ""))
    instruments, Z, _ = design(regressors + (f" + {stage[1]}" if stage else ""))
    _, y, whole = design(f"0 + {outcome}")
    N, groups = len(frame), [dummies(frame, it) for it in cluster]
    nested = [it for it in D if any(rank(it, own) == it.shape[1] for own in groups)]
    paid = rank(*D) - (rank(*nested) - 1 if nested else 0)

    def fitted(X, y, Z):
        Q, R = np.linalg.qr(Z @ np.linalg.lstsq(Z, X)[0])
        x = linalg.solve_triangular(R, Q.T @ y)
        e, K = y - X @ x, X.shape[1] + paid
        influence = linalg.solve_triangular(R, (Q * e[:, None]).T).T
        if groups:
            G, V = min(it.shape[1] for it in groups), 0
            for some in (it for n in range(len(cluster)) for it in combinations(cluster, n + 1)):
                sums = (
                    dummies(frame, "^".join(dict.fromkeys("^".join(some).split("^")))).T @ influence
                )
                V += (-1) ** (len(some) + 1) * sums.T @ sums
            return x, e, V * G / (G - 1) * (N - 1) / (N - K), G - 1
        if errors == "robust":
            return x, e, influence.T @ influence * N / (N - K), N - K
        return x, e, (inverse := np.linalg.inv(R)) @ inverse.T * (e @ e) / (N - K), N - K

    def wald(x, V, chosen):
        V = V[np.ix_(chosen, chosen)]
        values = np.linalg.eigvalsh(V / np.sqrt(np.abs(np.outer(V.diagonal(), V.diagonal()))))
        return (
            x[chosen] @ np.linalg.solve(V, x[chosen]) / len(chosen) if values[0] > 1e-9 else np.nan
        )

    x, e, V, freedom = fitted(X, y[:, 0], Z)
    excluded = [k for k, name in enumerate(instruments) if name not in names]
    stages = [fitted(Z, X[:, k], Z) for k, name in enumerate(names) if name not in instruments]
    centred = rank(roots, basis, X) == rank(basis, X)
    total = whole - centred * roots * (roots.T @ whole) / (roots.T @ roots)
    r_squared = 1 - e @ e / (total**2).sum()
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(V.diagonal())
    slopes = [k for k, name in enumerate(names) if name != "intercept"]
    return SimpleNamespace(
        table=pd.DataFrame({"coefficient": x, "standard_error": errors}, names),
        full_rank=rank(X) == X.shape[1] and rank(Z) == Z.shape[1],
        observations=N,
        freedom=freedom,
        r_squared=r_squared,
        adjusted_r_squared=1 - (1 - r_squared) * (N - centred) / (N - X.shape[1] - rank(*D)),
        within_r_squared=1 - e @ e / (y**2).sum() if D else np.nan,
        rmse=np.sqrt(e @ e / N),
        f_statistic=wald(x, V, slopes) if D or not centred or "intercept" in names else None,
        first_stage_f=np.min([wald(x, V, excluded) for x, _, V, _ in stages] or np.nan),
        rows=frame.assign(residual=e / roots[:, 0]),
    )
