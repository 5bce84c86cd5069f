"""`smr-client pending`: each waiting job, with all that its operator needs to decide on it."""

from dataclasses import asdict, dataclass
from typing import Any

from smr_client.disclosure import commands, holds, refusal_count
from smr_client.disclosure.asked_jobs import asked_job
from smr_common.protocol.commands import describe_command
from smr_common.runtime.database import Database
from smr_common.runtime.display import printable, when


@dataclass(frozen=True)
class EarlierJob:
    job: str
    analyst: str
    model: str


@dataclass(frozen=True)
class WaitingJob:
    hold: holds.Pending
    command: str | None  # Set if the job is one step of a command, which an approval then covers.
    earlier: list[EarlierJob]
    study: str | None  # The name of the one that it is part of.

    def printed(self) -> dict[str, Any]:
        earlier = [*map(asdict, self.earlier)]
        return asdict(self.hold) | {"command": self.command, "earlier": earlier, "study": self.study}

    def text(self) -> str:
        hold = self.hold
        ended = ", abandoned: the job has ended" * hold.abandoned
        lines = [f"{hold.job}  from {hold.analyst}, since {when(hold.since)}{ended}", f"  {hold.model}"]
        if self.study:
            lines.append(f"  To decide on all that its study waits for at once: smr-client study review {self.study}")
        if self.command:
            lines.append(f"  A step of the command: {self.command}")
        if self.command and not hold.abandoned:
            lines.append(
                "  Approving covers its other steps too, each once and within a day, unless your rows hold one. They "
                "may list your columns, and fetch means and quantiles, which the analyst's end then fills in."
            )
        lines.append(f"  Why: {hold.detail}")
        lines += [f"  Earlier job {each.job}, from {each.analyst}: {each.model}" for each in self.earlier]
        if hold.columns:
            lines.append(f"  Columns at stake: {', '.join(hold.columns)}")
        if hold.own_people is not None:
            lines.append(f"  People of this site who are affected: {hold.own_people or 'none'}")
        elif any(reason not in holds.AT_ADMISSION for reason in hold.reasons):
            lines.append("  People of this site who are affected: not known, so assume that some are")
        return "\n".join(map(printable, lines))


def waiting_jobs(state: Database) -> list[WaitingJob]:
    return [
        WaitingJob(
            hold,
            _command(state, hold.job),
            [_earlier(state, job) for job in _earlier_jobs(state, hold)],
            _study(state, hold.job),
        )
        for hold in holds.pending(state)
    ]


def _study(state: Database, job: str) -> str | None:
    row = state.one("SELECT name FROM studies JOIN study_jobs ON study = id WHERE job = ?", job)
    return str(row[0]) if row else None


def _command(state: Database, job: str) -> str | None:
    asked = asked_job(state, job) if commands.is_step(state, job) else None
    return describe_command(asked.command) if asked and asked.command else None


def _earlier_jobs(state: Database, hold: holds.Pending) -> list[str]:
    return [*dict.fromkeys([*hold.earlier, *refusal_count.counted_jobs(state, hold.job)])]


def _earlier(state: Database, job: str) -> EarlierJob:
    asked = asked_job(state, job)
    return EarlierJob(job, asked.analyst, asked.task.describe()) if asked else EarlierJob(job, "?", "not in the log")
