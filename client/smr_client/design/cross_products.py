"""X' diag(w) X of a dense matrix, given as (columns, rows).

BLAS first packs its operands, which for a narrow matrix takes longer than the product. So each width has its own way.
"""

import functools

import numpy as np
from threadpoolctl import threadpool_info

from smr_common.arrays import Floats

_FEW_COLUMNS, _MANY_ROWS = 10, 2**12
# On these processors OpenBLAS packs nothing for a result of up to 1,200 cells: a strip of 8 columns by 150.
_WITH_SMALL_KERNELS = ("SkylakeX", "Cooperlake", "SapphireRapids")
_STRIP_COLUMNS, _STRIP_ROWS, _STRIPPED_WIDTHS = 8, 256, range(5, 151)


@functools.cache
def _has_small_kernels() -> bool:
    """SciPy's wheel has a BLAS of its own. Whether that is loaded yet must not change a sum's last bit."""
    loaded = [library for library in threadpool_info() if library["user_api"] == "blas"]
    of_numpy = [library for library in loaded if "/numpy.libs/" in library["filepath"]] or loaded
    return bool(of_numpy) and all(library.get("architecture") in _WITH_SMALL_KERNELS for library in of_numpy)


def cross_products(dense: Floats, w: Floats, *, intercept: bool, signed: bool) -> Floats:
    """`intercept` says that the first column is all ones, and `signed` that a weight may be negative."""
    if len(w) >= _MANY_ROWS and len(dense) in _STRIPPED_WIDTHS and _has_small_kernels():
        return _in_strips(dense, w)
    if len(w) >= _MANY_ROWS and len(dense) <= _FEW_COLUMNS:
        return _by_columns(dense, w, intercept)
    if signed:
        return (dense * w) @ dense.T
    scaled = dense * np.sqrt(w)
    return scaled @ scaled.T


def _by_columns(dense: Floats, w: Floats, intercept: bool) -> Floats:
    """No BLAS packs anything for a product with a vector."""
    gram, scaled = np.empty((len(dense),) * 2), np.empty_like(w)
    for place, column in enumerate(dense):
        weighted = np.multiply(column, w, out=scaled) if place or not intercept else w
        gram[place, place:] = gram[place:, place] = dense[place:] @ weighted
    return gram


def _in_strips(dense: Floats, w: Floats) -> Floats:
    whole = len(w) - len(w) % _STRIP_ROWS
    gram = (dense[:, whole:] * w[whole:]) @ dense[:, whole:].T
    x, weights = dense[:, :whole].reshape(len(dense), -1, _STRIP_ROWS), w[:whole].reshape(-1, _STRIP_ROWS)
    for first in range(0, len(dense), _STRIP_COLUMNS):
        strip = slice(first, first + _STRIP_COLUMNS)
        gram[strip, first:] += ((x[strip] * weights).swapaxes(0, 1) @ x[first:].transpose(1, 2, 0)).sum(axis=0)
    return np.where(np.tri(len(dense), dtype=bool), gram.T, gram)
