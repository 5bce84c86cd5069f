"""`smr-client acknowledge-loss`: record what happened to the ledger, and let the site run again under review."""

import tempfile
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from smr_client.continuity.checkpoint import (
    CheckedState,
    LedgerLost,
    create_state,
    invalidate_checkpoint,
    locked,
    write_checkpoint,
)
from smr_client.continuity.evidence import FIRST_REVISION, forgotten_steps
from smr_client.disclosure import losses
from smr_client.disclosure.state import FILE_NAME, open_state
from smr_common.errors import SmrError
from smr_common.identity.membership import Member
from smr_common.runtime.database import Database, is_blank
from smr_common.runtime.processes import claim


@dataclass(frozen=True)
class Acknowledgement:
    loss: losses.Loss
    set_aside: Path | None  # Where an unusable site.db was put.
    forgotten_jobs: int | None  # As far as the aggregator knows. None if it could not be asked.

    def describe(self) -> str:
        lines = [
            f"Recorded the loss: {self.loss.finding}.",
            *([f"What was left of {FILE_NAME} is in {self.set_aside}."] if self.set_aside else []),
            "The aggregator could not be asked what was forgotten, so the site may stop once more when it can be."
            if self.forgotten_jobs is None
            else f"The aggregator holds answers to {self.forgotten_jobs} job(s) that the ledger has forgotten.",
            "Start the site again. Jobs from before the loss are refused, and every other waits in `smr-client",
            "pending`, until you run this command with --end-review.",
        ]
        return "\n".join(lines)


def acknowledge_loss(member: Member, explanation: str) -> Acknowledgement:
    """The operator may know of a loss that nothing here can detect, so this needs no finding."""
    home, finding = member.folder.parent, ""
    try:
        CheckedState(member).state.close()
    except LedgerLost as lost:
        finding = lost.finding
    claim(home, "smr-client")
    set_aside = None
    if not _is_usable(home):
        with locked(member):
            invalidate_checkpoint(member)
            set_aside = _set_aside(home)
            create_state(home)
    with closing(open_state(home)) as state:
        jobs = _forgotten_jobs(member, state)
        finding = finding or ("the aggregator lists replies that it lacks" if jobs else "only the operator knew of it")
        with locked(member):
            loss = losses.record_loss(state, finding, explanation, jobs or ())
            write_checkpoint(member, state)
    return Acknowledgement(loss, set_aside, None if jobs is None else len(jobs))


def _is_usable(home: Path) -> bool:
    try:
        if is_blank(home / FILE_NAME):
            return False
        with closing(open_state(home)) as state:
            return bool(state.one("PRAGMA quick_check") == ("ok",))
    except SmrError as error:
        if error.code != "damaged":
            raise
        return False


def _set_aside(home: Path) -> Path | None:
    """Nothing is deleted: an expert may yet recover rows from it."""
    remains = [path for suffix in ("", "-wal", "-shm") if (path := home / f"{FILE_NAME}{suffix}").exists()]
    if not remains:
        return None
    folder = Path(tempfile.mkdtemp(prefix=time.strftime("lost-%Y-%m-%d-"), dir=home))
    for path in remains:
        path.rename(folder / path.name)
    return folder


def _forgotten_jobs(member: Member, state: Database) -> set[str] | None:
    """The aggregator's word is enough here, since a job that it names can only be refused."""
    with suppress(SmrError), member.channel() as channel:
        if member.greet(channel).revision >= FIRST_REVISION:
            return {step.job for step in forgotten_steps(member, channel, state)}
    return None
