"""The rows that each released job covered. Two jobs that differ by a row or two would give those rows away."""

import hashlib
import secrets

import numpy as np

from smr_client.design.sketches import Coverage, count_distances, distances, sketches_from
from smr_client.disclosure.holds import Held, require_approval
from smr_common.refusals import Hold
from smr_common.runtime.database import Database


def review(state: Database, job: str, coverage: Coverage, least: int) -> int | None:
    """Raise `Held` if the job's rows are too like an earlier job's. Return their number if they are the same."""
    rows = state.query(
        "SELECT row_set, job, covered, whole FROM ledger WHERE pool = ? ORDER BY row_set", coverage.scope
    )
    covered, whole = (sketches_from(b"".join(row[column] for row in rows)) for column in (2, 3))
    apart = distances(covered, coverage.covered)
    if (apart == 0).any():
        return int(rows[apart.argmin()][0])
    # An edit to every row, such as a new column, changes every fingerprint. Only the counts then compare.
    counts = count_distances(covered, coverage.covered)
    rewritten = distances(whole, coverage.whole) >= least
    apart = np.where(rewritten & (counts > 0), counts, apart)
    if (apart < least).any():
        changed = ", and the files have changed since" * bool((whole[apart.argmin()] != coverage.whole).any())
        detail = (
            f"its rows differ by {apart.min()} from those of job {rows[apart.argmin()][1]}{changed}. Approving lets "
            "the analyst subtract the results, and read the values in the rows that differ"
        )
        subject = hashlib.sha256(coverage.covered.tobytes()).hexdigest()
        require_approval(state, job, Held(Hold.SIMILAR_ROWS, subject, detail))
    return None


def enter(state: Database, job: str, coverage: Coverage, least: int) -> int:
    """Return the number of the job's row set, or raise `Held`. Call it inside the release's transaction."""
    if (known := review(state, job, coverage, least)) is not None:
        return known
    row_set = pool_number(coverage) if coverage.pool else _new_number()
    insert = "INSERT INTO ledger (row_set, job, covered, whole, pool) VALUES (?, ?, ?, ?, ?)"
    state.query(insert, row_set, job, coverage.covered.tobytes(), coverage.whole.tobytes(), coverage.scope)
    return row_set


def _new_number() -> int:
    """A count would repeat after a loss of the ledger, noticed or not. Fifteen digits stay exact in any reader."""
    return 2**48 + secrets.randbits(48)


def pool_number(coverage: Coverage) -> int:
    """All members must tell the same number. Their secret keys are in the sketch, so it says nothing else."""
    return 2**48 + int.from_bytes(hashlib.sha256(coverage.scope.encode() + coverage.covered.tobytes()).digest()[:6])
