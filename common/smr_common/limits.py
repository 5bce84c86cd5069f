"""Every size limit of the protocol. A site's policy can only be stricter."""

from dataclasses import dataclass

from smr_common.errors import SmrError

PROTOCOL_VERSION = 1
# Revisions of a version only add to it. Each end learns the other's, and uses no more than both know.
REVISION = 3
POOL_REVISION = 2  # It brought pools, proposals, and every kind of job but the GLM.
PARTS_REVISION = 3  # From it on, a reply or a pool's relay of over PART_BYTES travels in parts.
STUDIES_REVISION = 3
BLIND_SUM_REVISION = 3  # From it on, the aggregator adds up what a pool's members send one another.
MOST_CATEGORIES = 50  # Of an ordinal or multinomial response.
PART_BYTES = 128 * 2**10


@dataclass(frozen=True)
class Limits:
    message_bytes: int = 128 * 2**20
    part_bytes: int = 8 * 2**20
    relay_bytes: int = 2**30  # Of all of a pool's messages in one turn.
    job_bytes: int = 256 * 2**10
    formula_characters: int = 20_000
    formula_depth: int = 100
    terms: int = 1_000
    coefficients: int = 2_000
    levels: int = 1_000
    label_characters: int = 200
    columns: int = 20_000
    blocks: int = 100_000
    grid_cells: int = 2_000_000
    splits: int = 1_000
    rounds: int = 50
    sites: int = 1_000
    open_jobs: int = 200
    open_jobs_per_analyst: int = 50
    studies: int = 1_000  # Names in one federation.


LIMITS = Limits()


def require_within(limit: str, actual: int) -> None:
    """Raise unless `actual` is at most the named field of `LIMITS`."""
    most = getattr(LIMITS, limit)
    if actual > most:
        what = limit.replace("_", " ")
        raise SmrError("limit", f"Over the limit on {what}: {actual:,}, at most {most:,}. Ask for fewer.")
