"""An account of each job in the audit log: who asked what, what left, how it ended, and how many people it exposed.

Nothing is stored for it. It is read from the log's signed messages, the holds and the ledger of expressions.
"""

import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import groupby

from smr_client.disclosure import audit
from smr_client.disclosure.losses import losses
from smr_client.operator_tools.logged_messages import Sent, declared_words, job_in, question_in, sent_in
from smr_client.operator_tools.templates import render
from smr_common.errors import SmrError
from smr_common.protocol.wire.envelopes import key_fingerprint
from smr_common.protocol.wire.jobs import SignedJob
from smr_common.refusals import Code
from smr_common.runtime.database import Database
from smr_common.runtime.display import printable, table, when

_UNDECIDED = "undecided"


class Ending(StrEnum):
    ANSWERED = "answered"
    PARTLY_REFUSED = "partly-refused"
    REFUSED = "refused"
    HELD = "held"
    DENIED = "denied"
    UNANSWERED = "unanswered"


@dataclass(frozen=True)
class JobAccount:
    """docs/audit.md explains each field."""

    job: str
    time: float
    analyst: str | None
    analyst_key: str | None
    kind: str | None
    asked: str
    columns: tuple[str, ...]
    pool: str | None
    rows: int | None
    left: tuple[str, ...]
    messages: int
    bytes_sent: int
    ending: Ending
    refusals: tuple[str, ...]
    holds: dict[str, str]  # Each reason, with the operator's decision.
    exposed: int | None

    def reasons(self) -> str:
        waits = [f"{reason}: {decision}" for reason, decision in self.holds.items()]
        return ", ".join([*(code for code in self.refusals if code != Code.OPERATOR_DENIED), *waits])

    def rows_text(self) -> str:
        return "-" if self.rows is None else f"{self.rows:,}" + " (pool)" * bool(self.pool)

    def exposed_text(self) -> str:
        return "unknown" if self.exposed is None else f"{self.exposed:,}"


@dataclass(frozen=True)
class Account:
    site: str
    time: float
    since: float | None
    entries: int  # Of the whole log.
    head: str
    lost: tuple[float, ...]  # When each loss of the log was acknowledged.
    exposed: int  # Different people, over these jobs.
    jobs: tuple[JobAccount, ...]

    def endings(self) -> dict[Ending, int]:
        counts = {ending: sum(job.ending is ending for job in self.jobs) for ending in Ending}
        return {ending: count for ending, count in counts.items() if count}

    def closing_line(self) -> str:
        endings = ", ".join(f"{count:,} {ending}" for ending, count in self.endings().items())
        period = "" if self.since is None else f" since {when(self.since)}"
        if not self.jobs:
            return f"No job{period}."
        people = "1 person" if self.exposed == 1 else f"{self.exposed:,} people"
        return f"{len(self.jobs):,} job(s){period}: {endings}. They exposed {people}."

    def cautions(self) -> list[str]:
        uncounted = sum(job.exposed is None for job in self.jobs)
        texts = [f"{uncounted:,} job(s) were answered before this site counted exposed people."] * bool(uncounted)
        return texts + [f"The log was lost before {when(at)}, so earlier jobs may be missing." for at in self.lost[-1:]]

    def text(self) -> str:
        """What left is given by numbers, which a key explains once, so that each job keeps to one line."""
        key = {words: n for n, words in enumerate(dict.fromkeys(w for job in self.jobs for w in job.left), 1)}
        rows = [["Time", "Job", "Analyst", "Ending", "Rows", "Exposed", "Left", "Asked"]]
        for job in self.jobs:
            notes = {"columns": ", ".join(job.columns), "pool": job.pool, "why": job.reasons()}
            asked = job.asked + "".join(f"  [{name}: {note}]" for name, note in notes.items() if note)
            left = _ranges(key[words] for words in job.left) or "-"
            figures = [job.rows_text(), job.exposed_text(), left]
            rows.append([when(job.time), job.job, job.analyst or "-", job.ending, *figures, asked])
        legend = "What left:\n" + table([(number, words) for words, number in key.items()], ">")
        closing = "\n".join(map(printable, [self.closing_line(), *self.cautions()]))
        return "\n\n".join([table(rows, "<<<<>>")] * bool(self.jobs) + [legend] * bool(key) + [closing])


def _ranges(numbers: Iterable[int]) -> str:
    runs = ([n for _, n in run] for _, run in groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0]))
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


