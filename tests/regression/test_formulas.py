"""The language of formulas, filters and tests. The oracles are pandas and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import rebk_dask as rk
from tests.regression.tables import panel

FRAME = panel().assign(
    day=pd.date_range("2020-01-01", periods=600),
    flag=lambda it: it.z > 0,
    gappy=lambda it: it.z.mask(it.year == 3),
    size=pd.Categorical.from_codes(np.arange(600) % 3, ["small", "mid", "large"], ordered=True),
    key=2**60 + np.arange(600) % 2,
    **{"a b": lambda it: it.z**2, "c.d": lambda it: it.z**3},
)


@pytest.mark.parametrize(
    "where",
    [
        "x > 0 and kind == 'a' or year < 4",
        "x > 0 & kind != 'a' | ~(year < 17)",
        "-1 < x <= z + 1",
        "kind in ['a', 'c'] and year not in [1, 2]",
        "`a b` > 0.5 and abs(x) < 1",
        "day >= '2020-06-01'",
        "flag and year % 2 == 0",
        "flag == False",
        "gappy > 0",
        "gappy.isna() or year.isin([4])",
        "size > 'small'",
        "key == 1152921504606846977",
    ],
)
@pytest.mark.parametrize("as_text", [False, True])
def test_a_filter_selects_what_pandas_does(where, as_text, tmp_path):
    if as_text and where.startswith("size"):
        where = "'b' < kind"  # text has no order but that of the alphabet
    FRAME.to_csv(tmp_path / "t.csv", index=False)
    fit, rows = (
        rk.regress(tmp_path / "t.csv" if as_text else FRAME, "y ~ x", where=where),
        FRAME.query(where),
    )
    assert (fit.rows_used, fit.rows_dropped) == (len(rows), 0)
    assert_allclose(fit.coefficients, np.polyfit(rows.x, rows.y, 1)[::-1])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("y ~ `a b` + c.d + np.exp(x)", "y ~ Q('a b') + Q('c.d') + np.exp(x)"),
        (
            "y ~ I(x^2) + {`a b` / 2} + maximum(x, 0)",
            "y ~ I(x**2) + I(z**2 / 2) + np.maximum(x, 0)",
        ),
        ("y ~ kind / x", "y ~ kind / x"),
        ("y ~ kind:C(industry):x - 1", "y ~ kind:C(industry):x - 1"),
        ("y ~ C(year > 9) + I(kind == 'b')", "y ~ C(year > 9) + I(kind == 'b')"),
        ("y ~ 1", "y ~ 1"),
    ],
)
def test_a_formula_fits_what_statsmodels_does(ours, theirs):
    fit, other = rk.regress(FRAME, ours), smf.ols(theirs, FRAME).fit()
    assert_allclose(np.sort(fit.coefficients), np.sort(other.params))
    assert_allclose(fit.predict(FRAME), other.fittedvalues)


def test_names_and_the_dot():
    assert rk.regress(FRAME, "y ~ x * C(kind)").names[-2:] == ["x:kind[b]", "x:kind[c]"]
    assert rk.regress(panel(), "y ~ . - kind - industry | firm").names == ["year", "x", "z"]
    assert rk.regress(panel().rename(columns={"y": "y ~ x"}), "y ~ x", columns="z").names[1] == "z"
    assert list(rk.regress(panel(), ["y", "z"], columns="x")) == ["y", "z"]


def test_rows_that_a_function_spoils_are_counted_with_their_cause():
    fit = rk.regress(FRAME, "y ~ log(year) + gappy")
    assert (fit.rows_used, fit.rows_dropped) == (540, 60)
    assert "30 dropped for gaps, 30 dropped where log(year) is not finite" in fit.summary()
    with pytest.raises(rk.InputError, match=r"row 1: log\(year\) is not a finite"):
        rk.regress(FRAME, "y ~ log(year)", missing="raise")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + yaer", "no column named 'yaer'. Did you mean 'year'"),
        ("y ~ log(indusrty)", "Did you mean 'industry'"),
        ("y ~ x | frim^year", "Did you mean 'firm'"),
        ("y ~ scale(x)", "scale needs the whole column"),
        ("y ~ I(x - x.mean())", "mean needs the whole column"),
        ("y ~ lgo(x)", "lgo is not among"),
        ("y ~ x^2", r"I\(x\*\*2\)"),
        ("y ~ x +", "malformed"),
        ("y ~ log(x", "malformed"),
        ("~ x", "empty"),
        ("y ~ x | firm | year", "its parts are amiss"),
        ("y ~ x | firm[z]", "varying slopes"),
        ("y ~ i(kind, ref='a')", "reference_levels"),
        ("y ~ x | x ~ z", "x is endogenous"),
        ("y ~ 1 | x + year ~ z", "at least as many instruments"),
        ("y ~ 1 | firm | x ~ industry", "do not identify 'x'"),
        ("y ~ y", "is the target"),
        ("y ~ log(kind)", "row 1: 'kind' holds '.', not a number"),
        ("y ~ I(x" + "+x" * 5000 + ")", "formula"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_in_a_formula_is_named(formula, message):
    with pytest.raises(rk.InputError, match=message):
        rk.regress(FRAME, formula)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("yaer > 3", "Did you mean 'year'"),
        ("year = 3", "Compare with =="),
        ("kind == a", "no column named 'a'"),
        ("x > 'high'", "'high' does not compare"),
        ("x > 100", "selects none"),
    ],
)
def test_a_mistake_in_a_filter_is_named(where, message):
    with pytest.raises(rk.InputError, match=message):
        rk.regress(FRAME, "y ~ x", where=where)


@pytest.mark.parametrize(
    "code", ["open({}, 'w')", "[open({}, 'w') for k in x]", "x.values.tofile({})"]
)
def test_no_text_is_run_as_python(code, tmp_path):
    code = code.format(repr(str(tmp_path / "ran")))
    for keywords in ({"target": f"y ~ I({code})"}, {"target": "y ~ x", "where": code}):
        with pytest.raises(rk.InputError):
            rk.regress(FRAME, **keywords)
    with pytest.raises(rk.InputError):
        rk.regress(FRAME, "y ~ x").test(code)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("z = 0, kind[b] = 0", "z = 0, kind[T.b] = 0"),
        (["z", "x:kind[b] == x:kind[c]"], "z = 0, x:kind[T.b] = x:kind[T.c]"),
        ("2 * x - intercept / 4 = 4.1e0", "2 * x - Intercept / 4 = 4.1"),
        ("I(z**2) = z = 0, 2*z = 0", "I(z ** 2) = 0, z = 0"),
    ],
)
def test_a_wald_test_is_that_of_statsmodels(ours, theirs):
    formula = "y ~ x * kind + z + I(z**2)"
    other = smf.ols(formula, FRAME).fit(cov_type="cluster", cov_kwds={"groups": FRAME.firm})
    test, expected = rk.regress(FRAME, formula, cluster="firm").test(ours), other.f_test(theirs)
    assert_allclose(test[:2], [expected.fvalue, expected.pvalue], 1e-8)
    assert test.degrees_of_freedom == (expected.df_num, 29)


def test_tests_that_cannot_be_made():
    fit = rk.regress(FRAME, "y ~ x + z + year + kind", cluster="flag")
    assert np.isnan(fit.test("x = 0, year = 0").p_value)  # two clusters tell of one direction
    for text, message in [
        ("yaer = 0", "Did you mean 'year'"),
        ("kind[a] = 0", r"no coefficient 'kind\[a\]'"),
        ("x * z = 0", "linear constraints"),
        ("x = 0, x = 1", "contradict"),
        ("", "linear constraints"),
    ]:
        with pytest.raises(rk.InputError, match=message):
            fit.test(text)
