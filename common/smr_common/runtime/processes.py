"""What both daemons need from the operating system."""

import fcntl
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from smr_common.errors import SmrError
from smr_common.runtime.commands import say

LIFELINE = "SMR_LIFELINE"
# No restart cures these, so the systemd units do not restart after this status, which is EX_CONFIG.
NEEDS_OPERATOR = 78
_LASTING = (
    "damaged", "database", "expired", "forbidden", "invite", "keys", "ledger-lost", "no-aggregator", "not-joined",
    "options", "revoked", "settings",
)  # fmt: skip


@contextmanager
def as_daemon() -> Iterator[None]:
    try:
        yield
    except SmrError as error:
        if error.code not in _LASTING:
            raise
        say(f"Error: {error}")
        raise SystemExit(NEEDS_OPERATOR) from None


def claim(home: Path, name: str) -> None:
    """Hold the home for this process's life. The lock goes with the process, even after kill -9."""
    descriptor = os.open(home / f"{name}.lock", os.O_CREAT | os.O_RDWR, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise SmrError("running", f"Another {name} is running in {home}. Stop it, or give another --home.") from None


def is_simulated() -> bool:
    return bool(os.environ.get(LIFELINE))


def watch_lifeline(end: Callable[[], object]) -> None:
    """In a simulation, call `end` when the parent dies, which closes our standard input."""

    def watch() -> None:
        while os.read(sys.stdin.fileno(), 1):
            pass
        end()

    if is_simulated():
        threading.Thread(target=watch, daemon=True).start()