@dataclass
class _JobLog:
    """What one job's entries have shown so far. It keeps one request of each form, and no answer."""

    time: float
    signed: SignedJob | None = None
    questions: dict[int, str] = field(default_factory=dict)  # By step.
    requests: dict[str, bytes] = field(default_factory=dict)  # By question, as are the next.
    declared: dict[str, list[str]] = field(default_factory=dict)
    left: dict[str, None] = field(default_factory=dict)
    sent: list[Sent] = field(default_factory=list)
    messages: int = 0
    size: int = 0

    def add(self, entry: audit.AuditEntry) -> None:
        if entry.kind == "request" and entry.message:
            with suppress(SmrError):  # The site refuses a job that it cannot read, and that refusal is logged too.
                self._hear(entry.message)
        elif entry.kind == "release":
            self.messages, self.size = self.messages + 1, self.size + len(entry.message)
            try:
                words = self._tell(sent_in(entry.message))
            except (SmrError, KeyError):
                words = [f"A message that the log calls: {entry.text}"]
            self.left |= dict.fromkeys(words)

    def _hear(self, request: bytes) -> None:
        self.signed = self.signed or job_in(request)
        step, question = question_in(request)
        self.questions.setdefault(step, question)  # A step that is asked again in other words is refused.
        self.requests.setdefault(question, request)

    def _tell(self, sent: Sent) -> list[str]:
        self.sent.append(sent)
        if not sent.has_arrays:
            return sent.words
        question = self.questions[sent.step]
        if self.signed and question not in self.declared:
            self.declared[question] = declared_words(self.signed.job.task, self.requests[question])
        return sent.words + self.declared[question]

    def ending(self, holds: Mapping[str, str]) -> Ending:
        answers = [sent for sent in self.sent if sent.is_answer]
        refusals = {sent.refusal for sent in self.sent if sent.refusal}
        if Code.OPERATOR_DENIED in refusals or "denied" in holds.values():
            return Ending.DENIED
        last = next((sent for sent in reversed(self.sent) if sent.is_answer or sent.refusal or sent.hold), None)
        if last and last.hold and _UNDECIDED in holds.values():
            return Ending.HELD
        if refusals:
            return Ending.PARTLY_REFUSED if any(sent.rows is None for sent in answers) else Ending.REFUSED
        return Ending.ANSWERED if answers else Ending.UNANSWERED

    def account(self, job: str, holds: dict[str, str], exposed: int | None) -> JobAccount:
        # A hold that nobody decided on may be gone from its table, but its notice is in the log.
        holds = holds or {str(sent.hold): _UNDECIDED for sent in self.sent if sent.hold}
        signed, task = self.signed, self.signed.job.task if self.signed else None
        return JobAccount(
            job=job,
            time=self.time,
            analyst=signed.job.analyst if signed else None,
            analyst_key=key_fingerprint(signed.envelope.signer) if signed else None,
            kind=task.kind if task else None,
            asked=task.describe() if task else "(a job that cannot be read)",
            columns=tuple(task.columns() if task else ()),
            pool=next((sent.pool for sent in self.sent if sent.pool), None),
            rows=next((sent.rows for sent in self.sent if sent.rows), None),
            left=tuple(self.left),
            messages=self.messages,
            bytes_sent=self.size,
            ending=self.ending(holds),
            refusals=tuple(dict.fromkeys(sent.refusal for sent in self.sent if sent.refusal)),
            holds=holds,
            exposed=exposed,
        )


def exposed_by_job(state: Database, job: str = "", since: float | None = None) -> dict[str, list[int] | None]:
    """Return what each released job's exposed people are known by. None stands for a job from before the count."""
    chosen = audit.jobs(state, job, since)
    return {
        name: None if people is None else memoryview(people).cast("Q").tolist()
        for name, people in state.query("SELECT job, exposed FROM expressions WHERE released ORDER BY rowid")
        if name in chosen
    }


def read_account(state: Database, site: str, job: str = "", since: float | None = None) -> Account:
    """A job with any entry since that time is taken whole."""
    count, head = state.one("SELECT number, hash FROM audit_head")
    chosen, logs = audit.jobs(state, job, since), dict[str, _JobLog]()
    for entry in audit.entries(state, job, after=min(chosen.values(), default=count + 1) - 1):
        if entry.job in chosen:
            if entry.job not in logs:
                logs[entry.job] = _JobLog(entry.time)
            logs[entry.job].add(entry)
    holds: dict[str, dict[str, str]] = {}
    for name, reason, decision in state.query("SELECT job, reason, state FROM holds ORDER BY since"):
        holds.setdefault(name, {})[reason] = _UNDECIDED if decision == "pending" else decision
    exposed = exposed_by_job(state, job, since)
    counts = {name: None if people is None else len(people) for name, people in exposed.items()}
    return Account(
        site=site,
        time=time.time(),
        since=since,
        entries=count,
        head=head,
        lost=tuple(loss.time for loss in losses(state) if loss.time >= (since or 0)),
        exposed=len({person for people in exposed.values() for person in people or ()}),
        jobs=tuple(log.account(name, holds.get(name, {}), counts.get(name, 0)) for name, log in logs.items()),
    )


def account_page(account: Account) -> str:
    """Return a page that needs no other file, and names nobody in the data. Every value is escaped."""
    return render("account.html", account=account)
