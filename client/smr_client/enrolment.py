"""Join a federation, and find the identity again."""

import time
from pathlib import Path

from smr_client.disclosure.gate import public_key
from smr_client.disclosure.policy import FILE_NAME, default_policy_text
from smr_common.errors import SmrError
from smr_common.identity.membership import Member, Role, join, read_invite
from smr_common.identity.transport import may_pass
from smr_common.runtime.files import make_private_folder, write_file

_FOLDER = "identity"
_PATIENCE_SECONDS = 120


def join_site(home: Path, invite_file: Path, proxy: str) -> Member:
    invite = read_invite(invite_file, Role.SITE)
    folder = make_private_folder(make_private_folder(home) / _FOLDER)
    if not (home / FILE_NAME).exists():
        write_file(home / FILE_NAME, default_policy_text())
    return join(folder, invite, public_key(folder, create=True), proxy)


def ensure_joined(home: Path, invite_file: Path) -> Member:
    """For unattended starts, where the aggregator may still be coming up."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not Member.exists(home / _FOLDER):
        try:
            join_site(home, invite_file, "")
        except SmrError as error:
            if not may_pass(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.1)
    return load_site(home)


def load_site(home: Path) -> Member:
    return Member.load(home / _FOLDER, "Run `smr-client join FILE` with your invite first.")
