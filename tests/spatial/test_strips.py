import numba
import numpy as np
import pytest

from standmap.numerics import strips
from standmap.numerics.lanes import SINGLES


@pytest.mark.parametrize("sums", [2, 4])
def test_a_product_is_right_for_either_kind_of_processor(sums, monkeypatch):
    monkeypatch.setattr(strips, "SUMS", sums)
    multiply, rng = numba.njit(strips.multiply.py_func), np.random.default_rng(0)
    strip = rng.normal(size=(7, SINGLES)).astype(np.float32)
    for rows in range(10):
        matrix = rng.normal(size=(rows, 6)).astype(np.float32)
        out = np.full((12, SINGLES), np.nan, np.float32)
        multiply(matrix, strip, out)
        np.testing.assert_allclose(out[:rows], matrix @ strip[:6], atol=1e-5)
        assert np.isnan(out[rows:]).all()
