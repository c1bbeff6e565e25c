"""Panels and graphs: what is eliminated, what is factored, and what needs only its diagonal."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import lsmr

import rebk_dask as rk
from rebk_dask.metrics import approximate
from rebk_dask.metrics.gram.graphs import Graph
from tests.helpers import CASES, assert_solves, error, lapack
from tests.operators import stacked_solution

by_approximate = pytest.mark.parametrize("route", ["approximate factor"], indirect=True)


def indicators(levels):
    return sparse.csr_array((np.ones(len(levels)), levels, np.arange(len(levels) + 1)))


def effects(rng, people, periods=4):
    """People, firms along a line with moves to the next, levels at random, and regions of firms."""
    firms, person = people // 6, np.repeat(np.arange(people), periods)
    firm = (person // 6 + (rng.random(len(person)) < 0.3)) % firms
    at_random = rng.integers(people // 20, size=len(person))
    return list(map(indicators, (person, firm, at_random, firm // 8)))


def edges(first, second, weights=1.0):
    rows, n = np.tile(np.arange(len(first)), 2), max(first.max(), second.max()) + 1
    values = np.outer([1, -1], weights * np.ones(len(first))).ravel()
    return sparse.csr_array((values, (rows, np.append(first, second))), (len(first), n))


@pytest.fixture
def factored(monkeypatch):
    """The columns of each matrix that is factored, and the ties between them."""
    sizes, factor = [], approximate._sampled_factor

    def spy(G, *others):
        sizes.append((G.shape[0], sparse.triu(G, 1).nnz))
        return factor(G, *others)

    monkeypatch.setattr(approximate, "_sampled_factor", spy)
    return sizes


@by_approximate
@pytest.mark.parametrize("seed", range(30))
def test_any_effects_in_any_order_with_any_feature(route, seed):
    rng = np.random.default_rng(seed)
    person, *others = effects(rng, int(rng.integers(60, 200)))
    parts = [person, *(it for it in others[1:] if rng.random() < 0.5), others[0]]
    m = person.shape[0]
    covariates = rng.standard_normal((m, 2)), person @ rng.standard_normal((person.shape[1], 1))
    parts += [sparse.csr_array(it) for it in covariates if rng.random() < 0.3]
    A = sparse.hstack([parts[k] for k in rng.permutation(len(parts))], format="csr")
    A = sparse.csr_array(A * np.exp(1j * rng.random(A.shape[1]))) if seed % 5 == 0 else A
    A = A.T if seed % 3 == 0 else A
    b, keywords = rng.standard_normal((A.shape[0], 2)), {}
    if seed % 4 == 0:
        keywords["weights"] = rng.uniform(0.5, 2, len(b)) * (rng.random(len(b)) < 0.9)
    if seed % 7 == 0:
        keywords["damp"] = 0.03
    result = rk.solve(A, b, **keywords)
    assert (result.converged, result.plan.metric) == (True, route), result.plan
    assert error(result.x, stacked_solution(A, b, **keywords)) < 1e-7


@by_approximate
@pytest.mark.parametrize("seed", range(CASES // 5))
def test_columns_in_other_units_hide_no_null_vector(route, seed):
    rng = np.random.default_rng(seed)
    parts = effects(rng, int(rng.integers(100, 300)))[: rng.choice([2, 2, 3])]
    A = sparse.hstack(parts, format="csr")
    A = edges(*rng.integers(150, size=(2, 500))) if seed % 4 == 3 else A
    spread = 10 ** -rng.uniform(0, 13 if seed % 2 else 2)
    chosen = rng.random(A.shape[1]) < rng.choice([0.02, 1])
    A = sparse.csr_array(A * 10 ** (spread * rng.uniform(-1, 1, A.shape[1]) * chosen))
    A = A.T if seed % 3 == 0 else A
    b = rng.standard_normal(A.shape[0])
    result = rk.solve(A, b)
    assert result.converged and error(result.x, lapack(A, b)) < 1e-7, result.plan


@by_approximate
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("damp", [0, 0.01])
def test_a_panel_with_normalised_columns_is_factored_as_the_plain_one(
    route, monkeypatch, wide, damp
):
    monkeypatch.setattr(approximate, "_probed", None)  # an exact graph needs no probe
    monkeypatch.setattr(Graph, "_null_if_shallow", lambda *_: None)
    rng = np.random.default_rng(1)
    plain = sparse.hstack(effects(rng, 120)[:2], format="csr")
    b = rng.standard_normal(plain.shape[wide])
    for A in plain, sparse.csr_array(plain / np.sqrt(plain.sum(axis=0))):
        A = A.T if wide else A
        result = rk.solve(A, b, damp=damp)
        assert result.converged and error(result.x, stacked_solution(A, b, damp=damp)) < 1e-7


def test_a_panel_with_weights_on_rows_and_columns_is_not_taken_for_a_graph(monkeypatch):
    rng, people = np.random.default_rng(0), 30_000
    person = np.repeat(np.arange(people), 4)
    firm = (person // 5 + rng.integers(3, size=len(person))) % (people // 5)
    A = sparse.hstack([indicators(person), indicators(firm)], format="csr")
    A = sparse.csr_array(A * rng.uniform(0.2, 5, A.shape[1]) * rng.uniform(0.5, 2, (len(firm), 1)))
    x = A.T @ rng.standard_normal(len(firm))
    monkeypatch.setattr(approximate, "_probed", lambda *_: pytest.fail("an inner iteration ran"))
    result = rk.solve(A, A @ x)
    assert result.converged and error(result.x, x) < 1e-8
    assert "not diagonally dominant" in str(result.plan)


def test_a_third_effect_at_random_needs_no_factor_of_its_own(factored):
    rng = np.random.default_rng(0)
    person, firm, at_random, _ = effects(rng, 12_000)
    A = sparse.hstack([person, firm, at_random], format="csr")
    x = A.T @ rng.standard_normal(A.shape[0])
    result = rk.solve(A, A @ x)
    assert result.converged and error(result.x, x) < 1e-7
    assert result.passes <= 8 and "given up" not in str(result.plan)
    ((columns, ties),) = factored
    assert columns == firm.shape[1] + at_random.shape[1] and 0 < ties <= firm.shape[1]


def test_a_random_graph_in_many_parts_is_not_factored(factored):
    rng = np.random.default_rng(0)
    A = edges(*rng.integers(20_000, size=(2, 45_000)))
    b = rng.standard_normal(A.shape[0])
    result = rk.solve(A, b)
    assert result.converged and error(result.x, lsmr(A, b, atol=1e-14, btol=1e-14)[0]) < 1e-7
    assert factored == [(A.shape[1], 0)]
    parts = sparse.csgraph.connected_components(A.T @ A)[0]
    assert result.plan.rank == A.shape[1] - parts


@by_approximate
def test_a_chain_that_only_a_weak_hub_makes_shallow_is_factored_after_all(route, factored):
    nodes = np.arange(1, 500)
    weights = np.append(np.ones(498), np.full(499, 1e-3))
    A = edges(np.append(nodes[:-1], 0 * nodes), np.append(nodes[1:], nodes), weights)
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    assert_solves(rk.solve(A, b), A, b)
    assert [ties for _, ties in factored] == [0, A.shape[0]]


@by_approximate
@pytest.mark.parametrize("weight", [1e-2, 1e-4, 1e-6])
def test_a_weak_tie_between_two_random_graphs_is_not_missed(route, weight):
    rng = np.random.default_rng(0)
    ends = np.hstack([rng.integers(150, size=(2, 900)), rng.integers(150, 300, size=(2, 900))])
    A = edges(*np.hstack([ends, [[0], [299]]]), np.append(np.ones(1800), weight))
    b = A @ (np.arange(300) // 150 + rng.standard_normal(300))
    assert_solves(rk.solve(A, b), A, b)


@by_approximate
def test_an_elimination_that_is_too_large_is_left_out(route, factored, monkeypatch):
    monkeypatch.setattr(Graph, "_sum", lambda *_: None)
    A = sparse.hstack(effects(np.random.default_rng(0), 120)[:2], format="csr")
    b = np.random.default_rng(1).standard_normal(A.shape[0])
    assert_solves(rk.solve(A, b), A, b)
    assert factored[0][0] == A.shape[1]


@pytest.mark.parametrize("route", ["diagonal"], indirect=True)
@pytest.mark.parametrize("misfit", [0, 1e-12, 1e-9, 1e-6, 1])
def test_a_wide_null_space_costs_a_restart_only_if_b_leaves_the_range(route, misfit):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 400))
    A = np.vstack([A, rng.standard_normal((5, 60)) @ A / 8]) * np.geomspace(1, 30, 65)[:, None]
    b = A @ rng.standard_normal(400) + misfit * np.linalg.norm(A) * rng.standard_normal(65)
    result = rk.solve(A, b)
    assert result.converged and error(result.x, lapack(A, b)) < 1e-8
    if misfit in (0, 1):
        assert ("null space" in str(result.plan)) == bool(misfit)


@pytest.mark.parametrize("route", ["diagonal"], indirect=True)
@pytest.mark.parametrize("tiny", [0, 1e-4])
def test_mild_scaling_is_given_up_at_the_first_sign_of_a_null_space(route, tiny):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((3000, 100))
    A[:, -1] = A[:, 0] + tiny * A[:, -1]
    A, b = A * np.linspace(1, 2, 100), A @ rng.standard_normal(100)
    result = rk.solve(A, b)
    assert_solves(result, A, b)
    assert "seems to have a null space" in str(result.plan)


@pytest.mark.parametrize("side", [300, 450])
@pytest.mark.slow
def test_no_factor_is_made_where_damping_assures_a_short_chain(side):
    """The probe's first steps on a mesh foretell several times the passes that are needed."""
    step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    same = sparse.eye_array(side)
    A = sparse.vstack([sparse.kron(same, step), sparse.kron(step, same)], format="csr")
    b, damp = np.random.default_rng(0).standard_normal(A.shape[0]), 0.5
    result = rk.solve(A, b, damp=damp)
    assert result.converged and result.plan.metric == "diagonal"
    assert error(result.x, lsmr(A, b, damp, 1e-14, 1e-14)[0]) < 1e-8


@by_approximate
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("edges", [400, 900, 3600])
@pytest.mark.parametrize("factors", [1, -3.5, 2j])
def test_repeated_columns_leave_a_graph_a_graph(factors, edges, wide, route):
    rng, n = np.random.default_rng(edges), 300
    ends = rng.integers(n, size=(2, edges))
    A = np.eye(n)[ends[0]] - np.eye(n)[ends[1]]
    A = np.hstack([A, factors * A[:, [*rng.integers(n, size=20), 7, 7]]])
    A = A.T if wide else A
    b = rng.standard_normal(len(A))
    result = rk.solve(sparse.csr_array(A), b)
    assert_solves(result, A, b)
    assert result.plan.metric == route and "given up" not in str(result.plan)
    assert result.plan.rank == np.linalg.matrix_rank(A)
