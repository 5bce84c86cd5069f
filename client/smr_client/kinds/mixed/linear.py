"""At a site: a linear mixed model's cross-products. One pass serves every round."""

from functools import partial

import numpy as np

from smr_client.reducer import Reduced
from smr_client.work.groups import GroupedTile, Groups, TileSums, scan
from smr_client.work.likelihood_work import Response
from smr_client.work.model_rows import ModelRows
from smr_common.arrays import Ints


class GroupMeans:
    """Each group's weight and means of (x, z), and the cross-products of all rows."""

    def __init__(self, rows: ModelRows, groups: Groups, response: Response) -> None:
        self.rows = rows
        sums, self._of_rows = scan(rows, groups, partial(_sums, response))
        self._weights, self._means = sums[:, -1], sums[:, :-1] / sums[:, -1:]

    def at(self, v: float, holders: Ints) -> Reduced:
        """`v` is the groups' variance over the residual variance."""
        weights, sums = self._weights, self._of_rows
        precision = weights / (1 + v * weights)
        for order, slope in enumerate((-v * weights * precision, -np.square(precision), 2 * precision**3)):
            sums = sums.with_groups("products", holders, slope, self._means, self._means, at=(order,))
        for order, terms in enumerate((np.log1p(v * weights), precision, -np.square(precision))):
            sums = sums.with_groups("log_determinant", holders, terms, at=(order,))
        return sums


def _sums(response: Response, tile: GroupedTile) -> TileSums:
    prior, q = tile.rows.prior, response.design.p + 1
    sums = tile.reducer({"products": (3, q, q), "log_determinant": (3,)})
    weighted = response.add_products(sums, tile.rows, "products", 0)
    return TileSums(np.hstack([tile.design_totals(prior), tile.totals(weighted, prior)]), sums)
