"""`smr-client doctor`: check each link in the chain, and give the fix for the one that is broken."""

import errno
import os
import shutil
import socket
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from smr_client.continuity.checkpoint import CheckedState
from smr_client.continuity.evidence import FIRST_REVISION, compare_with_aggregator
from smr_client.disclosure import audit, losses
from smr_client.disclosure.gate import public_key
from smr_client.disclosure.policy import FILE_NAME, load_policy
from smr_client.disclosure.policy_record import checked_policy, warning_of_any
from smr_client.disclosure.state import FILE_NAME as STATE_FILE
from smr_client.enrolment import load_site
from smr_client.operator_tools.database_tools import SnapshotState
from smr_client.operator_tools.inspection import differences_with_noise, inspect_folder, totals_of
from smr_common.errors import SmrError
from smr_common.identity.addresses import split_address
from smr_common.identity.authority_certificate import expiry_warning, require_unexpired
from smr_common.identity.membership import Member
from smr_common.identity.proxies import Proxy
from smr_common.identity.tls_keys import public_tls_key
from smr_common.protocol.wire.envelopes import key_fingerprint
from smr_common.runtime.display import when

_SECONDS = 10
_PROBE_BYTES, _LEAST_FREE_BYTES = 2**18, 2**24
_CLOCK_SECONDS = 3_600
_MOVED = "If the aggregator has moved, run `smr-client set-address HOST:PORT`."


@dataclass(frozen=True)
class Finding:
    check: str
    state: str  # ok, warning, FAILED or skipped
    text: str


def examine(home: Path, data: Path | None) -> Iterator[Finding]:
    chain: dict[str, Callable[[Member], str]] = {"keys": _keys, "name": _name, "reach": _reach, "TLS": _tls}
    broken = ""
    for check, run in chain.items():
        finding = Finding(check, "skipped", f"needs {broken}") if broken else _try(check, partial(_on_site, run, home))
        broken = broken or (check if finding.state == "FAILED" else "")
        yield finding
    with suppress(SmrError):  # `keys` has reported it.
        if warning := expiry_warning(load_site(home).identity.authority):
            yield Finding("CA", "warning", warning)
    yield _try("disk", lambda: _disk(home))
    yield _try("policy", lambda: _policy(home))
    with suppress(SmrError):  # `keys`, `policy` or `ledger` reports it.
        policy = load_policy(home / FILE_NAME)
        if policy.notify:
            yield _try("notify", lambda: _notify(policy.notify[0]))
        with closing(CheckedState(load_site(home)).state) as state:
            if warning := warning_of_any(state, policy):
                yield Finding("policy", "warning", warning)
    yield (ledger := _try("ledger", lambda: _ledger(load_site(home), online=not broken)))
    whole = ledger.state == "ok"
    yield _try("audit", lambda: _audit(home)) if whole else Finding("audit", "skipped", "needs ledger")
    if data is None:
        yield Finding("data", "skipped", "give --data DIR to check it")
        return
    inspection: dict[str, Any] = {"warnings": []}
    yield _try("data", lambda: _data(data, home, inspection))
    if snapshot := inspection.get("snapshot"):
        yield Finding("data", "ok", SnapshotState(**snapshot).text())
    warnings = inspection["warnings"]
    with suppress(SmrError):  # `policy` or `data` has reported it.
        warnings += differences_with_noise(data) if load_policy(home / FILE_NAME).privacy_budget else ()
    yield from (Finding("data", "warning", warning) for warning in warnings)


def _on_site(run: Callable[[Member], str], home: Path) -> str:
    return run(load_site(home))


def _try(check: str, run: Callable[[], str]) -> Finding:
    try:
        return Finding(check, "ok", run())
    except SmrError as error:
        return Finding(check, "FAILED", error.message)


def _fail(message: str) -> SmrError:
    return SmrError("doctor", message)


def _keys(member: Member) -> str:
    signing = public_key(member.folder)
    require_unexpired(member.identity.authority)
    for path in member.folder.glob("*.key"):
        if path.stat().st_mode & 0o077:
            raise _fail(f"Others can read {path}. Run `chmod 600 {path}`.")
    key, pem = member.credentials()
    try:
        certificate = x509.load_pem_x509_certificate(pem)
    except ValueError:
        raise _fail("The certificate is damaged. Restore it from a backup, or join again with a new invite.") from None
    if certificate.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo) != public_tls_key(key):
        raise _fail("The certificate is not that of tls.key. Join again with a new invite.")
    if not certificate.not_valid_before_utc.timestamp() < time.time() < certificate.not_valid_after_utc.timestamp():
        raise _fail(
            "The certificate is not valid today. Check the clock; if it is right, join again with a new invite."
        )
    end = certificate.not_valid_after_utc
    return f"site {member.identity.name}, {key_fingerprint(signing)}, certified until {end:%Y-%m-%d}"


