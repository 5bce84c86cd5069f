"""What the commands share."""

from pathlib import Path
from typing import TYPE_CHECKING

from smr_common.errors import SmrError
from smr_common.runtime.commands import home_of

if TYPE_CHECKING:
    from smr_server._analyst.session import Finished, Session


def server_home(given: Path | None) -> Path:
    return home_of(given, "server")


def session_at(home: Path | None) -> "Session":
    from smr_server._analyst.session import Session

    return Session(server_home(home))


def known_aggregator(home: Path | None) -> str | None:
    """Return the fingerprint of the home's aggregator, if the home has an analyst."""
    from smr_common.protocol.wire.envelopes import key_fingerprint
    from smr_server._analyst.session import ANALYST_FOLDER

    has_analyst = (server_home(home) / ANALYST_FOLDER).exists()
    return key_fingerprint(session_at(home).member.aggregator_key) if has_analyst else None


def finished_job(session: "Session", job: str) -> "Finished":
    status, _, finished = session.peek(job)
    if finished is None:
        raise SmrError("job", f"Job {status.job} is still running. Wait with `smr-server show {status.job} --wait`.")
    return finished
