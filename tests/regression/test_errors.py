"""Standard errors where rounding, tolerances or the count of parameters could spoil them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rebk_dask as rk
from tests.regression.by_hand import by_hand
from tests.regression.tables import panel


def assert_same(fit, oracle, names=("x",), rtol=1e-6):
    assert_allclose(
        fit.to_frame().loc[list(names)].iloc[:, :2], oracle.table.loc[list(names)], rtol
    )


@pytest.mark.parametrize("by_gram", [False, True])
@pytest.mark.parametrize("category", ["kind", "C(firm)"])  # few indicators are dense
@pytest.mark.parametrize("errors", [{}, {"errors": "robust"}, {"cluster": ["year"]}])
def test_powers_of_years_beside_a_category(errors, category, by_gram, monkeypatch):
    if by_gram:
        monkeypatch.setattr("rebk_dask.regression.triangle._FREE_FLOPS", 0)
    frame = panel().assign(t=np.random.default_rng(0).uniform(1990, 2020, 600))
    terms = f"t + I(t**2) + I(t**3) + {category}"
    oracle = by_hand(frame.assign(t=frame.t - 2005), "y", terms, **errors)
    assert_same(rk.regress(frame, f"y ~ {terms}", **errors), oracle, ["I(t ** 3)"])


def chain(rows=20_000):
    """A panel whose firms are linked only to their neighbours, so that a solve takes many steps."""
    rng, person = np.random.default_rng(0), np.arange(rows) // 5
    firm = (person // 10 + (rng.random(rows) < 0.1) * rng.integers(-2, 3, rows)) % (rows // 50)
    frame = pd.DataFrame({"person": person, "firm": firm, "x": rng.standard_normal(rows)})
    effects = rng.standard_normal(rows)[person] + rng.standard_normal(rows)[firm]
    return frame.assign(y=frame.x + rng.standard_normal(rows)), effects


@pytest.mark.parametrize("rtol", [None, 0.1])
@pytest.mark.parametrize("formula", ["y ~ x + own | person + firm", "y ~ x + own | person"])
def test_columns_that_the_effects_nearly_explain(formula, rtol):
    frame, effects = chain()
    effects = effects if "firm" in formula else np.cos(frame.person)
    plain = rk.regress(frame, formula.replace("+ own", ""), cluster="firm")
    frame = frame.assign(x=frame.x + 1e7 * effects, y=frame.y - 1e5 * effects, own=effects)
    with pytest.warns(UserWarning, match="Not identified.*: 'own'.$"):
        fit = rk.regress(frame, formula, cluster="firm", rtol=rtol)
    assert fit.converged
    assert_allclose(fit.to_frame().loc["x"], plain.to_frame().loc["x"], 1e-6)


def test_a_difference_of_large_columns_is_collinear():
    frame = panel().assign(
        a=lambda it: 1e6 * it.z, b=lambda it: it.a + it.x, c=lambda it: it.b - it.a
    )
    with pytest.warns(UserWarning, match="Not identified.*: 'c'.$"):
        rk.regress(frame, "y ~ a + b + c")


@pytest.mark.parametrize("cluster", [[], ["firm"], ["industry"], ["year"]])
@pytest.mark.parametrize("effects", ["firm+industry", "firm+industry^year", "industry+year+firm"])
def test_nested_and_unconnected_effects_are_counted_exactly(effects, cluster):
    fit = rk.regress(panel(), f"y ~ x | {effects}", cluster=cluster or None)
    assert_same(fit, by_hand(panel(), "y", "x", effects.split("+"), cluster=cluster))
    assert "conservative" not in fit.summary()


def test_three_effects_are_counted_conservatively_and_predict_only_what_they_determine():
    frame = panel().assign(age=lambda it: it.year + it.firm)
    fit = rk.regress(frame, "y ~ x | firm + year + age")
    exact = by_hand(frame, "y", "x", ["firm", "year", "age"])
    assert fit.test("x").degrees_of_freedom[1] == exact.freedom - 1
    assert "conservative" in fit.summary()
    new = pd.DataFrame({"x": 0.0, "firm": [3, 3], "year": [5, 5], "age": [8, 9]})
    with pytest.warns(UserWarning, match="do not determine.*1 row"):
        assert np.isnan(fit.predict(new)).tolist() == [False, True]


@pytest.mark.parametrize("effects", ["", "| firm", "| firm + year"])
def test_a_row_that_breaks_a_collinearity_has_no_prediction(effects):
    frame = panel().assign(sum=lambda it: it.x + 2 * it.z + 3, flat=7.0)
    with pytest.warns(UserWarning, match="Not identified"):
        fit = rk.regress(frame, f"y ~ x + z + sum + flat {effects}")
    new = frame[:4].assign(x=[1e4, 0, 0, 1], z=0.0, sum=[1e4 + 3, 3, 3, 4.01], flat=[7, 7, 8, 7])
    with pytest.warns(UserWarning, match="do not determine.*2 rows"):
        assert np.isnan(fit.predict(new)).tolist() == [False, False, True, True]


def test_no_prediction_across_unconnected_parts():
    fit = rk.regress(panel(), "y ~ x | firm + industry^year")
    new = pd.DataFrame({"x": 0.0, "firm": 0, "industry": [0, 1], "year": 3})
    with pytest.warns(UserWarning, match="do not determine"):
        assert np.isnan(fit.predict(new)).tolist() == [False, True]
    assert fit.effects["industry^year"].index.names == ["industry", "year"]


@pytest.mark.parametrize(
    ("formula", "keywords", "rows", "remark"),
    [
        ("y ~ I(firm < 12)", {"cluster": "side"}, 600, "scores cancel"),
        ("y ~ I(firm < 12) | year", {"cluster": "side"}, 600, "scores cancel"),
        ("I(3 * x + 1) ~ x + z", {}, 600, "exact"),
        ("I(3 * x + year) ~ x + z | firm + year", {"errors": "robust"}, 600, "exact"),
        ("y ~ x + z", {}, 3, "no more rows"),
    ],
)
def test_a_t_value_that_the_data_do_not_determine(formula, keywords, rows, remark):
    fit = rk.regress(panel()[:rows].assign(side=lambda it: it.firm < 12), formula, **keywords)
    assert np.isnan([*fit.p_values, *fit.to_frame().t, fit.f_statistic]).all()
    assert remark in fit.summary()


@pytest.mark.parametrize("terms", ["one + x", "x + low + high", "kind + x"])
def test_r_squared_and_f_notice_a_constant_among_the_columns(terms):
    frame = panel().assign(
        one=3.0, y=lambda it: it.y + 50, low=lambda it: it.z, high=lambda it: 1 - it.z
    )
    fit = rk.regress(frame, f"y ~ 0 + {terms}")
    oracle = by_hand(frame, "y", terms.replace("one + ", "").replace(" + high", ""))
    for name in ("r_squared", "adjusted_r_squared", "f_statistic"):
        assert getattr(fit, name) == pytest.approx(getattr(oracle, name))


@pytest.mark.parametrize("cluster", [["pair"], ["firm", "year"]])
def test_many_clusters_take_turns_within_the_limit(cluster):
    frame = panel(40_000).assign(pair=np.arange(40_000) // 2)
    fits = (
        rk.regress(frame, "y ~ x * kind", cluster=cluster, memory_limit=it) for it in ("6MB", None)
    )
    assert_allclose(*(fit.covariance for fit in fits), 1e-9, 1e-15)


def test_a_refusal_quotes_the_limit_that_was_given_and_one_that_would_do():
    frame = chain(100_000)[0].sample(frac=1, random_state=0)
    with pytest.raises(rk.InputError, match="memory_limit is 5 MB, but") as refusal:
        rk.regress(frame, "y ~ x | person + firm", memory_limit="5MB")
    enough = str(refusal.value).partition("at least ")[2].partition(". Raise")[0]
    assert rk.regress(frame, "y ~ x | person + firm", memory_limit=enough).converged


@pytest.mark.parametrize("terms", ["x + kind", "x + C(year % 19)"])
@pytest.mark.parametrize("moves", [0, 0.02, 0.15])
def test_people_are_eliminated_where_their_rows_lie_together(moves, terms, tmp_path, monkeypatch):
    """The files cut through some people, and one of them has more firms than are eliminated."""
    rng, person = np.random.default_rng(1), np.arange(600) // 10
    firm = (person // 3 + np.cumsum(rng.random((60, 10)) < moves, axis=1).ravel() ** 2) % 25
    firm[:10] = np.arange(10) if moves else 0
    frame = panel().assign(person=person, firm=firm, w=rng.uniform(0.1, 3, 600))
    paths = [tmp_path / f"{k}.parquet" for k in range(3)]
    for path, rows in zip(
        paths, np.split(np.arange(600), [205, 433] if moves else [200, 430]), strict=True
    ):
        frame.iloc[rows].to_parquet(path)
    monkeypatch.setattr("rebk_dask.regression.systems._indicated", pytest.fail)
    fit = rk.regress(paths, f"y ~ {terms} | firm + person", weights="w", cluster="firm")
    oracle = by_hand(frame, "y", terms, ["firm", "person"], weights="w", cluster=["firm"])
    assert_same(fit, oracle, fit.names)
    assert_allclose(frame.y - fit.predict(frame), oracle.rows.residual, atol=1e-6)
