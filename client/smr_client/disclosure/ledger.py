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
    form = coverage if coverage.by_study_unit else coverage.forms()[0]
    return 2**48 + int.from_bytes(hashlib.sha256(form.scope.encode() + form.covered.tobytes()).digest()[:6])


class LedgerEntry(NamedTuple):
    number: int
    job: str
    covered: bytes
    whole: bytes
    scope: str
    is_held: bool = False  # Its job is of the same study as the one at hand, and may yet be released.


def row_sets(state: Database, coverage: Coverage) -> list[LedgerEntry]:
    """Return those that these rows are compared with."""
    sql = "SELECT row_set, job, covered, whole, pool FROM ledger WHERE pool = ? ORDER BY row_set"
    return [LedgerEntry(*row) for form in coverage.forms() for row in state.query(sql, form.scope)]


def holds_for(coverage: Coverage, entries: Sequence[LedgerEntry], least: int) -> Iterator[Held]:
    """The same rows again are always allowed, once they have been released."""
    for form in coverage.forms():
        own = [e for e in entries if e.scope == form.scope and not (e.is_held and e.covered == form.covered.tobytes())]
        yield from _too_near(form, own, least)


def _too_near(coverage: Coverage, earlier: Sequence[LedgerEntry], least: int) -> Iterator[Held]:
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
    # Row sets are numbered at random, so ties go by the job: two reviews of a study then read the same.
    if near := sorted(np.flatnonzero(apart < least).tolist(), key=lambda place: (apart[place], earlier[place].job)):
        changed = ", and the files have changed since" * bool((whole[near[0]] != coverage.whole).any())
        gaps = ", and ".join(f"by {apart[place]} from those of job {earlier[place].job}" for place in near)
        detail = (
            f"its {'people' if coverage.by_study_unit else 'rows'} differ {gaps}{changed}. "
            "Approving lets the analyst subtract the results, and read the values in the rows that differ"
        )
        subject = hashlib.sha256(coverage.covered.tobytes()).hexdigest()
        pairs = (" ".join(sorted([subject, hashlib.sha256(earlier[place].covered).hexdigest()])) for place in near)
        first, *further = (earlier[place].job for place in near)
        own = None if coverage.pool else int(apart[near].sum())
        yield Held(Hold.SIMILAR_ROWS, subject, detail, earlier=first, further=further, own_people=own, grounds=pairs)


def enter(state: Database, job: str, coverage: Coverage) -> int:
    """Return the number of the job's row set. Call it inside the release's transaction."""
    entries = row_sets(state, coverage)
    numbers = [_enter(state, job, form, [e for e in entries if e.scope == form.scope]) for form in coverage.forms()]
    return numbers[0]


def _enter(state: Database, job: str, coverage: Coverage, earlier: Sequence[LedgerEntry]) -> int:
    apart = distances(sketches_from(b"".join(each.covered for each in earlier)), coverage.covered)
    if (apart == 0).any():
        return earlier[int(apart.argmin())].number
    row_set = pool_number(coverage) if coverage.pool else _new_number()
    insert = "INSERT INTO ledger (row_set, job, covered, whole, pool) VALUES (?, ?, ?, ?, ?)"
    state.query(insert, row_set, job, coverage.covered.tobytes(), coverage.whole.tobytes(), coverage.scope)
    return row_set
