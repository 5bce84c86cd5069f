"""The studies that a site has been asked for, and its operator's decisions on them.

Invariants:
- Only what a review has shown can be approved: that plan, those files and those findings.
- Of the studies of one name, at most one is approved.
- Each proposal and each decision is in the audit log.
"""

import json
import secrets
import time
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, datetime, timedelta

from smr_client.cache.contents import Contents
from smr_client.disclosure import audit, holds
from smr_common.errors import SmrError
from smr_common.identity.pools import is_code
from smr_common.protocol.wire.envelopes import key_fingerprint
from smr_common.runtime.database import Database
from smr_common.runtime.display import when
from smr_common.study.proposal import EDITION_BYTES, Decision, Standing, Study, open_study

_YEAR = 365 * 86_400


@dataclass(frozen=True)
class Shown:
    """What a review has shown, and so what an approval covers."""

    files: Contents
    rules: str  # Those settings of the policy that decide what the rows give.
    grounds: list[str]  # Of its findings. See `holds.py`.
    holds: list[list[str]]  # The job, reason and subject of each that was waiting.
    findings: list[str]  # In words, for the audit log.
    rows: int = 0


@dataclass(frozen=True)
class StudyEntry:
    id: str
    name: str
    signed: bytes
    heard: float
    is_current: bool  # Whether the aggregator has it as the study of its name.
    state: str
    decided: float | None
    ends: float | None
    why: str
    edition: bytes
    review: Shown | None  # The last, unless it has been decided on.
    approval: Shown | None  # The last, even if it no longer stands.

    @property
    def study(self) -> Study:
        return open_study(self.signed)

    def standing(self, contents: Contents | None = None) -> Standing:
        """With `contents`, an approval stands only if it is for those files."""
        decision = Decision(self.state)
        if decision is Decision.APPROVED and self.ends and self.approval:
            if self.ends <= time.time():
                decision = Decision.EXPIRED
            elif contents not in (None, self.approval.files):
                decision = Decision.FILES_CHANGED
        return Standing(self.id, decision, self.why, self.edition)


def entries(state: Database, name: str | None = None) -> list[StudyEntry]:
    """Return the current ones first, and among the others the last decided first."""
    sql = (
        "SELECT * FROM studies WHERE name = coalesce(?, name) ORDER BY name, is_current DESC, decided DESC, heard DESC"
    )
    rows = state.query(sql, name)
    return [StudyEntry(*row[:-2], *(text and Shown(**json.loads(text)) for text in row[-2:])) for row in rows]


def latest(state: Database, name: str) -> StudyEntry:
    if found := entries(state, name):
        return found[0]
    raise SmrError("study", f"No study named {name[:60]!r} has this site. `smr-client study list` shows those that do.")


def note_proposals(state: Database, current: Collection[str], news: Sequence[Study]) -> None:
    """`current` has the ids of all that the aggregator lists. One that it drops undecided is forgotten."""
    with state.transaction():
        for study in news:
            if not state.one("SELECT 1 FROM studies WHERE id = ?", study.id):
                signed, key = study.envelope.SerializeToString(), key_fingerprint(study.envelope.signer)
                insert = "INSERT INTO studies (id, name, signed, heard, is_current) VALUES (?, ?, ?, ?, 1)"
                state.query(insert, study.id, study.plan.name, signed, time.time())
                text = f"the study {_named(study)} was proposed by {study.proposer} ({key})"
                audit.record(state, "decision", "", text, signed)
        for study_id, was_current in state.query("SELECT id, is_current FROM studies"):
            if was_current != (study_id in current):
                state.query("UPDATE studies SET is_current = ? WHERE id = ?", not was_current, study_id)
        state.query("DELETE FROM studies WHERE NOT is_current AND decided IS NULL")


def note_review(state: Database, study: Study, shown: Shown) -> None:
    state.query("UPDATE studies SET review = ? WHERE id = ?", json.dumps(asdict(shown)), study.id)


