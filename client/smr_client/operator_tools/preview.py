"""`smr-client preview`: what round 1 of a fit would send, worked out offline. Nothing is signed or recorded."""

import tempfile
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from smr_client.blocks.neighbours import nearest
from smr_client.cache.store import Cache
from smr_client.design.design_info import DesignInfo
from smr_client.design.frames import Model
from smr_client.design.shards import Shard
from smr_client.disclosure.admission import check_fit
from smr_client.disclosure.gate import review
from smr_client.disclosure.policy import FILE_NAME, Policy, load_policy
from smr_client.enrolment import load_site
from smr_client.executors import LocalThreads, prepare_process
from smr_client.representatives.reduction import Reduction
from smr_client.workspace import Dataset, Workspace
from smr_common.arrays import Floats
from smr_common.errors import SmrError
from smr_common.protocol.agreement import agree
from smr_common.protocol.job import Fit
from smr_common.protocol.messages import SITE_WIDE, Description, Representatives
from smr_common.refusals import Code, Refusal
from smr_common.runtime.display import printable, table
from smr_common.runtime.files import make_private_folder

_ELSEWHERE = "~other sites"


def preview_at(home: Path, data: Path, fit: Fit, policy_file: Path | None) -> dict[str, Any]:
    """Preview under a site's own name and policy, or with the defaults if it has not joined yet."""
    try:
        site, scratch = load_site(home).identity.name, make_private_folder(home / "cache")
    except SmrError:
        site, scratch = "here", None
    path = policy_file or home / FILE_NAME
    policy = load_policy(path) if policy_file or scratch or path.exists() else Policy()
    return preview(data, site, fit, policy, scratch)


def preview(data: Path, site: str, fit: Fit, policy: Policy, scratch: Path | None) -> dict[str, Any]:
    """Levels are this site's alone. Other sites' levels would add columns of zeros, or move the reference."""
    check_fit(policy, fit)
    prepare_process()
    rules, executor = policy.rules.tightened(fit.min_block_rows), LocalThreads()
    with tempfile.TemporaryDirectory(prefix="preview-", dir=scratch) as folder:
        dataset = Dataset(data, Cache(Path(folder), 2**62, executor), executor)
        snapshot = dataset.snapshot()
        try:
            workspace = Workspace(dataset, snapshot, "preview", Model(fit, site), rules)
        except Refusal as refusal:
            if refusal.reason is Code.UNKNOWN_COLUMN:
                raise Refusal(refusal.reason, refusal.column, "`smr-client inspect` lists the columns.") from None
            raise
        rules.check_survey(workspace.survey)
        description = workspace.survey.description(policy.max_rounds, 0)
        reduction = workspace.reduction(agree(fit, {site: _among_others(description)}, 0), rules)
        summary, grounds = reduction.represent(None, rules)
        review(rules, summary, grounds)
        sent = summary.representatives
        distances = _distances(reduction, sent)
    names = reduction.blocks.design.layout.names
    columns = (sent.block, sent.records, sent.weight, sent.y, sent.offset, sent.x, distances)
    return {
        "model": fit.describe(),
        "rows": description.rows,
        "rows_dropped": description.rows_dropped,
        "levels": {
            s.name: sorted(s.counts)
            for s in (workspace.survey.response, *workspace.survey.variables)
            if s.kind == "text"
        },
        "blocks": len(reduction.blocks),
        "merges": reduction.blocks.cell_count - len(reduction.blocks),
        "block_sizes": sent.records_in_blocks().tolist(),
        "largest_leverage": grounds.leverage,
        "sums": asdict(summary.totals)
        | {f"response_{name}": value for name, value in asdict(summary.response).items()},
        "terms": names,
        "representatives": [
            {"block": None if block == SITE_WIDE else block, "records": records, "weight": weight, "y": y}
            | {"offset": offset, "x": x, "nearest_row": distance}
            for block, records, weight, y, offset, x, distance in zip(*(c.tolist() for c in columns), strict=True)
        ],
    }


def _among_others(description: Description) -> Description:
    """A factor that is constant here needs a second level, which some other site would have."""
    response, *variables = (
        replace(variable, levels=(*variable.levels, _ELSEWHERE)) if len(variable.levels) == 1 else variable
        for variable in (description.response, *description.variables)
    )
    return replace(description, response=response, variables=tuple(variables))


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


def render_preview(found: dict[str, Any]) -> str:
    points, sizes = found["representatives"], found["block_sizes"]
    rows: list[list[object]] = [["Block", "Records", "Nearest row", "Weight", "y", "Offset", *found["terms"]]]
    for point in points:
        numbers = (point["nearest_row"], point["weight"], point["y"], point["offset"], *point["x"])
        rows.append(
            ["site" if point["block"] is None else point["block"], point["records"], *(f"{n:.5g}" for n in numbers)]
        )
    nearness = [point["nearest_row"] for point in points]
    lines = [
        f"Round 1 of {found['model']} would send the representatives above, and:",
        f"  Rows: {found['rows']:,} used, {found['rows_dropped']:,} dropped",
        *(f"  Levels of {name}: {', '.join(levels)}" for name, levels in found["levels"].items()),
        "  Sums: " + ", ".join(f"{name} {value:.6g}" for name, value in found["sums"].items()),
        "For you alone:",
        f"  Blocks: {found['blocks']:,} after {found['merges']:,} merges; sizes {min(sizes):,} to {max(sizes):,}, "
        f"median {np.median(sizes):,.0f}",
        f"  Distance to the nearest real row, in standard deviations: least {min(nearness):.3g}, "
        f"median {np.median(nearness):.3g}",
        f"  Largest leverage: at most {found['largest_leverage']:.3g}",
    ]
    if min(nearness) < 1e-9:
        lines.append("  A distance of 0 means that a row has these very values, as when a whole block shares them.")
    return table(rows, ">" * len(rows[0])) + "\n\n" + "\n".join(map(printable, lines))
