"""The compiled sum of Gram matrices and the compiled transpose, against dense arithmetic."""

import numpy as np
import pytest
from scipy import sparse

from rebk_dask.execution.gram_sum import GramSum
from rebk_dask.matrix import csr


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("most", [1, 300, np.inf])
def test_a_sum_in_batches_of_any_size(dtype, most):
    start, other, B = (
        sparse.random_array((rows, 30), density=0.1, dtype=dtype, rng=seed, format="csr")
        for seed, rows in enumerate((30, 30, 200))
    )
    total = GramSum(start, most, sign=-1.0)
    for piece in total.pieces_of(B):
        total.add_gram_of(piece)
    total.add(other)
    G, dense = total.total(), B.toarray()
    expected = (start + other).toarray() - dense.conj().T @ dense
    np.testing.assert_allclose(G.toarray(), expected, atol=1e-13)
    assert G.nnz == np.count_nonzero(expected)  # no entry is there twice


@pytest.mark.parametrize("dtype", [bool, np.int8, np.int16, np.float32, float, complex])
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_columns_become_rows(dtype, index, monkeypatch):
    monkeypatch.setattr(csr, "_COMPILED_ENTRIES", 1)
    rng = np.random.default_rng(0)
    dense = (rng.integers(1, 100, (70, 40)) * (rng.random((70, 40)) < 0.2)).astype(dtype)
    dense[3], dense[:, -1] = 0, 0
    given = sparse.csc_matrix(dense)
    given.indices, given.indptr = given.indices.astype(index), given.indptr.astype(index)
    found = csr.canonical(given)
    assert found.format == "csr" and found.has_canonical_format
    np.testing.assert_array_equal(found.toarray(), dense)


def test_repeated_entries_of_a_narrow_type_are_added_without_overflow(monkeypatch):
    monkeypatch.setattr(csr, "_COMPILED_ENTRIES", 1)
    given = sparse.csc_array((np.full(3, 100, np.int8), [1, 0, 1], [0, 3]), (2, 1))
    np.testing.assert_array_equal(csr.canonical(given).toarray(), [[100], [200]])
