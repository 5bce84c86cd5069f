"""Jobs and their signed messages, stored byte for byte as they were signed."""

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass

from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.protocol.wire.envelopes import Envelope
from smr_common.protocol.wire.jobs import SignedJob
from smr_common.runtime.database import Database

REQUEST = ""  # In place of a site's name, so that a request sorts before its replies.


@dataclass(frozen=True)
class StoredJob:
    id: str
    created: float
    site_keys: dict[str, bytes]  # As they were at the launch.
    min_block_rows: int
    envelope: Envelope
    outcome: Envelope | None
    pools: dict[str, tuple[str, ...]]  # The members of each that takes part.


class JobStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(
        self, signed: SignedJob, site_keys: dict[str, bytes], min_block_rows: int, pools: dict[str, tuple[str, ...]]
    ) -> StoredJob:
        job = signed.job
        keys = json.dumps({name: key.hex() for name, key in site_keys.items()})
        row = (signed.id, job.analyst, job.task.title(), time.time(), pb.JOB_STATE_RUNNING, keys, min_block_rows)
        insert = "INSERT INTO jobs VALUES (?, ?, ?, ?, ?, ?, ?, ?, NULL, ?)"
        with self._database.transaction():
            self._database.query(insert, *row, signed.envelope.SerializeToString(), json.dumps(pools))
            if job.study:
                self._database.query("INSERT INTO study_jobs VALUES (?, ?, ?)", job.study.study, job.nonce, signed.id)
        return self.get(signed.id)

    def in_study(self, study: str, nonce: bytes) -> str:
        """Return the id of the study's job with this nonce, whichever of its analysts launched it, if there is one."""
        row = self._database.one("SELECT job FROM study_jobs WHERE study = ? AND nonce = ?", study, nonce)
        return str(row[0]) if row else ""

    def has(self, job: str) -> bool:
        return self._database.one("SELECT 1 FROM jobs WHERE id = ?", job) is not None

    def resolve(self, prefix: str) -> str:
        rows = self._database.query("SELECT id FROM jobs WHERE id >= ? AND id < ? LIMIT 2", prefix, prefix + "g")
        if len(rows) != 1 or not prefix or not rows[0][0].startswith(prefix):
            fault = "Several jobs start with" if len(rows) > 1 else "There is no job"
            raise SmrError("job", f"{fault} {prefix[:40]!r}. `smr-server jobs` lists them.")
        return str(rows[0][0])

    def get(self, job: str) -> StoredJob:
        sql = "SELECT created, site_keys, min_block_rows, envelope, outcome, pools FROM jobs WHERE id = ?"
        created, keys, least, envelope, outcome, pools = self._database.one(sql, job)
        site_keys = {name: bytes.fromhex(key) for name, key in json.loads(keys).items()}
        return StoredJob(
            job,
            created,
            site_keys,
            least,
            Envelope.FromString(envelope),
            outcome and Envelope.FromString(outcome),
            {name: tuple(members) for name, members in json.loads(pools).items()},
        )

    def unfinished(self) -> list[StoredJob]:
        rows = self._database.query("SELECT id FROM jobs WHERE state = ? ORDER BY created", pb.JOB_STATE_RUNNING)
        return [self.get(job) for (job,) in rows]

    def statuses(self, most: int = 1, job: str | None = None) -> list[pb.JobStatus]:
        where, values = ("WHERE id = ?", [job]) if job else ("", [])
        sql = f"SELECT id, analyst, formula, created, state FROM jobs {where} ORDER BY created DESC LIMIT ?"
        names = ("job", "analyst", "formula", "created", "state")
        return [pb.JobStatus(**dict(zip(names, row, strict=True))) for row in self._database.query(sql, *values, most)]

    def finish(self, job: str, state: int, outcome: Envelope) -> None:
        """The first outcome stands."""
        sql = "UPDATE jobs SET state = ?, outcome = ? WHERE id = ? AND outcome IS NULL"
        self._database.query(sql, state, outcome.SerializeToString(), job)

    def put(self, job: str, step: int, envelopes: Mapping[str, Envelope]) -> None:
        """Store all or none, by site. The first message of a site for a step stands, so a resent reply counts once."""
        with self._database.transaction():
            for site, envelope in envelopes.items():
                row = (job, step, site, envelope.SerializeToString())
                self._database.query("INSERT OR IGNORE INTO messages VALUES (?, ?, ?, ?)", *row)

    def message(self, job: str, step: int, site: str) -> Envelope | None:
        row = self._database.one(
            "SELECT envelope FROM messages WHERE job = ? AND step = ? AND site = ?", job, step, site
        )
        return Envelope.FromString(row[0]) if row else None

    def message_keys(self, job: str) -> list[tuple[int, str]]:
        return self._database.query("SELECT step, site FROM messages WHERE job = ? ORDER BY step, site", job)
