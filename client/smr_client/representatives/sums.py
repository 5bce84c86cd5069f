"""One pass over a shard at a given beta: the sums from which every method makes its representatives.

x is a row of the shifted matrix, w its working weight and r its score weight.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from smr_client.blocks.tally import Maxima, SquaredWeight, Weight, combine, concatenate
from smr_client.design.design_info import DesignInfo
from smr_client.design.people import ByPerson
from smr_client.design.rows import Columns
from smr_client.design.shards import Shard
from smr_common.arrays import Floats, Ints
from smr_common.choices import Method, Robust
from smr_common.refusals import Code, Refusal


@dataclass(frozen=True)
class DesignSums:
    """For smr-exact."""

    w_x: Floats
    r_x: Floats


@dataclass(frozen=True)
class Means:
    """For the paper's methods: sums under the prior weights."""

    prior: Weight
    y: Floats
    x: Floats


@dataclass(frozen=True)
class Matching:
    """For smr: the score, the sums of equation 3.3, and the range of eta."""

    r_x: Floats
    abs_nu_eta: Weight
    nu_eta: Floats
    nu_eta_y: Floats
    eta: Maxima
    minus_eta: Maxima


@dataclass(frozen=True)
class BlockSums:
    w: Weight
    abs_r: Weight
    pearson: SquaredWeight
    r: Floats
    moments: DesignSums | None
    means: Means | None
    matching: Matching | None


@dataclass(frozen=True)
class Sandwich:
    meat: Floats  # The sum of r^2 x x'.
    squares: Floats  # The sum of r^2.


@dataclass(frozen=True)
class SiteSums:
    deviance: Floats
    information: Floats | None
    sandwich: Sandwich | None


def working_sums(
    design: DesignInfo, method: Method | None, beta: Floats, shard: Shard
) -> tuple[Ints, BlockSums, SiteSums]:
    """Sum by run what `method` needs, or with None only the scalars. The first array has each run's block."""
    shifted = design.shifted(beta)
    with np.errstate(all="ignore"):
        tiles = shard.column_tiles(design.tile_rows)
        found = [(blocks, *_tile_sums(design, method, shifted, rows, starts)) for rows, starts, blocks in tiles]
        labels, runs, sites = zip(*found, strict=True)
        return np.concatenate(labels), concatenate(runs), reduce(combine, sites)


def _tile_sums(
    design: DesignInfo, method: Method | None, shifted: Floats, columns: Columns, starts: Ints
) -> tuple[BlockSums, SiteSums]:
    def total(values: Floats) -> Floats:
        return np.add.reduceat(values, starts)

    glm, matrix, rows = design.model.glm, design.matrix(columns), columns.rest
    eta = matrix.times(shifted)
    mu, w, r = glm.weights_of_rows(eta, rows.y, rows.weight)
    if not glm.all_valid(mu):
        raise Refusal(Code.OUT_OF_DOMAIN)
    deviance = glm.deviance(rows.y, mu, rows.weight) + glm.deviance_beyond_bounds(eta, r)
    moments = means = matching = information = sandwich = None
    if method is Method.SMR_EXACT:
        w_x, r_x, information = matrix.moments(w, r, starts)
        moments = DesignSums(w_x, r_x)
        if design.model.fit.robust is not Robust.NONE:
            sandwich = Sandwich(matrix.gram(r * r), np.array((r * r).sum()))
    elif method is not None:
        prior = rows.prior
        means = Means(Weight.of_runs(prior, starts), total(prior * rows.y), matrix.run_sums(prior, starts))
    if method is Method.SMR:
        pull = rows.prior * glm.nu(eta) * eta
        ends = (Maxima(np.maximum.reduceat(values, starts)) for values in (eta, -eta))
        r_x, size = matrix.run_sums(r, starts), Weight.of_runs(np.abs(pull), starts)
        matching = Matching(r_x, size, total(pull), total(pull * rows.y), *ends)
    weights = Weight.of_runs(w, starts), Weight.of_runs(np.abs(r), starts)
    runs = BlockSums(*weights, SquaredWeight.of_runs(r * r / w, starts), total(r), moments, means, matching)
    return runs, SiteSums(np.array(deviance), information, sandwich)


def person_loads(design: DesignInfo, method: Method | None, beta: Floats, size: int, shard: Shard) -> ByPerson:
    """Sum by person in each of `size` blocks the weights of `BlockSums`, in their order, and then r squared."""
    glm, shifted, parts = design.model.glm, design.shifted(beta), []
    with np.errstate(all="ignore"):
        for rows, starts, blocks in shard.tiles(design.tile_rows):
            eta = design.matrix(rows).times(shifted)
            _, w, r = glm.weights_of_rows(eta, rows.y, rows.weight)
            loads = [w, np.abs(r), r * r / w] + [rows.prior] * (method not in (None, Method.SMR_EXACT))
            if method is Method.SMR:
                loads.append(np.abs(rows.prior * glm.nu(eta) * eta))
            groups = np.repeat(blocks, np.diff(starts, append=len(rows)))
            parts.append(ByPerson.of(rows.units, [*loads, r * r], groups, size))
    return ByPerson.join(parts)
