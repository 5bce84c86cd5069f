"""The commands that connect a site to its aggregator."""

from pathlib import Path
from typing import Annotated

import typer

from smr_client.cli.context import site_home
from smr_common.runtime.commands import Home, Proxy, say

app = typer.Typer()


@app.command()
def join(file: Annotated[Path, typer.Argument(help="The invite.")], proxy: Proxy = "", home: Home = None) -> None:
    """Make this site's keys and enrol them, once."""
    from smr_client.enrolment import join_site
    from smr_common.protocol.wire.envelopes import key_fingerprint

    identity = join_site(site_home(home), file, proxy).identity
    say(f"Joined {identity.address} as site {identity.name}.")
    for name, key in identity.analysts.items():
        say(f"Trusting the analyst {name}, {key_fingerprint(bytes.fromhex(key))}.")
    say(f"Review {site_home(home) / 'policy.yaml'}, then run `smr-client --data DIR`.")


@app.command()
def set_address(
    address: Annotated[str, typer.Argument(metavar="HOST:PORT", help="Leave it out to change only the proxy.")] = "",
    proxy: Proxy = "",
    home: Home = None,
) -> None:
    """Reach the aggregator at a new host or port, or by another proxy."""
    from smr_client.enrolment import load_site

    identity = load_site(site_home(home)).set_address(address, proxy).identity
    say(f"The aggregator answers at {identity.address}. A running site goes there when it next connects.")
