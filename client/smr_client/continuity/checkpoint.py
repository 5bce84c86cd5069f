"""A note beside the site's keys of how far site.db had got, which shows when that file is lost or older."""

import fcntl
import os
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import pydantic

from smr_client.disclosure import losses
from smr_client.disclosure.state import FILE_NAME, open_state
from smr_common.errors import SmrError
from smr_common.identity.membership import Member
from smr_common.runtime.database import Database, is_blank
from smr_common.runtime.files import read_file, write_file

USED_INVITE = "invite.sha256"
_FILE = "checkpoint.json"
_SIGNS_OF_USE = (FILE_NAME, f"{FILE_NAME}-wal", "smr-client.lock")  # For a home that is older than checkpoints.


class LedgerLost(SmrError):
    def __init__(self, finding: str) -> None:
        self.finding = finding
        super().__init__(
            "ledger-lost",
            f"The ledger has lost its record of earlier releases: {finding}. The site releases nothing until you "
            f"put back the newest {FILE_NAME}, or run `smr-client acknowledge-loss 'what happened'`.",
        )


class Checkpoint(pydantic.BaseModel):
    version: int = 1
    entries: int  # Of the audit log.
    head: str
    forgotten: tuple[str, int] | None = None  # A job and step whose signed reply site.db lacked.


@contextmanager
def locked(member: Member) -> Iterator[None]:
    """Keep other threads and commands from the checkpoint."""
    descriptor = os.open(member.folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def write_checkpoint(member: Member, state: Database, forgotten: tuple[str, int] | None = None) -> None:
    entries, head = state.one("SELECT number, hash FROM audit_head")
    checkpoint = Checkpoint(entries=entries, head=head, forgotten=forgotten)
    write_file(member.folder / _FILE, checkpoint.model_dump_json() + "\n", private=True)


def invalidate_checkpoint(member: Member) -> None:
    """No state reaches this one. So a new and empty site.db cannot pass for whole before its loss is recorded."""
    write_file(member.folder / _FILE, Checkpoint(entries=1, head="").model_dump_json() + "\n", private=True)


def _read_checkpoint(member: Member) -> Checkpoint | None:
    path = member.folder / _FILE
    try:
        return Checkpoint.model_validate_json(read_file(path)) if path.exists() else None
    except pydantic.ValidationError:
        raise LedgerLost(f"{path} is damaged, so {FILE_NAME} cannot be shown to be the newest") from None


def _require_reached(checkpoint: Checkpoint, state: Database) -> None:
    found = state.one("SELECT hash FROM audit WHERE number = ?", checkpoint.entries)
    if checkpoint.entries and found != (checkpoint.head,):
        raise LedgerLost(f"{FILE_NAME} is an older copy or another site's, and lacks audit entry {checkpoint.entries}")
    if checkpoint.forgotten and losses.is_forgotten(state, *checkpoint.forgotten):
        job, step = checkpoint.forgotten
        raise LedgerLost(
            f"the aggregator holds this site's signed reply to step {step} of job {job}, and {FILE_NAME} does not"
        )


def is_unused(home: Path) -> bool:
    return not any(os.path.lexists(home / name) for name in _SIGNS_OF_USE)


def create_state(home: Path, *, of_first_release: bool = False) -> None:
    """A kill must not leave an empty file, which would be taken for a loss."""
    with tempfile.TemporaryDirectory(prefix=".new-", dir=home) as scratch:
        with closing(open_state(Path(scratch))) as state:
            state.query("UPDATE home SET keeps_any_expressions = ?", of_first_release)
        (Path(scratch) / FILE_NAME).rename(home / FILE_NAME)


class CheckedState:
    """site.db, opened only if it is as new as the checkpoint. It is created only in a home that never had one."""

    def __init__(self, member: Member) -> None:
        self._member, home = member, member.folder.parent
        self._path = home / FILE_NAME
        with locked(member):
            checkpoint = _read_checkpoint(member)
            if not checkpoint and is_unused(home):
                # Only release 0.1.0 joined without making site.db, and it kept no note of the invite.
                create_state(home, of_first_release=not (member.folder / USED_INVITE).exists())
            try:
                if is_blank(self._path):
                    raise LedgerLost(f"{self._path} is {'empty' if self._path.exists() else 'missing'}")
                self.state = open_state(home)
                if checkpoint:
                    _require_reached(checkpoint, self.state)
                else:
                    write_checkpoint(member, self.state)
            except SmrError as error:
                raise LedgerLost(f"{self._path} is damaged") if error.code == "damaged" else error from None
        self._opened = self._path.stat()

    def require_in_place(self) -> None:
        """SQLite would go on writing to a deleted file, and all of it would be gone at the next start."""
        if not self._path.exists() or not os.path.samestat(self._path.stat(), self._opened):
            raise LedgerLost(f"{self._path} was deleted or replaced while the site ran")

    def advance(self, forgotten: tuple[str, int] | None = None) -> None:
        """Call before a reply leaves. Given a step that the state has forgotten, note it for good, and raise."""
        with locked(self._member):
            self.require_in_place()
            if checkpoint := _read_checkpoint(self._member):
                _require_reached(checkpoint, self.state)
            write_checkpoint(self._member, self.state, forgotten)
        if forgotten:
            self.advance()
