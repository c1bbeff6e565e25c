"""The manual's code runs and prints what it shows, and its comparisons hold."""

import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import io
from scipy.sparse.linalg import lsmr, lsqr

import rebk_dask as rk
from tests import manual
from tests.helpers import ROOT, assert_solves

DOCS = ROOT / "docs"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_readme():
    rng = np.random.default_rng(0)
    sales = pd.DataFrame({"shop": rng.integers(5, size=50), "size": rng.random(50)})
    sales.assign(price=3 + 2 * sales["size"]).to_csv("sales.csv", index=False)
    names = manual.run_page(ROOT / "README.md")
    assert_solves(names["result"], names["source"].compute(), names["b"])
    written = pd.read_csv("coefficients.csv").iloc[:, -1]
    np.testing.assert_allclose(written, [3, 0, 2], atol=1e-7)


@pytest.mark.parametrize("page", sorted(DOCS.glob("tutorials/*.md")), ids=lambda page: page.stem)
@pytest.mark.slow
def test_a_tutorial_in_a_fresh_process(page):
    done = subprocess.run([sys.executable, manual.__file__, page], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_page_on_inverse_problems():
    A, b, x = rk.problems.type2(30, 4)
    rk.prepare(A, "A.zarr")
    np.save("b.npy", b)
    io.mmwrite("L.mtx", np.diff(np.eye(4), axis=0))
    Path("upper.csv").write_text("0.1\n0.1\n0.1\ninf\n")
    manual.run_page(DOCS / "inverse.md")
    assert x.min() < 0 == np.load("x.npy").min()


def test_the_example_of_troubleshooting():
    with pytest.warns(rk.ConvergenceWarning):
        manual.run_page(DOCS / "troubleshooting.md")


def test_the_readme_quotes_the_passes_that_the_methods_page_measures():
    names = manual.run_page(DOCS / "methods.md")
    readme = " ".join((ROOT / "README.md").read_text("utf-8").split())
    quoted = re.search(r"(\d+) × (\d+) Gaussian.*? ([\d,]+) times.*? default (\d+)", readme)
    figures = [int(figure.replace(",", "")) for figure in quoted.groups()]
    assert figures == [*names["A"].shape, *(round(names[k].passes) for k in ("paper", "default"))]


@pytest.fixture(scope="module")
def page():
    return manual.run_page(DOCS / "coming-from.md")


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # pyfixest's use of pandas
class TestComingFromOtherTools:
    """The page's examples compare the answers. These are the claims in its tables."""

    def test_scipy(self, page):
        A, b, ours = page["A"], page["b"], page["result"]
        settings = {"damp": 0.5, "atol": 1e-12, "btol": 1e-12}
        assert ours.residual_norm == pytest.approx(lsqr(A, b, **settings)[3])
        damped = np.hypot(ours.residual_norm, 0.5 * np.linalg.norm(ours.x))
        assert damped == pytest.approx(lsmr(A, b, **settings)[3])
        started = rk.solve(A, b, damp=0.5, x0=page["x0"])
        np.testing.assert_allclose(started.x, ours.x, atol=1e-7)
        assert not np.allclose(page["x_towards"], ours.x, atol=1e-4)
        np.testing.assert_allclose(lsmr(A, b, x0=page["x0"], **settings)[0], page["x_towards"])

    def test_dask(self, page):
        a, y = page["a"], page["y"]
        twice = da.hstack([a, a])
        with pytest.raises(NotImplementedError, match="chunk"):
            da.linalg.lstsq(twice, y)
        with pytest.raises(np.linalg.LinAlgError):
            da.linalg.lstsq(a * (np.arange(100) > 0), y)[0].compute()
        halves = np.tile(page["theirs"][0] / 2, 2)
        np.testing.assert_allclose(rk.lstsq(twice, y)[0], halves, atol=1e-8)
        assert abs(da.linalg.lstsq(twice.rechunk({1: -1}), y)[0]).max().compute() > 1e6

    def test_statsmodels(self, page):
        smf, df = page["smf"], page["df"].assign(w=lambda df: 1 + df.firm)
        model = smf.wls("y ~ C(year) + x - 1", df, weights=df.w)
        theirs = model.fit(cov_type="cluster", cov_kwds={"groups": df.firm}, use_t=True)
        roles = {"categories": ["year"], "weights": "w", "cluster": "firm"}
        ours = rk.regress(df, "y", columns=["year", "x"], intercept=False, **roles)
        np.testing.assert_allclose(ours.coefficients, theirs.params)
        np.testing.assert_allclose(ours.covariance, theirs.cov_params(), atol=1e-12)
        np.testing.assert_allclose(ours.p_values, theirs.pvalues, atol=1e-9)
        assert page["fit"].r_squared == pytest.approx(page["ols"].rsquared)
        assert not page["ols"].use_t

    def test_pyfixest_with_singletons(self, page):
        df = page["df"].copy()
        df.loc[:4, "firm"] = range(100, 105)
        ours = rk.regress(df, "y", columns=["x"], absorb=["firm"], errors="robust")
        kept = page["pf"].feols("y ~ x | firm", df, vcov="hetero", fixef_rm="none")
        with pytest.warns(UserWarning, match="singleton"):
            dropped = page["pf"].feols("y ~ x | firm", df, vcov="hetero")
        np.testing.assert_allclose(ours.standard_errors, kept.se())
        np.testing.assert_allclose(ours.coefficients, dropped.coef())
        assert ours.standard_errors != pytest.approx(dropped.se().values, rel=1e-4)


@pytest.mark.parametrize("name", ["api.solution", "api.background", "estimators", "theory"])
def test_the_docstring_examples(name):
    outcome = doctest.testmod(importlib.import_module(f"rebk_dask.{name}"))
    assert outcome.attempted
    assert not outcome.failed


def test_the_reference_has_every_public_name():
    modules = rk, rk.problems, rk.theory, importlib.import_module("rebk_dask.estimators")
    public = {
        name for module in modules for name in module.__all__ if callable(getattr(module, name))
    }
    pages = "".join(page.read_text("utf-8") for page in DOCS.glob("reference/*.md"))
    assert set(re.findall(r"^::: \S+\.(\w+)$", pages, re.M)) == public


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("in 0.2 s on 127.0.0.1:8787", "in 31 s on 127.0.0.1:40001", True),
        ("x  1.25, off by 2e-15", "x 1.26, off by 4.1e-12", True),
        ("x 1.25", "x 1.27", False),
        ("off by 2e-15", "off by 2e-05", False),
        ("rank 80", "rank 81", False),
        ("43 passes", "45 passes", True),
        ("3.0 passes", "5.0 passes", False),
        ("True", "False", False),
        ("3 passes", "3 passes, 1 warning", False),
    ],
)
def test_outputs_may_differ_only_by_the_machine(shown, printed, same):
    assert manual.agrees(shown, printed) == same


@pytest.mark.parametrize(
    "text",
    [
        '```python\nprint(2)\n```\n\n```text title="Output"\n3\n```\n',
        "```sh\nmake nothing\n```\n",
        '```sh\npip install ".[plot,nothing]"\n```\n',
        "```sh\nnothing --help\n```\n",
        "```bash\nmake test\n```\n",
    ],
)
def test_a_false_page_fails(text):
    Path("page.md").write_text(text)
    with pytest.raises(manual.Mismatch):
        manual.run_page(Path("page.md"))
