"""The command that shows what was asked of the site, and what left it."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from smr_client.cli.context import site_state
from smr_common.runtime.commands import AsJson, Home, say
from smr_common.runtime.display import printable, table, when

app = typer.Typer()


@app.command()
def audit(
    job: Annotated[str, typer.Option("--job", metavar="JOB", help="Only this job's entries.")] = "",
    export: Annotated[Path | None, typer.Option(metavar="FILE", help="Write them with their signed messages.")] = None,
    verify: Annotated[bool, typer.Option("--verify", help="Check the hash chain.")] = False,
    head: Annotated[str, typer.Option(metavar="HASH", help="Also check that a hash noted earlier is in it.")] = "",
    only_exposure: Annotated[
        bool, typer.Option("--exposure", help="Only count the rows that jobs left alone.")
    ] = False,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """List, export or verify the log of requests, decisions and releases."""
    from smr_client.disclosure import audit as log
    from smr_client.disclosure.expression_ledger import exposure

    state = site_state(home)
    if only_exposure:
        print(json.dumps(asdict(exposure(state))) if as_json else printable(exposure(state).text()))
    if verify or head:
        count, last = log.verify(state, head)
        print(
            json.dumps({"entries": count, "head": last})
            if as_json
            else f"The chain of {count} entries is intact. Head: {last}"
        )
    if export:
        say(f"Wrote {log.export(state, job, export)} entries to {export}.")
    if export or verify or head or only_exposure:
        return
    entries = [
        {name: value for name, value in vars(entry).items() if name != "message"} for entry in log.entries(state, job)
    ]
    rows = [(entry["number"], when(entry["time"]), entry["job"], entry["kind"], entry["text"]) for entry in entries]
    print(json.dumps(entries, indent=2) if as_json else table([("No.", "Time", "Job", "Kind", "What"), *rows], ">"))
    if not as_json:
        print(printable(exposure(state).text()))
