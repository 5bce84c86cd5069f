"""Set an aggregator up and invite members. These work on its home directly, whether or not it is running."""

import random
import socket
import time
from pathlib import Path

from pydantic import ValidationError

from smr_common.errors import SmrError
from smr_common.identity.addresses import as_ip_address
from smr_common.identity.authority_certificate import require_unexpired
from smr_common.identity.membership import Identity, Invite, Member, Role, ensure_tls_key, write_document
from smr_common.identity.proxies import DIRECT
from smr_common.identity.signing_keys import ensure_signing_key
from smr_common.identity.tls_keys import new_tls_key, public_tls_key
from smr_common.runtime.files import make_private_folder, require_writable, write_file
from smr_server._analyst.session import ANALYST_FOLDER
from smr_server._service.authority import Authority, create_authority
from smr_server._service.config import FILE_NAME, Config, load_config
from smr_server._service.registry import Enrolled, Registry
from smr_server._service.schema import open_database

LOCAL_ANALYST = "local"


def initialise(home: Path, hosts: list[str], port: int, bind: str | None = None, min_block_rows: int = 20) -> Config:
    if (home / FILE_NAME).exists() or Member.exists(home / ANALYST_FOLDER):
        raise SmrError("exists", f"{home} is set up already, and was left as it is. Give another --home.")
    addresses = [as_ip_address("127.0.0.1" if host == "localhost" else host) for host in hosts]
    loopback = all(address and address.is_loopback for address in addresses)
    try:
        bind = bind or (str(addresses[0]) if loopback else "::")
        config = Config(hosts=tuple(hosts), port=port or _free_port(), bind=bind, min_block_rows=min_block_rows)
    except ValidationError as error:
        raise SmrError("options", f"{error.errors()[0]['msg']}. Check --host and --port.") from None
    make_private_folder(home)
    create_authority(home)
    write_file(home / FILE_NAME, config.as_text())
    folder = make_private_folder(home / ANALYST_FOLDER)
    database = open_database(home, create=True)
    Registry(database).add(Enrolled(LOCAL_ANALYST, Role.ANALYST, ensure_tls_key(folder), ensure_signing_key(folder)))
    database.close()
    refresh_local_analyst(home, config, Authority(home))
    return config


def refresh_local_analyst(home: Path, config: Config, authority: Authority) -> None:
    """Keep the analyst on this machine in step with server.yaml, and its certificate fresh."""
    folder = home / ANALYST_FOLDER
    if folder.exists():
        key = authority.public_key.hex()
        identity = Identity(
            LOCAL_ANALYST, Role.ANALYST, config.local_address, authority.certificate, key, {}, DIRECT, config.hosts[0]
        )
        Member(folder, identity).save(authority.issue(LOCAL_ANALYST, ensure_tls_key(folder), config.certificate_days))


def write_invite(home: Path, name: str, role: Role, out: Path, hours: float = 72, again: bool = False) -> Invite:
    config = load_config(home)
    require_writable(out)
    if not 0 < hours <= 24 * 90:
        raise SmrError("options", "--hours must be above 0 and at most 2160.")
    authority, database = Authority(home), open_database(home)
    require_unexpired(authority.certificate)
    registry, key = Registry(database), new_tls_key()
    invite = Invite(
        name=name,
        role=role,
        address=config.public_address,
        authority=authority.certificate,
        aggregator_key=authority.public_key.hex(),
        analysts={member.name: member.signing_key.hex() for member in registry.members(Role.ANALYST)},
        proxy="",
        server_name="",
        expires=time.time() + 3_600 * hours,
        key=key.decode(),
        # It outlasts the invite, so that a late joiner is told why and not just cut off.
        certificate=authority.issue("invite", public_tls_key(key), hours / 24 + 1),
    )
    with database.transaction():
        registry.invite(name, role, public_tls_key(key), invite.expires, again)
        write_document(out, invite)
    database.close()
    return invite


def _free_port() -> int:
    """Return a free port below the range from which outgoing connections get theirs."""
    for port in random.SystemRandom().sample(range(20_000, 32_000), 100):
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port
    raise SmrError("port", "No free port was found. Give one with --port.")


def open_registry(home: Path) -> Registry:
    load_config(home)
    return Registry(open_database(home))
