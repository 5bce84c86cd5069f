"""The expressions of each released job, and the people whom it left exposed.

The ledger keeps the analyst's signed job and no vector, so all can be sketched again when the files change.

Invariants:
- A job is entered in the transaction that releases its first answer, and at no other time.
- A job is marked as under way before its last review. Of two that overlap, the later one then sees the earlier.
- A study's jobs are marked before their proposal. One that is held keeps its place for the study's other jobs, and is
  not compared with those that came after it, since they were compared with it. So one decision covers them all.
  That ends once any job from outside the study has come: only this one can then be compared with all of them together.
"""

import hashlib
import json
from array import array
from collections.abc import Collection
from dataclasses import astuple, dataclass

import numpy as np

from smr_client.guard.history import Entry, History, RowSets, entry_of
from smr_client.guard.review import Findings
from smr_client.guard.span_cache import SpanCache
from smr_common.generated.request_pb2 import Request
from smr_common.protocol.wire.envelopes import Envelope
from smr_common.protocol.wire.jobs import SignedJob
from smr_common.runtime.database import Database


class ExpressionLedger:
    def __init__(self, state: Database) -> None:
        self.spans, self.spans_by_study_unit = SpanCache(), SpanCache()
        self._state = state
        self._entries: dict[str, Entry] = {}  # Of released jobs.

    def history(self, job: str, pool: str) -> History:
        sql = "SELECT job, released, study, is_held, outside FROM expressions WHERE pool = ? ORDER BY rowid"
        rows = self._state.query(sql, pool)
        place, own, outside = next(((n, row[2], row[4]) for n, row in enumerate(rows) if row[0] == job), (0, "", ""))
        keeps_place = own and outside == self._outside(own, pool)
        jobs = []
        for number, (other, released, study, is_held, _) in enumerate(rows):
            # A study's jobs count in the order of its review, held or not, until other work comes between them.
            is_sibling = bool(own) and study == own
            comes_before, comes_after = is_sibling and number < place, is_sibling and number > place and keeps_place
            if other != job and (comes_before or not (comes_after or is_held)):
                jobs.append((other, released))
        for other, released in jobs:
            if released and other not in self._entries:
                self._entries[other] = self._look_up(other) or Entry(other, ())
        under_way = (self._look_up(other) for other, released in jobs if not released)
        entries = [self._entries[other] for other, released in jobs if released]
        return History(entries, [*filter(None, under_way)], self._look_up, self._signed)

    def _outside(self, study: str, pool: str) -> str:
        """Return a digest of the jobs that are not the study's."""
        sql = "SELECT job FROM expressions WHERE pool = ? AND study != ? AND NOT is_held ORDER BY job"
        return hashlib.sha256(repr(self._state.query(sql, pool, study)).encode()).hexdigest()

    def begin(self, signed: SignedJob, pool: str) -> History:
        """Mark the job as under way, and return the others."""
        with self._state.transaction():
            self._mark(signed, pool)
            return self.history(signed.id, pool)

    def _mark(self, signed: SignedJob, pool: str) -> None:
        insert = """INSERT INTO expressions (job, pool, analyst, signed, released, study, outside)
            VALUES (?, ?, ?, ?, 0, ?, ?) ON CONFLICT (job) DO UPDATE SET is_held = 0"""
        job, envelope = signed.job, signed.envelope.SerializeToString()
        study = job.study.study if job.study else ""
        self._state.query(insert, signed.id, pool, job.analyst, envelope, study, study and self._outside(study, pool))

    def enter(self, signed: SignedJob, pool: str, findings: Findings) -> None:
        """Call it inside the release's transaction."""
        row_sets = json.dumps([astuple(sets) for sets in findings.row_sets])
        people = (own.astype("<u8").tobytes() for own in (findings.exposed, findings.thin_cells))
        self._mark(signed, pool)
        update = "UPDATE expressions SET released = 1, row_sets = ?, exposed = ?, thin_cells = ? WHERE job = ?"
        self._state.query(update, row_sets, *people, signed.id)

    def hold(self, job: str) -> None:
        self._state.query("DELETE FROM expressions WHERE job = ? AND NOT released AND study = ''", job)
        self._state.query("UPDATE expressions SET is_held = 1 WHERE job = ? AND NOT released", job)

    def withdraw(self, job: str) -> None:
        self._state.query("DELETE FROM expressions WHERE job = ? AND NOT released", job)

    def withdraw_all_but(self, open_jobs: Collection[str]) -> None:
        for job in {job for (job,) in self._state.query("SELECT job FROM expressions WHERE NOT released")} - {
            *open_jobs
        }:
            self.withdraw(job)

    def _signed(self, job: str) -> bytes:
        """A job that the ledger does not hold whole, as one from before an upgrade, is in the audit log."""
        (stored,) = self._state.one("SELECT signed FROM expressions WHERE job = ?", job) or (None,)
        if stored is None:
            logged = self._state.one(
                "SELECT message FROM audit WHERE job = ? AND kind = 'request' AND length(message)", job
            )
            if logged is None:
                return b""
            stored = Request.FromString(Envelope.FromString(logged[0]).payload).job.SerializeToString()
            self._state.query("UPDATE expressions SET signed = ? WHERE job = ?", stored, job)
        return bytes(stored)

    def _look_up(self, job: str) -> Entry | None:
        sql = "SELECT row_sets, thin_cells, exposed FROM expressions WHERE job = ?"
        row_sets, *people = self._state.one(sql, job) or (None, None, None)
        digests = [RowSets(*sets) for sets in json.loads(row_sets or "[]")]
        entry = entry_of(job, self._signed(job))
        return entry and Entry(job, entry.vectors, digests, *(np.frombuffer(p or b"", "<u8").tolist() for p in people))


@dataclass(frozen=True)
class Exposure:
    """People whom released jobs have left alone in a cell, or singled out with the operator's approval."""

    people: int
    by_analyst: dict[str, int]
    uncounted_jobs: int  # Released before the site counted.

    def text(self) -> str:
        analysts = ", ".join(f"{people} by {analyst}'s jobs" for analyst, people in self.by_analyst.items())
        text = f"Exposure: released jobs have left {self.people} row(s) alone in some cell"
        text += f": {analysts}." if analysts else "."
        return text + f" {self.uncounted_jobs} earlier job(s) were not counted." * bool(self.uncounted_jobs)


def exposure(state: Database) -> Exposure:
    found: dict[str, set[int]] = {}
    for analyst, people in state.query("SELECT analyst, exposed FROM expressions WHERE length(exposed) ORDER BY 1"):
        found.setdefault(analyst, set()).update(array("Q", people))
    (uncounted,) = state.one("SELECT count(*) FROM expressions WHERE released AND exposed IS NULL")
    return Exposure(len(set().union(*found.values())), {name: len(own) for name, own in found.items()}, uncounted)
