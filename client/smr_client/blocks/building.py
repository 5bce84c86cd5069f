"""The second pass of a job: sample the rows, learn the partition, and sort each piece into a shard.

A large site makes one block for smr-exact, and leaves its rows where they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smr_client.blocks.blocking import Blocks, describe_runs
from smr_client.blocks.census import Census
from smr_client.blocks.partitions import Partitioner, learn_partitioner, sample_rows, stays_within_files
from smr_client.design.design_info import DesignInfo
from smr_client.design.frames import Frame, frame_of
from smr_client.design.pieces import Piece
from smr_client.design.rows import Rows
from smr_client.design.shards import Shard, ShardStore, StoredRows, sort_rows
from smr_client.executors import Executor
from smr_client.reducer import Reduced, Reducer
from smr_client.rules import Rules
from smr_common.arrays import Floats
from smr_common.choices import Method, PartitionName
from smr_common.formula.values import Numbers
from smr_common.limits import LIMITS
from smr_common.protocol.fit import Fit
from smr_common.refusals import Code, Refusal
from smr_common.statistics.glm import Glm

ROUGH_FIT_ROWS = 50_000
_LARGE_SITE_ROWS, _LARGE_SITE_CELLS = 2**18, 2**23
_SAMPLE_CELLS = 2**24
Counted = Sequence[tuple[Piece, int]]  # Each piece with the number of its rows that the model keeps.


@dataclass(frozen=True)
class Built:
    blocks: Blocks  # Still to be formed or restored.
    sample: StoredRows
    response: Reduced
    reach: Floats | None = None  # See `largest_leverage`.


def needs_no_sorting(design: DesignInfo, rows: int) -> bool:
    """Sorting costs as much as three rounds. A few blocks seldom save one, which counts only while rounds are quick."""
    fit = design.model.fit
    plain = fit.method is Method.SMR_EXACT and fit.partition is PartitionName.TREE and not fit.by
    large = rows >= _LARGE_SITE_ROWS and rows * design.dense_width >= _LARGE_SITE_CELLS
    return plain and large and fit.blocks <= Fit.blocks


def build_one_block(design: DesignInfo, pieces: Counted, executor: Executor, shard_store: ShardStore) -> Built:
    pieces = [(piece, kept) for piece, kept in pieces if kept]
    ((sample, means),) = executor.map(partial(_store_sample, design, shard_store), [pieces])
    design.centre_on(means)
    shards, responses, reaches = zip(*executor.map(partial(_keep_piece, design, shard_store), pieces), strict=True)
    censuses = (Census(np.array([float(kept)]), np.zeros((1, 1)), np.zeros((1, 0))) for _, kept in pieces)
    blocks = Blocks(design, list(zip(shards, censuses, strict=True)), executor, shard_store)
    return Built(blocks, sample, Reduced.join(responses), np.max(reaches, axis=0))


def _keep_piece(design: DesignInfo, shard_store: ShardStore, task: tuple[Piece, int]) -> tuple[Shard, Reduced, Floats]:
    piece, kept = task
    frame = frame_of(design.model, piece, whole=kept == piece.rows)
    columns = design.columns(frame)
    known = {id(values.data): values.bounds for values in frame.variables if isinstance(values, Numbers)}
    bounds = [known.get(id(column)) or (column.min(), column.max()) for column in columns.numbers]
    low, high = np.reshape(bounds, (-1, 2)).T
    heaviest = 1.0 if frame.weight is None else frame.weight.max()
    shard = Shard.of_one_run(shard_store.put_in_place(columns, piece))
    return shard, response_sums(design.model.glm, frame, columns.rest), design.reach(low, high) * np.sqrt(heaviest)


def build(
    design: DesignInfo,
    pieces: Counted,
    rules: Rules,
    executor: Executor,
    shard_store: ShardStore,
    partitioner: Partitioner | None = None,
) -> Built:
    """Sort all rows by the given partitioner, or else by the partition that the fit names."""
    pieces = [(piece, kept) for piece, kept in pieces if kept]
    ((sample, means),) = executor.map(partial(_store_sample, design, shard_store), [pieces])
    design.centre_on(means)
    scopes: dict[int | None, list[tuple[Piece, int]]] = {}
    for piece, kept in pieces:
        scopes.setdefault(piece.file if stays_within_files(design.model.fit) else None, []).append((piece, kept))
    learn = partial(_learn, design, rules, sum(kept for _, kept in pieces))
    partitioners = [partitioner] * len(scopes) if partitioner else executor.map(learn, scopes.items())
    tasks = [(piece, own) for own, scope in zip(partitioners, scopes.values(), strict=True) for piece, _ in scope]
    built, sums = [], []
    cells = np.zeros(0, dtype=np.uint64)
    for shard, census, response in executor.map(partial(_sort_piece, design, shard_store), tasks):
        built.append((shard, census))
        sums.append(response)
        cells = np.concatenate([cells, shard.labels.astype(np.uint64)])
        if len(cells) > LIMITS.grid_cells and len(cells := np.unique(cells)) > LIMITS.grid_cells:
            raise Refusal(Code.TOO_MANY_BLOCKS, detail=f"The partition has over {LIMITS.grid_cells:,} cells.")
    return Built(Blocks(design, built, executor, shard_store), sample, Reduced.join(sums))


def _draw(design: DesignInfo, pieces: Counted, wanted: int) -> Rows:
    """Return about `wanted` rows, each piece giving its share, or all rows if there are no more."""
    rng = np.random.default_rng(design.model.fit.seed)
    wanted = min(wanted, max(10 * design.p, _SAMPLE_CELLS // design.dense_width))
    share = wanted / sum(kept for _, kept in pieces)
    parts = []
    for piece, kept in pieces:
        chosen = None
        if share < 1:
            chosen = np.sort(rng.choice(piece.rows, max(1, int(share * piece.rows)), replace=False, shuffle=False))
        parts.append(design.rows(frame_of(design.model, piece, chosen, whole=kept == piece.rows)))
        if not len(parts[-1]):
            parts[-1] = design.rows(frame_of(design.model, piece))[: max(1, int(share * kept))]
    return Rows.join(parts)[:wanted]


def _store_sample(design: DesignInfo, shard_store: ShardStore, pieces: Counted) -> tuple[StoredRows, Floats]:
    sample = _draw(design, pieces, ROUGH_FIT_ROWS)
    with np.errstate(all="ignore"):
        if not all(np.isfinite(np.square(array).sum()) for array in (sample.numbers, sample.y)):
            raise Refusal(Code.NOT_FINITE, detail="A column is too large to be squared. Rescale it.")
    return shard_store.put(sample), sample.numbers.mean(axis=1)


def _learn(design: DesignInfo, rules: Rules, site_rows: int, scope: tuple[int | None, Counted]) -> Partitioner:
    file, pieces = scope
    sample = _draw(design, pieces, sample_rows(design.model.fit))
    return learn_partitioner(design, rules, sample, sum(kept for _, kept in pieces), site_rows, file)


def _sort_piece(
    design: DesignInfo, shard_store: ShardStore, task: tuple[Piece, Partitioner]
) -> tuple[Shard, Census, Reduced]:
    piece, partitioner = task
    frame = frame_of(design.model, piece)
    rows = design.rows(frame)
    features = design.features(rows)
    keys = partitioner.keys(rows, features)
    ordered, starts, labels = sort_rows(rows, keys)
    census = describe_runs(design.features(ordered), starts)
    if design.model.fit.method is Method.MIDPOINT:
        middles = partitioner.midpoints(rows, features).take(np.argsort(keys, kind="stable"), axis=1)
        census = replace(census, middles=describe_runs(middles, starts).features)
    return Shard(shard_store.put(ordered), starts, labels), census, response_sums(design.model.glm, frame, rows)


@np.errstate(all="ignore")
def response_sums(glm: Glm, frame: Frame, rows: Rows, constant: bool = True) -> Reduced:
    """Sum the prior weights, the response under them, and the part of the likelihood that no coefficient changes."""
    sums, prior, y = Reducer(rows.units), rows.prior, rows.y
    trials = prior if frame.trials is None else frame.trials
    sums.add("weight", prior)
    sums.add("response", y if rows.weight is None else prior * y)
    is_wanted = constant and glm.family.has_likelihood
    sums.add("likelihood_constant", glm.family.likelihood_terms(y, prior, trials) if is_wanted else np.zeros(len(y)))
    sums.note_highest("y", y)
    sums.note_highest("minus_y", -y)
    return sums.done()