def approve(state: Database, name: str, code: str) -> StudyEntry:
    with state.transaction():
        entry, now = latest(state, name), time.time()
        study, shown, before = entry.study, entry.review, entry.approval
        if not is_code(code, study.code):
            raise SmrError(
                "study",
                f"That is not the code of the study {name} that this site was sent. Check the spelling. If it is "
                "right, the plan, a site or a key is not what you were told: review it again, and ask its analyst.",
            )
        if shown is None and entry.standing().decision is Decision.APPROVED:
            return entry
        if shown is None:
            raise SmrError("study", f"Review it first, with `smr-client study review {name} --data DIR`.")
        if (ends := end_of(study, now)) <= now:
            raise SmrError("study", f"The plan expired on {study.plan.expires}. Ask its analyst for a new one.")
        for other in entries(state, name)[1:]:
            if other.state == Decision.APPROVED:
                _end(state, other, Decision.WAITING, "", "is replaced by the study approved next")
        is_same = before is not None and (before.files, before.rules) == (shown.files, shown.rules)
        if not is_same:
            holds.deny_in_study(state, entry.id, "Other files or rules have been approved since.")
        if not (is_same and entry.state == Decision.APPROVED):
            state.query("DELETE FROM study_grounds WHERE study = ?", entry.id)
        holds.approve_in_study(state, entry.id, shown.grounds, shown.holds)
        state.query(
            """UPDATE studies SET state = 'approved', decided = ?, ends = ?, why = '', edition = ?, approval = review,
            review = NULL WHERE id = ?""",
            *(time.time(), ends, entry.edition if is_same else secrets.token_bytes(EDITION_BYTES), entry.id),
        )
        pool = f", as a pool of {', '.join(study.sites)}" * study.plan.pool
        files = ", ".join(f"{file} {digest[:16]}" for file, digest in shown.files.items())
        findings = f". It covers these findings: {'; '.join(shown.findings)}" * bool(shown.findings)
        text = f"the study {_named(study)} was approved by the operator{pool}, until {when(ends)}, for {files}"
        audit.record(state, "decision", "", text + findings)
        return latest(state, name)


def end_of(study: Study, now: float) -> float:
    """An approval lasts to the end of the plan's last day in UTC, or else for a year."""
    if (day := study.plan.expires) is None:
        return now + _YEAR
    return datetime(day.year, day.month, day.day, tzinfo=UTC).timestamp() + timedelta(days=1).total_seconds()


def deny(state: Database, name: str, why: str) -> StudyEntry:
    """If the study is approved and some of its jobs wait, deny only those."""
    with state.transaction():
        entry = latest(state, name)
        if entry.state != Decision.APPROVED or not holds.deny_in_study(state, entry.id, why):
            _end(state, entry, Decision.DENIED, why, "was denied by the operator")
        state.query("UPDATE studies SET review = NULL WHERE id = ?", entry.id)
        return latest(state, name)


def withdraw(state: Database, name: str) -> StudyEntry:
    with state.transaction():
        latest(state, name)
        approved = [entry for entry in entries(state, name) if entry.state == Decision.APPROVED]
        if not approved:
            raise SmrError("study", f"The study {name} is not approved. `smr-client study deny {name}` refuses it.")
        for entry in approved:
            _end(state, entry, Decision.WITHDRAWN, "", "had its approval withdrawn by the operator")
        return latest(state, name)


def _end(state: Database, entry: StudyEntry, decision: Decision, why: str, what: str) -> None:
    holds.deny_in_study(state, entry.id, why)
    update = "UPDATE studies SET state = ?, decided = ?, why = ?, review = NULL WHERE id = ?"
    state.query(update, decision, time.time(), why, entry.id)
    audit.record(state, "decision", "", f"the study {_named(entry.study)} {what}" + f": {why}" * bool(why))


def _named(study: Study) -> str:
    return f"{study.plan.name} (code {study.code})"
