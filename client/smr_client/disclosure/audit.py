"""A hash-chained log of every request, decision and released message."""

import base64
import hashlib
import json
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from smr_common.errors import SmrError
from smr_common.runtime.database import Database
from smr_common.runtime.files import writing

_PAGE = 200


@dataclass(frozen=True)
class AuditEntry:
    number: int
    time: float
    kind: str  # request, decision or release
    job: str
    text: str
    message: bytes  # The signed envelope, exactly as it came or went.
    hash: str


def _chain(previous: str, number: int, when: float, kind: str, job: str, text: str, message: bytes) -> str:
    fields = [previous, number, when, kind, job, text, hashlib.sha256(message).hexdigest()]
    return hashlib.sha256(json.dumps(fields).encode()).hexdigest()


def record(state: Database, kind: str, job: str, text: str, message: bytes = b"") -> int:
    """Append an entry, and return its number."""
    with state.transaction():
        last, previous = state.one("SELECT number, hash FROM audit_head")
        entry = (last + 1, time.time(), kind, job, text.encode(errors="replace").decode(), message)
        digest = _chain(previous, *entry)
        state.query("INSERT INTO audit VALUES (?, ?, ?, ?, ?, ?, ?)", *entry, digest)
        state.query("UPDATE audit_head SET number = ?, hash = ?", last + 1, digest)
    return int(last + 1)


def entries(state: Database, job: str = "", since: float | None = None, after: int = 0) -> Iterator[AuditEntry]:
    """`job` may be the start of an id, and `after` is an entry's number."""
    sql = "SELECT * FROM audit WHERE number > ? AND substr(job, 1, ?) = ? AND (? OR time >= ?) ORDER BY number LIMIT ?"
    while rows := state.query(sql, after, len(job), job, since is None, since, _PAGE):
        yield from (AuditEntry(*row) for row in rows)
        after = rows[-1][0]


def jobs(state: Database, job: str = "", since: float | None = None) -> dict[str, int]:
    """Return the jobs that have an entry since that time, each with the number of its very first."""
    sql = """SELECT job, min(number) FROM audit WHERE job != '' AND substr(job, 1, ?) = ?
        GROUP BY job HAVING ? OR max(time) >= ?"""
    return dict(state.query(sql, len(job), job, since is None, since))


def export(state: Database, job: str, path: Path, since: float | None = None) -> int:
    """Write one JSON object a line, with each message in base64, and return the number of entries."""
    count = 0
    with writing(path, private=True) as file:
        for count, entry in enumerate(entries(state, job, since), 1):  # noqa: B007
            fields = {"version": 1} | vars(entry) | {"message": base64.b64encode(entry.message).decode()}
            file.write(json.dumps(fields).encode() + b"\n")
    return count


def verify(state: Database, known_head: str = "") -> tuple[int, str]:
    """Return the number of entries and the last hash, or raise at the first break.

    Whoever can write the file can also rewrite the whole chain. A head noted elsewhere exposes that.
    """
    expected, head = state.one("SELECT number, hash FROM audit_head")
    count, previous, seen = 0, "", not known_head
    for entry in entries(state):
        if count == expected and previous == head:
            break  # The daemon is appending.
        count += 1
        fields = (count, entry.time, entry.kind, entry.job, entry.text, entry.message)
        if not isinstance(entry.message, bytes) or entry.hash != _chain(previous, *fields) or entry.number != count:
            raise _broken(f"entry {count} was changed or removed")
        previous, seen = entry.hash, seen or entry.hash == known_head
    if (count, previous) != (expected, head):
        raise _broken(f"it ends at entry {count}, not {expected}")
    if not seen:
        raise _broken("no entry has the hash that you gave")
    return count, previous


def _broken(fault: str) -> SmrError:
    return SmrError("audit", f"The audit log is broken: {fault}. Compare site.db with a backup.")
