import numpy as np
import pytest

from smr_client.design import cross_products as module


@pytest.mark.parametrize("small_kernels", [False, True])
@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("rows", [0, 100, 4_096, 5_001])
def test_every_way_gives_the_weighted_cross_products(monkeypatch, small_kernels, signed, rows):
    monkeypatch.setattr(module, "_has_small_kernels", lambda: small_kernels)
    rng = np.random.default_rng(rows)
    for width in (1, 4, 5, 8, 9, 11, 51, 151):
        for intercept in (False, True):
            x, w = rng.normal(size=(width, rows + 7))[:, 7:], rng.uniform(-signed, 1, rows)
            if intercept:
                x[0] = 1.0
            found = module.cross_products(x, w, intercept=intercept, signed=signed)
            assert np.abs(found - np.einsum("ik,jk->ij", x * w, x)).max() < 1e-9
            assert signed or np.array_equal(found, found.T)
