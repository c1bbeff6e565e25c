import numpy as np
import pytest

from rebk_dask.numeric import add_multiples, norms

LAYOUTS = {
    "columns": np.asfortranarray,
    "rows": np.ascontiguousarray,
    "strided": lambda it: np.repeat(it, 2, axis=0)[::2],
    "complex": lambda it: np.asfortranarray(it, complex),
    "unaligned": lambda it: np.ndarray(
        it.shape, float, bytearray(b"-" + it.tobytes("F")), 1, order="F"
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(), (2,), (1500, 1)])
def test_multiples_are_added_in_place(layout, shape):
    rng = np.random.default_rng(0)
    (total, vectors), factors = rng.random((2, 1500, 2)), rng.random(shape)
    expected, total = total + factors * vectors, LAYOUTS[layout](total)
    add_multiples(total, factors, np.asfortranarray(vectors))
    np.testing.assert_allclose(total, expected, 1e-15)


@pytest.mark.parametrize("size", [0, 1e-200, 1e200])
@pytest.mark.parametrize("rows", [4, 1600])
def test_norms_whose_squares_are_out_of_range(size, rows):
    np.testing.assert_allclose(norms(np.full((rows, 2), size * 1.0)), size * rows**0.5)
