"""The rows that each released job covered. Two jobs that differ by a row or two would give those rows away."""

import hashlib
import secrets
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from smr_client.design.sketches import Coverage, count_distances, distances, sketches_from
from smr_client.disclosure.holds import Held
from smr_common.refusals import Hold
from smr_common.runtime.database import Database


def _new_number() -> int:
    """A count would repeat after a loss of the ledger, noticed or not. Fifteen digits stay exact in any reader."""
    return 2**48 + secrets.randbits(48)


def pool_number(coverage: Coverage) -> int:
    """All members must tell the same number. Their secret keys are in the sketch, so it says nothing else."""
    return 2**48 + int.from_bytes(hashlib.sha256(coverage.scope.encode() + coverage.covered.tobytes()).digest()[:6])


class LedgerEntry(NamedTuple):
    number: int
    job: str
    covered: bytes
    whole: bytes


def row_sets(state: Database, coverage: Coverage) -> list[LedgerEntry]:
    """Return those that these rows are compared with."""
    sql = "SELECT row_set, job, covered, whole FROM ledger WHERE pool = ? ORDER BY row_set"
    return [LedgerEntry(*row) for row in state.query(sql, coverage.scope)]


def holds_for(
    coverage: Coverage, released: Sequence[LedgerEntry], held: Sequence[LedgerEntry], least: int
) -> Iterator[Held]:
    """The same rows again are always allowed. `held` are other jobs of the same study, which may yet be released."""
    earlier = [*released, *(entry for entry in held if entry.covered != coverage.covered.tobytes())]
    covered, whole = (
        sketches_from(b"".join(parts)) for parts in ([e.covered for e in earlier], [e.whole for e in earlier])
    )
    apart = distances(covered, coverage.covered)
    if (apart == 0).any():
        return
    # An edit to every row, such as a new column, changes every fingerprint. Only the counts then compare.
    counts = count_distances(covered, coverage.covered)
    rewritten = distances(whole, coverage.whole) >= least
    apart = np.where(rewritten & (counts > 0), counts, apart)
    if (apart < least).any():
        changed = ", and the files have changed since" * bool((whole[apart.argmin()] != coverage.whole).any())
        job, own = earlier[int(apart.argmin())].job, None if coverage.pool else int(apart.min())
        detail = (
            f"its rows differ by {apart.min()} from those of job {job}{changed}. "
            "Approving lets the analyst subtract the results, and read the values in the rows that differ"
        )
        subject = hashlib.sha256(coverage.covered.tobytes()).hexdigest()
        others = (hashlib.sha256(earlier[place].covered).hexdigest() for place in np.flatnonzero(apart < least))
        pairs = (" ".join(sorted([subject, other])) for other in others)
        yield Held(Hold.SIMILAR_ROWS, subject, detail, earlier=job, own_people=own, grounds=pairs)


def enter(state: Database, job: str, coverage: Coverage) -> int:
    """Return the number of the job's row set. Call it inside the release's transaction."""
    earlier = row_sets(state, coverage)
    apart = distances(sketches_from(b"".join(each.covered for each in earlier)), coverage.covered)
    if (apart == 0).any():
        return earlier[int(apart.argmin())].number
    row_set = pool_number(coverage) if coverage.pool else _new_number()
    insert = "INSERT INTO ledger (row_set, job, covered, whole, pool) VALUES (?, ?, ?, ?, ?)"
    state.query(insert, row_set, job, coverage.covered.tobytes(), coverage.whole.tobytes(), coverage.scope)
    return row_set
