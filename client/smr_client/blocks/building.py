"""The second pass of a job: sample the rows, learn the partition, and sort each piece into a shard."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from smr_client.blocks.blocking import Blocks, describe_runs
from smr_client.blocks.partitions import Cutter, learn_cutter, sample_rows, stays_within_files
from smr_client.blocks.tally import Tally
from smr_client.design.blueprint import Blueprint
from smr_client.design.frames import Frame, frame_of
from smr_client.design.pieces import Piece
from smr_client.design.rows import Rows
from smr_client.design.shards import Shard, Shelf, StoredRows, sort_rows
from smr_client.disclosure.rules import Rules
from smr_client.executors import Executor
from smr_common.arrays import Floats
from smr_common.choices import Method
from smr_common.exchange import ResponseSums
from smr_common.glm import Glm
from smr_common.limits import LIMITS
from smr_common.refusals import Code, Refusal

ROUGH_FIT_ROWS = 50_000
_SAMPLE_CELLS = 2**24
Counted = Sequence[tuple[Piece, int]]  # Each piece with the number of its rows that the model keeps.


@dataclass(frozen=True)
class Built:
    blocks: Blocks  # Still to be formed or restored.
    sample: StoredRows
    response: ResponseSums


def build(
    blueprint: Blueprint, pieces: Counted, rules: Rules, executor: Executor, shelf: Shelf, cutter: Cutter | None = None
) -> Built:
    """Sort all rows by the given cutter, or else by the partition that the fit names."""
    pieces = [(piece, kept) for piece, kept in pieces if kept]
    ((sample, means),) = executor.map(partial(_shelve_sample, blueprint, shelf), [pieces])
    blueprint.centre_on(means)
    scopes: dict[int | None, list[tuple[Piece, int]]] = {}
    for piece, kept in pieces:
        scopes.setdefault(piece.file if stays_within_files(blueprint.model.fit) else None, []).append((piece, kept))
    learn = partial(_learn, blueprint, rules, sum(kept for _, kept in pieces))
    cutters = [cutter] * len(scopes) if cutter else executor.map(learn, scopes.items())
    tasks = [(piece, own) for own, scope in zip(cutters, scopes.values(), strict=True) for piece, _ in scope]
    built, sums = [], []
    cells = np.zeros(0, dtype=np.uint64)
    for shard, tally, response in executor.map(partial(_sort_piece, blueprint, shelf), tasks):
        built.append((shard, tally))
        sums.append(response)
        cells = np.concatenate([cells, shard.labels.astype(np.uint64)])
        if len(cells) > LIMITS.grid_cells and len(cells := np.unique(cells)) > LIMITS.grid_cells:
            raise Refusal(Code.TOO_MANY_BLOCKS, detail=f"The partition has over {LIMITS.grid_cells:,} cells.")
    return Built(Blocks(blueprint, built, executor, shelf), sample, blueprint.model.glm.pool(sums))


def _draw(blueprint: Blueprint, pieces: Counted, wanted: int) -> Rows:
    """Return about `wanted` rows, each piece giving its share, or all rows if there are no more."""
    rng = np.random.default_rng(blueprint.model.fit.seed)
    wanted = min(wanted, max(10 * blueprint.p, _SAMPLE_CELLS // blueprint.dense_width))
    share = wanted / sum(kept for _, kept in pieces)
    parts = []
    for piece, kept in pieces:
        chosen = None
        if share < 1:
            chosen = np.sort(rng.choice(piece.rows, max(1, int(share * piece.rows)), replace=False, shuffle=False))
        parts.append(blueprint.rows(frame_of(blueprint.model, piece, chosen)))
        if not len(parts[-1]):
            parts[-1] = blueprint.rows(frame_of(blueprint.model, piece))[: max(1, int(share * kept))]
    return Rows.join(parts)[:wanted]


def _shelve_sample(blueprint: Blueprint, shelf: Shelf, pieces: Counted) -> tuple[StoredRows, Floats]:
    sample = _draw(blueprint, pieces, ROUGH_FIT_ROWS)
    with np.errstate(all="ignore"):
        if not all(np.isfinite(np.square(array).sum()) for array in (sample.numbers, sample.y)):
            raise Refusal(Code.NOT_FINITE, detail="A column is too large to be squared. Rescale it.")
    return shelf.put(sample), sample.numbers.mean(axis=1)


def _learn(blueprint: Blueprint, rules: Rules, site_rows: int, scope: tuple[int | None, Counted]) -> Cutter:
    file, pieces = scope
    sample = _draw(blueprint, pieces, sample_rows(blueprint.model.fit))
    return learn_cutter(blueprint, rules, sample, sum(kept for _, kept in pieces), site_rows, file)


def _sort_piece(blueprint: Blueprint, shelf: Shelf, task: tuple[Piece, Cutter]) -> tuple[Shard, Tally, ResponseSums]:
    piece, cutter = task
    frame = frame_of(blueprint.model, piece)
    rows = blueprint.rows(frame)
    features = blueprint.features(rows)
    keys = cutter.keys(rows, features)
    ordered, starts, labels = sort_rows(rows, keys)
    tally = describe_runs(blueprint.features(ordered), starts)
    if blueprint.model.fit.method is Method.MIDPOINT:
        middles = cutter.midpoints(rows, features).take(np.argsort(keys, kind="stable"), axis=1)
        tally.sums["middles"] = describe_runs(middles, starts).sums["features"]
    return Shard(shelf.put(ordered), starts, labels), tally, _response_sums(blueprint.model.glm, frame, rows)


def _response_sums(glm: Glm, frame: Frame, rows: Rows) -> ResponseSums:
    y, prior = rows.y, rows.prior
    if rows.weight is None and glm.family_name.is_binomial and not y @ (y - 1):  # Two weighted rows say it all.
        events = y.sum()
        y, prior = np.array([0.0, 1.0]), np.array([len(y) - events, events])
        y, prior = y[prior > 0], prior[prior > 0]
    weight = float(prior.sum())
    mean = float(y @ prior) / weight
    trials = prior if frame.trials is None else frame.trials
    constant = glm.family.likelihood_constant(y, prior, trials) if glm.family.has_likelihood else 0.0
    deviance = 0.0 if y.min() == y.max() else glm.deviance(y, np.full(len(y), mean), prior)
    return ResponseSums(weight, mean, deviance, constant)
