"""One pass over a shard at a given beta: the sums from which every method makes its representatives."""

import numpy as np

from smr_client.blocks.blocking import Found
from smr_client.blocks.tally import Tally
from smr_client.design.design_info import DesignInfo
from smr_client.design.shards import Shard
from smr_common.arrays import Floats
from smr_common.choices import Method, Robust
from smr_common.refusals import Code, Refusal


def working_sums(design: DesignInfo, method: Method | None, beta: Floats, shard: Shard) -> Found:
    """Sum by block what `method` needs, or with None only the scalars. x is a row of the shifted matrix.

    Always: w, r, |r| and Pearson's r^2 / w, and the site's deviance.
    smr-exact: w x and r x, the site's information, and for a sandwich the site's r^2 x x'.
    smr: r x and the sums of equation 3.3, and the range of eta.
    All but smr-exact: the prior weight, and its products with x and y.
    """
    glm, shifted = design.model.glm, design.shifted(beta)
    robust = method is Method.SMR_EXACT and design.model.fit.robust is not Robust.NONE
    labels, tallies = [], []
    site: dict[str, Floats] = {}
    with np.errstate(all="ignore"):
        for rows, starts, blocks in shard.tiles(design.tile_rows):
            matrix = design.matrix(rows)
            eta = matrix.times(shifted)
            mu, w, r = glm.weights(eta, rows.y, rows.weight)
            if not glm.all_valid(mu):
                raise Refusal(Code.OUT_OF_DOMAIN)
            loads = {"w": w, "|r|": np.abs(r)}
            terms = {"r": r, "pearson": r * r / w}
            extremes: dict[str, Floats] = {}
            vectors: dict[str, Floats] = {}
            deviance = glm.deviance(rows.y, mu, rows.weight) + glm.deviance_beyond_bounds(eta, r)
            whole = {"deviance": np.array(deviance)}
            if method is Method.SMR_EXACT:
                vectors["w x"], vectors["r x"], whole["information"] = matrix.moments(w, r, starts)
            elif method is not None:
                loads["prior"], terms["prior y"] = rows.prior, rows.prior * rows.y
                vectors["prior x"] = matrix.run_sums(loads["prior"], starts)
            if method is Method.SMR:
                pull = loads["prior"] * glm.nu(eta) * eta
                loads["|nu eta|"] = np.abs(pull)
                terms |= {"nu eta": pull, "nu eta y": pull * rows.y}
                extremes = {"eta": eta, "-eta": -eta}
                vectors["r x"] = matrix.run_sums(r, starts)
            if robust:
                squares = r * r
                whole["meat"], whole["r^2"] = matrix.gram(squares), np.array(squares.sum())
            sums = {name: np.add.reduceat(values, starts) for name, values in (loads | terms).items()}
            peaks = {name: np.maximum.reduceat(values, starts) for name, values in (loads | extremes).items()}
            labels.append(blocks)
            tallies.append(Tally(sums | vectors, peaks))
            site = {name: site.get(name, 0.0) + array for name, array in whole.items()}
    return np.concatenate(labels), Tally.join(tallies), site
