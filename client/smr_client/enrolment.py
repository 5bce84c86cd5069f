"""Join a federation, and find the identity again."""

import hashlib
import time
from contextlib import suppress
from pathlib import Path

from smr_client.continuity.checkpoint import USED_INVITE, CheckedState, LedgerLost, create_state, is_unused
from smr_client.disclosure.gate import public_key
from smr_client.disclosure.policy import FILE_NAME, default_policy_text
from smr_common.errors import SmrError
from smr_common.identity.membership import Invite, Member, Role, join, read_invite, require_same_member
from smr_common.identity.transport import may_pass
from smr_common.runtime.files import make_private_folder, read_file, write_file
from smr_common.runtime.logs import log

_FOLDER = "identity"
_PATIENCE_SECONDS = 120


def _digest(invite: Invite) -> bytes:
    return hashlib.sha256(invite.certificate.encode()).hexdigest().encode()


def join_site(home: Path, invite_file: Path, proxy: str) -> Member:
    invite = read_invite(invite_file, Role.SITE)
    folder = make_private_folder(make_private_folder(home) / _FOLDER)
    if not (home / FILE_NAME).exists():
        write_file(home / FILE_NAME, default_policy_text())
    if not Member.exists(folder) and is_unused(home):
        create_state(home)  # First, so that a kill cannot leave what looks like a home of release 0.1.0.
    member = join(folder, invite, public_key(folder, create=True), proxy)
    with suppress(LedgerLost):  # Joining is no cure for that, and the daemon will say so.
        CheckedState(member).state.close()
    write_file(folder / USED_INVITE, _digest(invite), private=True)
    return member


def ensure_joined(home: Path, invite_file: Path) -> Member:
    """For unattended starts, where the aggregator may still be coming up, and each restart names the invite again."""
    if Member.exists(home / _FOLDER):
        return _join_again(load_site(home), invite_file)
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            return join_site(home, invite_file, "")
        except SmrError as error:
            if not may_pass(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.1)


def _join_again(member: Member, invite_file: Path) -> Member:
    """Use a new invite for this site, and refuse another's. A spent or deleted one does not stop the site."""

    def unused(reason: str, level: str = "warning") -> Member:
        log("invite-not-used", level, site=member.identity.name, detail=f"This home has joined already. {reason}")
        return member

    try:
        invite = read_invite(invite_file, Role.SITE)
    except SmrError as error:
        return unused(error.message)
    require_same_member(member, invite)
    if (used := member.folder / USED_INVITE).exists() and read_file(used) == _digest(invite):
        return unused("It joined with this very invite.", "info")
    try:
        member = join_site(member.folder.parent, invite_file, "")
    except SmrError as error:
        return unused(error.message)
    log("joined-again", site=member.identity.name)
    return member


def load_site(home: Path) -> Member:
    return Member.load(home / _FOLDER, "Run `smr-client join FILE` with your invite first.")
