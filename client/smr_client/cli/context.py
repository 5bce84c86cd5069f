"""What the commands of `smr-client` share: the home, its state and the folder of data."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from smr_common.runtime.commands import home_of

if TYPE_CHECKING:
    from smr_common.runtime.database import Database

DATA_OPTION = typer.Option(metavar="DIR", help="The folder of data files, or of a dataset.yaml that names a database.")
Data = Annotated[Path, DATA_OPTION]
CACHE_GB = 50.0
CacheGb = Annotated[float, typer.Option(min=0, metavar="GB", help="The most that the cache may hold.")]


def site_home(given: Path | None) -> Path:
    return home_of(given, "client")


def site_state(home: Path | None) -> "Database":
    from smr_client.continuity.checkpoint import CheckedState
    from smr_client.enrolment import load_site

    return CheckedState(load_site(site_home(home))).state


def served_elsewhere(state: "Database", data: Path) -> str | None:
    """Return the folder that the daemon last served, if that is another."""
    served: str | None = state.one("SELECT data FROM home")[0]
    return served if served != ascii(str(data.resolve())) else None
