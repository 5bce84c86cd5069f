"""At a site: a linear mixed model's cross-products. One pass serves every round."""

from functools import partial

import numpy as np

from smr_client.work.groups import GroupedTile, Groups, TileSums, scan
from smr_client.work.likelihood_work import Addends, Response, cross_products
from smr_client.work.model_rows import ModelRows
from smr_common.protocol.likelihood_sums import CrossProducts


class GroupMeans:
    """Each group's weight and means of (x, z), and the cross-products within the groups."""

    def __init__(self, rows: ModelRows, groups: Groups, response: Response) -> None:
        self.rows = rows
        sums, gram, people = scan(rows, groups, partial(_sums, response))
        assert people
        self._people, self._weights, self._means = people, sums[:, -1], sums[:, :-1] / sums[:, -1:]
        self._within = gram - self._means.T @ sums[:, :-1]

    def at(self, v: float) -> Addends:
        """`v` is the groups' variance over the residual variance."""
        precision = self._weights / (1 + v * self._weights)
        slopes = precision, -np.square(precision), 2 * precision**3
        products = np.array([(self._means.T * slope) @ self._means for slope in slopes])
        products[0] += self._within
        log_determinant = np.array([np.log1p(v * self._weights).sum(), slopes[0].sum(), slopes[1].sum()])
        return Addends(CrossProducts(products, log_determinant), self._people)


def _sums(response: Response, tile: GroupedTile) -> TileSums:
    prior, z, matrix = tile.rows.prior, response.z(tile.rows), tile.matrix
    gram = cross_products(matrix.gram(prior), matrix.transposed_times(prior * z), (prior * z) @ z)
    return TileSums(
        np.hstack([tile.design_totals(prior), tile.totals(prior * z, prior)]), gram, response.loads(tile.rows)
    )
