"""Seeded models with every feature, on awkward tables, against a dense calculation and pyfixest."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import rebk_dask as rk
from tests.helpers import CASES, assert_clean
from tests.regression.by_hand import by_hand, our_name

REGRESSORS = [
    "x",
    "x + age + I(age**2)",
    "x * C(sector) + log(pay)",
    "x + dose + x:dose",
    "sector * dose + x",
    "sector:dose + np.sqrt(pay)",
    "x + x:C(sector) + I(age > 40)",
    "0 + dose + x",
    "x + age - 1",
    "(x + age + pay)**2",
]
EFFECTS = [
    [],
    [],
    ["person"],
    ["firm^year"],
    ["person", "firm"],
    ["person", "firm^year"],
    ["person", "household"],
    ["firm", "industry", "person"],
]
CLUSTERS = [
    [],
    [],
    ["person"],
    ["firm"],
    ["household", "firm"],
    ["firm^year"],
    ["person", "firm", "year"],
]
FILTERS = [None, None, "age >= 25 and sector != 'mining'", "(x > -1) | year.isin([2001, 2003])"]
FIGURES = "r_squared adjusted_r_squared within_r_squared rmse f_statistic first_stage_f"


def awkward_table(rng):
    """People who rarely move, in two economies that share no firm."""
    rows = int(rng.integers(350, 600))
    person = np.minimum(rng.integers(70, size=rows), rng.integers(70, size=rows))
    firm = (person // 2 + (rng.random(rows) < 0.3) * rng.integers(9, size=rows)) % 9
    firm += 9 * (person % 2)
    x, z1, z2, z3, shock = rng.standard_normal((5, rows))
    frame = pd.DataFrame(
        {
            "person": person * int(rng.choice([1, 10**9])) - 5,
            "household": [f"h{k // 3}" for k in person],
            "firm": np.array([f"Société {k}" for k in range(18)])[firm],
            "industry": firm // 3 + 0.5,
            "year": rng.integers(2000, 2004, rows),
            "sector": rng.choice(["mining", "farming", "retail"], rows),
            "dose": pd.Categorical.from_codes(rng.integers(3, size=rows), ["none", "low", "high"]),
            "x": x + np.sin(person),
            "age": rng.integers(18, 65, rows),
            "pay": np.exp(rng.standard_normal(rows)) * 10.0 ** rng.integers(-3, 5),
            "z1": z1,
            "z2": z2 + 1000,
            "z3": z3,
            "tenure": z1 + 0.5 * z2 + shock + rng.standard_normal(rows),
            "hours": z3 - z2 + shock + rng.standard_normal(rows),
            "w": rng.choice(4, rows, p=[0.05, 0.65, 0.2, 0.1]),
        }
    )
    noise = (1 + np.abs(x)) * rng.standard_normal(rows)
    frame["y"] = 100 + frame.x + frame.tenure + np.cos(person) + firm % 4 + shock + noise
    frame["v"] = np.exp(x + rng.standard_normal(rows)) * (rng.random(rows) > 0.03)
    for name in ("x", "y", "sector", "firm"):
        frame[name] = frame[name].mask(rng.random(rows) < 0.02)
    return frame


def drawn(seed):
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    model = {"regressors": one_of(*REGRESSORS), "effects": one_of(*EFFECTS)}
    if model["effects"]:
        model["regressors"] = model["regressors"].removeprefix("0 + ").removesuffix(" - 1")
    model["stage"] = one_of(None, None, ("tenure", "z1"), ("tenure + hours", "z1 + z2 + z3"))
    keywords = {"errors": one_of("classical", "robust"), "singletons": one_of("keep", "drop")}
    keywords |= one_of({}, {"weights": "w"}, {"weights": "w", "weight_type": "frequency"})
    keywords |= {"cluster": cluster} if (cluster := one_of(*CLUSTERS)) else {}
    outcomes = one_of(["y"], ["y"], ["y", "log(v)"])
    parts = [f"{' + '.join(outcomes)} ~ {model['regressors']}", " + ".join(model["effects"])]
    formula = " | ".join(filter(None, [*parts, model["stage"] and " ~ ".join(model["stage"])]))
    return awkward_table(rng), formula, outcomes, model, keywords, one_of(*FILTERS), rng


def usable(frame, outcome, formula, keywords, where):
    if where:  # a gap selects no row, unless the other side of an "or" does
        frame = (frame.dropna(subset="sector") if "sector" in where else frame).query(where)
    text = f"{outcome} ~ {formula.partition('~')[2]} {keywords.get('cluster', '')}"
    frame = frame.dropna(subset=[n for n in ("x", "sector", "firm") if n in text])
    return frame.dropna(subset="y") if outcome == "y" else frame[frame.v > 0]


def in_some_form(frame, rng, folder):
    """In another order, and cut in another way."""
    frame, form = frame.sample(frac=1, random_state=rng), rng.integers(5)
    if form < 3:
        return [frame, pa.table(frame.reset_index(drop=True)), dd.from_pandas(frame, 3)][form]
    paths = [folder / f"{k}.{'parquet' if form == 3 else 'feather'}" for k in range(3)]
    for k, path in enumerate(paths):
        part = frame[k::3].reset_index(drop=True).astype({"year": ["i8", "f8", "i2"][k]})
        part.to_parquet(path, row_group_size=50) if form == 3 else part.to_feather(path)
    return paths


def check(seed, folder, client=None):
    frame, formula, outcomes, model, keywords, where, rng = drawn(seed)
    data, limit = in_some_form(frame, rng, folder), [None, "1MB"][rng.integers(2)]
    fits = rk.regress(data, formula, where=where, memory_limit=limit, client=client, **keywords)
    assert isinstance(fits, dict) == (len(outcomes) > 1)
    for outcome in outcomes:
        fit = fits[outcome] if outcomes[1:] else fits
        oracle = by_hand(
            usable(frame, outcome, formula, keywords, where), outcome, **model, **keywords
        )
        assert fit.converged and oracle.full_rank
        assert sorted(fit.names) == sorted(oracle.table.index)
        ours, theirs = fit.to_frame(), oracle.table.loc[fit.names]
        assert_allclose(ours.standard_error, theirs.standard_error, 1e-6)
        scale = np.abs(theirs.coefficient) + 1e-3 * theirs.standard_error.fillna(0)
        assert (np.abs(ours.coefficient - theirs.coefficient) <= 1e-6 * scale).all()
        assert fit.__maketables_stat__("N") == oracle.observations
        assert fit.test(fit.names[-1]).degrees_of_freedom == (1, oracle.freedom)
        for name in (name for name in FIGURES.split() if getattr(oracle, name) is not None):
            assert_allclose(getattr(fit, name), getattr(oracle, name), 1e-6, 1e-9, err_msg=name)
        observed = oracle.rows.y if outcome == "y" else np.log(oracle.rows.v)
        assert_allclose(observed - fit.predict(oracle.rows), oracle.rows.residual, atol=1e-5)


@pytest.mark.parametrize("seed", range(3 * CASES // 4))
def test_against_a_dense_calculation(seed, tmp_path):
    check(seed, tmp_path)


@pytest.mark.parametrize("seed", range(1000, 1000 + CASES // 10))
def test_on_a_cluster(seed, tmp_path, client):
    check(seed, tmp_path, client)
    assert_clean(client)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2000, 2000 + CASES // 5))
def test_against_pyfixest(seed):
    import pyfixest

    frame, _, _, model, keywords, where, _ = drawn(seed)
    frame = frame.assign(z2=frame.z2 - 1000)  # or its normal equations would lose digits
    # It counts the parameters of effects rightly only where they connect, and none is nested.
    effects = " + ".join([*model["effects"][:1], *["year"] * bool(model["effects"][1:])])
    stage, cluster = model["stage"] and "tenure ~ z1 + z2", keywords.get("cluster", [])[:2]
    formula = " | ".join(filter(None, [f"y ~ {model['regressors']}", effects, stage]))
    keywords |= {"cluster": cluster or None}
    keywords |= {"singletons": "keep"} if "weight_type" in keywords else {}
    rows = usable(frame, "y", formula, keywords, where)
    rows = rows[rows.w > 0] if "weights" in keywords else rows
    kind = {"classical": "iid", "robust": "hetero"}[keywords["errors"]]
    with warnings.catch_warnings(action="ignore"):
        other = pyfixest.feols(
            formula,
            rows.assign(pair=rows.firm + rows.year.astype(str)),
            vcov={"CRV1": "+".join(cluster).replace("firm^year", "pair")} if cluster else kind,
            weights=keywords.get("weights"),
            weights_type="fweights" if "weight_type" in keywords else "aweights",
            fixef_rm={"keep": "none", "drop": "singleton"}[keywords["singletons"]],
            fixef_tol=1e-9,
            collin_tol=1e-14,
        )
    fit = rk.regress(frame, formula, where=where, **keywords)
    theirs = other.tidy().rename(our_name).loc[fit.names]
    assert_allclose(fit.coefficients, theirs["Estimate"], 1e-6)
    assert_allclose(fit.standard_errors, theirs["Std. Error"], 1e-6)
    assert_allclose(fit.p_values, theirs["Pr(>|t|)"], 1e-4, 1e-12)
