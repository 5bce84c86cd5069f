"""The sums of models with a variance parameter v, and of clusters. Sites and the aggregator share their layout.

x is a row of the design less the party's `shift`, which is all zero without an intercept.
"""

from typing import NamedTuple

from smr_common.arrays import Floats
from smr_common.protocol.declarations import Array, Declared, Form, Needs
from smr_common.protocol.messages import Sums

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


_SHIFT = "The weighted means of the numeric columns"
START_SUMS = Declared(
    "Round 1 of a mixed model, of an estimated theta, or of a penalty with an offset",
    Array("gram", ("q", "q"), "Cross-products of the design and the smoothed response"),
    Array("shift", ("q",), f"{_SHIFT}, and of that response", Needs.MEANS),
    Array("weight", (1,), "The sum of the prior weights"),
    Array("likelihood_constant", (1,), "The part of the log-likelihood that no coefficient changes"),
    Array("groups", (1,), "The count of groups or clusters", Needs.ROWS),
)
DERIVATIVE_SUMS = Declared(
    "Their later rounds, unless the model is linear",
    Array("value", (1,), "Minus the log-likelihood"),
    Array("gradient", ("q",), "Its derivatives in the coefficients and the variance"),
    Array("hessian", ("q", "q"), "Its second derivatives"),
    Array("precisions", (2,), "The groups' precisions, and their squares, summed"),
)


def derivative_shapes(p: int) -> dict[str, tuple[int, ...]]:
    return Form(Sums, DERIVATIVE_SUMS.sized(q=p + 1)).shapes


CLUSTER_SUMS = Declared(
    "A GLM with `--cluster`, or with `--impute` and `--robust`, at the end",
    Array("meat", ("p", "p"), "Each cluster's score times its transpose, summed"),
    Array("shift", ("p",), _SHIFT, Needs.MEANS),
    Array("clusters", (1,), "The count of clusters", Needs.ROWS),
)
