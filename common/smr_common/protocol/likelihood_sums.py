"""The sums of models with a variance parameter v, and of clusters. Sites and the aggregator share their layout.

x is a row of the design less the party's `shift`, which is all zero without an intercept.
"""

from typing import NamedTuple

from smr_common.arrays import Floats

START, DERIVATIVES, CROSS_PRODUCTS, CLUSTERS = "start", "derivatives", "cross-products", "clusters"


class StartSums(NamedTuple):
    """Least squares for a first estimate. z is the link of a smoothed response, less the offset."""

    gram: Floats  # Of (x, z), under the prior weights.
    shift: Floats  # Of (x, z).
    weight: Floats
    likelihood_constant: Floats
    groups: Floats


class Derivatives(NamedTuple):
    """Minus the log-likelihood at (beta, v), with its derivatives in that order."""

    value: Floats
    gradient: Floats
    hessian: Floats
    precisions: Floats  # The sums of 1 / (v + noise variance) over the groups, and of its square.


class CrossProducts(NamedTuple):
    """A linear mixed model at one ratio v of the variances. The first axis runs over 0, 1 and 2 derivatives in v."""

    products: Floats  # (x, z)' inverse(V) (x, z)
    log_determinant: Floats  # Of V.


class ClusterSums(NamedTuple):
    meat: Floats  # The sum of each cluster's score times its transpose.
    shift: Floats
    clusters: Floats


def shapes_of(subject: str, p: int) -> list[tuple[int, ...]]:
    q = p + 1
    shapes: dict[str, list[tuple[int, ...]]] = {
        START: [(q, q), (q,), (1,), (1,), (1,)],
        DERIVATIVES: [(1,), (q,), (q, q), (2,)],
        CROSS_PRODUCTS: [(3, q, q), (3,)],
        CLUSTERS: [(p, p), (p,), (1,)],
    }
    return shapes.get(subject, [])