def _disk(home: Path) -> str:
    """Only a write shows a quota or a read-only mount."""
    places = [home, *(path for path in home.glob("*") if path.is_dir() or path.name.startswith(STATE_FILE))]
    try:
        for path in places:
            with tempfile.TemporaryFile(dir=path) if path.is_dir() else nullcontext() as file:
                if file:
                    file.write(os.urandom(_PROBE_BYTES))
                    file.flush()
                    os.fsync(file.fileno())
                elif not os.access(path, os.W_OK):
                    raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        free = shutil.disk_usage(path := home).free
    except OSError as error:
        advice = "Free space, or let this user write there. Until then the site answers nothing."
        raise _fail(f"Cannot write to {path}: {error.strerror}. {advice}") from None
    if free < _LEAST_FREE_BYTES:
        raise _fail(f"The disk of {home} is nearly full: {free / 1e6:.1f} MB are free. Free space.")
    return f"writable, {free / 1e9:,.1f} GB free"


def _policy(home: Path) -> str:
    policy = load_policy(home / FILE_NAME)
    if not policy.model_fields_set:
        with closing(CheckedState(load_site(home)).state) as state:
            checked_policy(home / FILE_NAME, state)
    return f"approval is {policy.approval}"


def _notify(program: str) -> str:
    """It is not run, which would tell someone of a job that does not exist."""
    if not (found := shutil.which(program)):
        raise _fail(
            f"{program!r} is no program that this user can run, so nobody hears of a waiting job. In `notify`, give "
            "its full path first and then each argument, as in [/path/to/program, argument]."
        )
    return f"{found} is run when a job begins to wait"


def _first_hop(member: Member) -> tuple[str, int]:
    hop = member.identity.route.first_hop()
    return (hop.host, hop.port) if isinstance(hop, Proxy) else split_address(member.identity.address)


def _name(member: Member) -> str:
    host, port = _first_hop(member)
    try:
        return f"{host} is {socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][4][0]}"
    except (OSError, UnicodeError):
        raise _fail(f"The name {host} does not resolve. Check this machine's DNS and /etc/hosts. {_MOVED}") from None


def _reach(member: Member) -> str:
    address, hop = member.identity.address, member.identity.route.first_hop()
    connection = HTTPConnection(*_first_hop(member), timeout=_SECONDS)
    if isinstance(hop, Proxy):
        connection.set_tunnel(address, headers=dict(hop.headers))
        way = f"{address} through the proxy {hop.address}, from {hop.source}"
        fix = "Ask for CONNECT to the aggregator to be allowed, or run `smr-client set-address --proxy direct`."
    else:
        way = address + f" without a proxy, as {hop.reason}" * bool(hop.reason)
        fix = f"Check that it is running, and that your firewall lets this port out. {_MOVED}"
    try:
        connection.connect()
    except (OSError, HTTPException) as error:
        raise _fail(f"Cannot reach {way}: {error}. {fix}") from None
    finally:
        connection.close()
    return way


def _tls(member: Member) -> str:
    try:
        with member.channel() as channel:
            skew = member.greet(channel).time - time.time()
    except SmrError as error:
        if error.code != "unreachable":
            raise
        raise _fail(
            "The port answers, but TLS fails. Ask whether the aggregator's `hosts` include this address and whether "
            "it was set up anew, which needs a new invite; and exempt it from any TLS inspection."
        ) from None
    if abs(skew) > _CLOCK_SECONDS:
        raise _fail(f"The clocks differ by {abs(skew) / 3600:.1f} hours. Turn on time synchronisation.")
    return "each end accepts the other"


def _ledger(member: Member, online: bool) -> str:
    checked, text = CheckedState(member), "as new as this home's checkpoint; the aggregator could not be asked"
    with closing(checked.state) as state:
        if online:
            with member.channel() as channel:
                if member.greet(channel).revision >= FIRST_REVISION:
                    compare_with_aggregator(member, channel, checked)
                    text = "the aggregator shows no reply that it has forgotten"
        if loss := losses.under_review(state):
            text += f"; every job waits for you, since the loss acknowledged on {when(loss.time)}"
    return text


def _audit(home: Path) -> str:
    with closing(CheckedState(load_site(home)).state) as state:
        return f"{audit.verify(state)[0]} entries, chain intact"


def _data(data: Path, home: Path, inspection: dict[str, Any]) -> str:
    inspection |= inspect_folder(data, home / "cache")
    if problems := inspection["problems"]:
        raise _fail(f"{problems[0]['detail']} `smr-client inspect` shows all {len(problems)} problem(s).")
    return totals_of(inspection)
