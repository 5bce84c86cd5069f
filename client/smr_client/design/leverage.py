"""The largest leverage at a site: how nearly the design, with the offset, singles out one person."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.hashing import Hashes
from smr_client.design.people import ByPerson
from smr_client.design.shards import Shard, StoredRows
from smr_client.executors import Executor
from smr_common.arrays import Floats
from smr_common.formula.spelling import spell
from smr_common.statistics.scoring import inverse_root, spectrum

_AT_ONCE = 16  # People whose own X'X is summed in one pass.


def largest_leverage(
    design: DesignInfo,
    shards: Sequence[Shard],
    sample: StoredRows,
    harmless: float,
    executor: Executor,
    reach: Floats | None = None,
) -> tuple[float, str]:
    """Return the largest hat value under the prior weights, and the term that does most to cause it.

    Where a quick upper bound is under `harmless`, return that instead. `reach` bounds each column's size, times the
    root of the prior weight, and gives such a bound with no pass at all.
    """
    (scale,) = executor.map(partial(_bounding_scale, design), [sample])
    if scale is not None and not design.has_units:
        with np.errstate(all="ignore"):
            if reach is not None and (bound := float(scale @ np.square(reach))) < harmless:
                return bound, ""
        if (bound := max(executor.map(partial(_bound, design, scale), shards))) < harmless:
            return bound, ""
    return leverage_under(gram_of(design, shards, executor), design, shards, executor, harmless)


def gram_of(design: DesignInfo, shards: Sequence[Shard], executor: Executor) -> Floats:
    return sum(executor.map(partial(_gram, design), shards), np.zeros((design.p + 1, design.p + 1)))


def leverage_under(
    gram: Floats, design: DesignInfo, shards: Sequence[Shard], executor: Executor, harmless: float = 0.1
) -> tuple[float, str]:
    """Return the largest leverage of these shards' people among all the rows that `gram` sums, and its term."""
    if not np.isfinite(gram).all():
        return np.inf, ""
    root = inverse_root(gram)
    if design.has_units:
        leverage, column = _largest_of_people(design, root, shards, executor, harmless)
    else:
        leverage, column = max(executor.map(partial(_largest, design, root @ root.T), shards), default=(0.0, 0))
    offsets = design.model.fit.formula.offsets
    return leverage, spell(offsets[0]) if offsets and column == design.p else design.layout.term_of(column)


def _largest_of_people(
    design: DesignInfo, root: Floats, shards: Sequence[Shard], executor: Executor, harmless: float
) -> tuple[float, int]:
    """A person's leverage is the largest share that their rows hold of any combination of the columns.

    That is the top eigenvalue of their part of the hat matrix. The sum of their rows' leverages bounds it, and
    stands in for it once it is `harmless`.
    """
    traces = ByPerson.join(executor.map(partial(_traces, design, root @ root.T), shards), loads=1)
    order = np.argsort(-traces.sums[0], kind="stable")
    largest = (0.0, 0)
    for start in range(0, len(order), _AT_ONCE):
        people = order[start : start + _AT_ONCE]
        bound = float(traces.sums[0, people[0]])
        if traces.units is None or bound <= max(harmless, largest[0]):
            return max(largest, (bound, 0))
        for gram in sum(executor.map(partial(_grams_of, design, traces.units[people]), shards), np.zeros(1)):
            values, vectors = np.linalg.eigh(root.T @ gram @ root)
            pull = root @ vectors[:, -1]
            largest = max(largest, (float(values[-1]), _column_behind(design, gram @ pull, pull)))
    return largest


def _traces(design: DesignInfo, inverse: Floats, shard: Shard) -> ByPerson:
    tiles = [rows for rows, _, _ in shard.tiles(design.tile_rows)]
    leverages = np.concatenate([design.matrix(rows).quadratic_forms(inverse) * rows.prior for rows in tiles])
    return ByPerson.of(shard.stored.load().units, [leverages])


def _grams_of(design: DesignInfo, people: Hashes, shard: Shard) -> Floats:
    grams = np.zeros((len(people), design.p + 1, design.p + 1))
    for rows, _, _ in shard.tiles(design.tile_rows):
        for gram, person in zip(grams, people, strict=True):
            if len(own := rows.take(np.flatnonzero(rows.units == person))):
                gram += design.matrix(own).gram(own.prior)
    return grams


def _column_behind(design: DesignInfo, x: Floats, pull: Floats) -> int:
    # A lone reference level shows in the intercept; the factor's columns then pull against it.
    shares = np.abs(np.where(x != 0, x, design.shift == 0) * pull)
    shares[: design.layout.intercept] = 0
    return int(shares.argmax())


def _bounding_scale(design: DesignInfo, sample: StoredRows) -> Floats | None:
    """Return s such that the sum of s x^2 is at least any row's leverage, or None if the sample is singular.

    The sample's X'X is no larger than the site's, and no smaller than its diagonal times its least eigenvalue.
    """
    gram = _gram(design, Shard.of_one_run(sample))
    diagonal, values = np.diag(gram), spectrum(gram)[1]
    if not 0 < len(values) == np.count_nonzero(diagonal):
        return None
    return np.asarray(1 / np.maximum(diagonal * values.min(), 1e-300))


def _bound(design: DesignInfo, scale: Floats, shard: Shard) -> float:
    with np.errstate(all="ignore"):
        tiles = (rows for rows, _, _ in shard.tiles(design.tile_rows))
        return max(float((design.matrix(rows).squared_norms(scale) * rows.prior).max()) for rows in tiles)


def _gram(design: DesignInfo, shard: Shard) -> Floats:
    with np.errstate(all="ignore"):
        grams = (design.matrix(rows).gram(rows.prior) for rows, _, _ in shard.tiles(design.tile_rows))
        return sum(grams, np.zeros(1))


def _largest(design: DesignInfo, inverse: Floats, shard: Shard) -> tuple[float, int]:
    largest = (0.0, 0)
    for rows, _, _ in shard.tiles(design.tile_rows):
        matrix = design.matrix(rows)
        leverages = matrix.quadratic_forms(inverse) * rows.prior
        row = int(leverages.argmax())
        if leverages[row] > largest[0]:
            x = matrix.row(row)
            largest = float(leverages[row]), _column_behind(design, x, inverse @ x)
    return largest
