"""Round 1 of a GLM, for a site's operator to look at."""

from dataclasses import asdict, dataclass
from functools import partial

import numpy as np

from smr_client.blocks.neighbours import nearest
from smr_client.design.design_info import DesignInfo
from smr_client.design.shards import Shard
from smr_client.disclosure.policy import Policy
from smr_client.disclosure.releases import SumsRelease
from smr_client.executors import LocalThreads
from smr_client.pipeline.pipeline import Pipeline
from smr_client.pipeline.step import Step
from smr_client.representatives.reduction import Reduction
from smr_common.arrays import Floats
from smr_common.formula.columns import Kind
from smr_common.protocol.messages import SITE_WIDE, Describe, Represent, Representatives, Summary
from smr_common.runtime.display import printable, table
from smr_kinds.glm.site import GlmWork


@dataclass(frozen=True)
class Point:
    block: int | None
    records: int
    weight: float
    y: float
    offset: float
    x: list[float]
    nearest_row: float


@dataclass(frozen=True)
class GlmPreview:
    model: str
    rows: int
    rows_dropped: int
    levels: dict[str, list[str]]
    blocks: int
    merges: int
    block_sizes: list[int]
    largest_leverage: float
    sums: dict[str, float]
    terms: tuple[str, ...]
    representatives: list[Point]

    def text(self) -> str:
        sizes, nearness = self.block_sizes, [point.nearest_row for point in self.representatives]
        rows: list[list[object]] = [["Block", "Records", "Nearest row", "Weight", "y", "Offset", *self.terms]]
        for point in self.representatives:
            numbers = (point.nearest_row, point.weight, point.y, point.offset, *point.x)
            rows.append(["site" if point.block is None else point.block, point.records, *(f"{n:.5g}" for n in numbers)])
        lines = [
            f"Round 1 of {self.model} would send the representatives above, and:",
            f"  Rows: {self.rows:,} used, {self.rows_dropped:,} dropped",
            *(f"  Levels of {name}: {', '.join(levels)}" for name, levels in self.levels.items()),
            "  Sums: " + ", ".join(f"{name} {value:.6g}" for name, value in self.sums.items()),
            "For you alone:",
            f"  Blocks: {self.blocks:,} after {self.merges:,} merges; sizes {min(sizes):,} to {max(sizes):,}, "
            f"median {np.median(sizes):,.0f}",
            f"  Distance to the nearest real row, in standard deviations: least {min(nearness):.3g}, "
            f"median {np.median(nearness):.3g}",
            f"  Largest leverage: at most {self.largest_leverage:.3g}",
        ]
        if min(nearness) < 1e-9:
            lines.append("  A distance of 0 means that a row has these very values, as when a whole block shares them.")
        return table(rows, ">" * len(rows[0])) + "\n\n" + "\n".join(map(printable, lines))


def preview(pipeline: Pipeline, policy: Policy) -> GlmPreview:
    work, step = pipeline.work, Step(0, policy.rules, pipeline.party)
    assert isinstance(work, GlmWork)
    pipeline.offline(0, Describe(), policy)
    release, summary = pipeline.offline(1, Represent(work.own_plan(step, 0), 1, None), policy)
    assert (
        work.reduction
        and isinstance(summary, Summary)
        and isinstance(release, SumsRelease)
        and release.evidence.leverage
    )
    survey, blocks, sent = work.survey(step), work.reduction.blocks, summary.representatives
    columns = (sent.block, sent.records, sent.weight, sent.y, sent.offset, sent.x, _distances(work.reduction, sent))
    return GlmPreview(
        model=work.task.describe(),
        rows=survey.rows,
        rows_dropped=survey.dropped,
        levels={v.name: sorted(v.counts) for v in (survey.response, *survey.variables) if v.kind is Kind.TEXT},
        blocks=len(blocks),
        merges=blocks.cell_count - len(blocks),
        block_sizes=sent.records_in_blocks().tolist(),
        largest_leverage=release.evidence.leverage.largest,
        sums=asdict(summary.totals) | {f"response_{name}": value for name, value in asdict(summary.response).items()},
        terms=blocks.design.layout.names,
        representatives=[
            Point(None if block == SITE_WIDE else block, *rest)
            for block, *rest in zip(*(column.tolist() for column in columns), strict=True)
        ],
    )


def _distances(reduction: Reduction, sent: Representatives) -> Floats:
    """Return each point's distance to the nearest row, over the design columns that vary, in standard deviations."""
    design, shards, executor = reduction.blocks.design, reduction.blocks.shards, LocalThreads()
    moments = sum(executor.map(partial(_moments, design), shards), np.zeros(1)) / sent.records_in_blocks().sum()
    variance = moments[1] - moments[0] ** 2
    scale = np.where(variance > 1e-12 * moments[1], np.sqrt(np.abs(variance)), np.inf)
    points = (sent.x - design.shift[:-1]) / scale
    return np.asarray(np.min(list(executor.map(partial(_nearest_rows, design, scale, points), shards)), axis=0))


def _moments(design: DesignInfo, shard: Shard) -> Floats:
    tiles = (design.matrix(rows).dense_rows()[:, :-1] for rows, _, _ in shard.tiles(design.tile_rows))
    return sum((np.array([x.sum(axis=0), np.square(x).sum(axis=0)]) for x in tiles), np.zeros(1))


def _nearest_rows(design: DesignInfo, scale: Floats, points: Floats, shard: Shard) -> Floats:
    least = np.full(len(points), np.inf)
    for rows, _, _ in shard.tiles(design.tile_rows):
        x = design.matrix(rows).dense_rows()[:, :-1] / scale
        least = np.minimum(least, np.linalg.norm(points - x[nearest(points, x, precise=True)], axis=1))
    return least
