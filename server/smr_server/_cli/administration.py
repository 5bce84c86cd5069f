"""Commands for the aggregator's administrator, and for an analyst who joins."""

import json
from pathlib import Path
from typing import Annotated

import typer

from smr_common.errors import SmrError
from smr_common.runtime.commands import AsJson, Home, Proxy, say
from smr_common.runtime.display import table, when
from smr_server._cli.context import server_home, session_at

app = typer.Typer()
Name = Annotated[str, typer.Argument(help="A site's or an analyst's name.")]


def _warn_of_expiry(authority: str) -> None:
    from smr_common.identity.authority_certificate import expiry_warning

    if warning := expiry_warning(authority):
        say(f"Warning: {warning}")


@app.command()
def init(
    host: Annotated[list[str], typer.Option(metavar="NAME", help="The name that members dial. Repeat for aliases.")],
    port: Annotated[int, typer.Option(metavar="P", help="0 picks a free one.")] = 7443,
    bind: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Default: all, or loopback for localhost.")
    ] = None,
    home: Home = None,
) -> None:
    """Make the certificate authority, the server's identity and a local analyst."""
    from smr_server._service.administration import initialise

    config = initialise(server_home(home), host, port, bind)
    say(f"Set up {server_home(home)} for {config.public_address}.")
    say("Next: `smr-server serve`, and `smr-server invite NAME --out FILE` for each site.")


@app.command()
def serve(home: Home = None) -> None:
    """Run the aggregator."""
    from smr_common.runtime.processes import as_daemon
    from smr_server._service.serve import serve as run

    with as_daemon():
        run(server_home(home))


@app.command()
def invite(
    name: Name,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write it.")],
    analyst: Annotated[bool, typer.Option("--analyst", help="Invite an analyst, not a site.")] = False,
    hours: Annotated[float, typer.Option(metavar="H", help="How long it is good for.")] = 72,
    again: Annotated[bool, typer.Option("--again", help="Let an enrolled member enrol anew.")] = False,
    home: Home = None,
) -> None:
    """Write an invite that is good for one enrolment."""
    from smr_common.identity.membership import Role
    from smr_server._service.administration import write_invite

    written = write_invite(server_home(home), name, Role.ANALYST if analyst else Role.SITE, out, hours, again)
    say(f"Wrote {out}. Send it privately: until {when(written.expires)}, whoever has it can join as {name}")
    say(f"with `{'smr-server' if analyst else 'smr-client'} join {out.name}`.")
    _warn_of_expiry(written.authority)


@app.command()
def revoke(name: Name, home: Home = None) -> None:
    """Shut a member out at once, and void its invites."""
    from smr_server._service.administration import open_registry

    open_registry(server_home(home)).revoke(name)
    say(f"Revoked {name}.")


@app.command()
def members(as_json: AsJson = False, home: Home = None) -> None:
    """List the enrolled sites and analysts, with their keys."""
    from smr_common.identity.membership import Role
    from smr_common.protocol.wire.envelopes import key_fingerprint
    from smr_server._service.administration import open_registry
    from smr_server._service.authority import Authority

    registry = open_registry(server_home(home))
    enrolled = [member for role in Role for member in registry.members(role)]
    found = [{"name": m.name, "role": m.role, "key": key_fingerprint(m.signing_key)} for m in enrolled]
    print(
        json.dumps(found, indent=2) if as_json else table([("Name", "Role", "Key"), *(list(m.values()) for m in found)])
    )
    for member in enrolled:
        if member.obstacle:
            say(f"Warning: {member.name} cannot connect: {member.obstacle}.")
    _warn_of_expiry(Authority(server_home(home)).certificate)


@app.command()
def renew_authority(home: Home = None) -> None:
    """Extend the certificate authority's life. Its key stays, and so do the members."""
    from smr_server._service.authority import certify_authority
    from smr_server._service.config import load_config

    load_config(server_home(home))
    say(f"The authority now lasts until {certify_authority(server_home(home)):%Y-%m-%d}. Restart `smr-server serve`.")
    say("Members learn of it when they connect. One who has not by the old date needs an invite made with --again.")


@app.command()
def backup(folder: Annotated[Path, typer.Argument(help="A new folder.")], home: Home = None) -> None:
    """Copy the keys, configuration and jobs. Safe while the aggregator runs."""
    from smr_common.runtime.backups import back_up
    from smr_server._service.config import load_config
    from smr_server._service.schema import open_database

    root = server_home(home)
    load_config(root)
    back_up(root, open_database(root), ("authority", "analyst", "server.yaml"), folder)
    say(f"Copied the aggregator to {folder}. It holds private keys. To restore, use it as --home.")


@app.command()
def join(
    file: Annotated[Path, typer.Argument(help="An analyst's invite.")], proxy: Proxy = "", home: Home = None
) -> None:
    """Make an analyst's keys on this machine and enrol them, once."""
    from smr_server._analyst.session import join_analyst

    identity = join_analyst(server_home(home), file, proxy).identity
    say(f"Joined {identity.address} as analyst {identity.name}.")
    say(f"Sites that joined earlier will ask their operators about your key: {session_at(home).fingerprint}")


@app.command()
def set_address(
    address: Annotated[str, typer.Argument(metavar="HOST:PORT", help="Leave it out to change only the proxy.")] = "",
    proxy: Proxy = "",
    home: Home = None,
) -> None:
    """As an analyst, reach the aggregator at a new host or port, or by another proxy."""
    from smr_server._service.config import FILE_NAME

    if (config := server_home(home) / FILE_NAME).exists():
        raise SmrError(
            "options", f"This is the aggregator's own home. Change `hosts` or `port` in {config}, and restart."
        )
    say(f"The aggregator answers at {session_at(home).member.set_address(address, proxy).identity.address}.")


@app.command()
def whoami(as_json: AsJson = False, home: Home = None) -> None:
    """Show this analyst's name and key, which sites can list in their policies."""
    from smr_common.protocol.wire.envelopes import key_fingerprint

    session = session_at(home)
    identity = session.member.identity
    facts = {"name": identity.name, "key": session.fingerprint, "aggregator": identity.address}
    facts["aggregator_key"] = key_fingerprint(session.member.aggregator_key)
    print(json.dumps(facts, indent=2) if as_json else table(list(facts.items())))


@app.command()
def sites(as_json: AsJson = False, home: Home = None) -> None:
    """List the sites, and whether each is online."""
    from smr_common.protocol.wire.envelopes import key_fingerprint

    session = session_at(home)
    listed = session.sites()
    found = [
        {"name": s.name, "online": s.online, "key": key_fingerprint(s.signing_key)}
        | {name: value for name, value in (("obstacle", s.obstacle), ("pool", s.pool)) if value}
        for s in listed
    ]
    rows = [
        (
            s.name + f" (pool {s.pool})" * bool(s.pool),
            "online" if s.online else "offline" + f": {s.obstacle}" * bool(s.obstacle),
            key_fingerprint(s.signing_key),
        )
        for s in listed
    ]
    print(json.dumps(found, indent=2) if as_json else table([("Site", "State", "Key"), *rows]))
    _warn_of_expiry(session.member.reloaded().identity.authority)
