"""The command that shows what was asked of the site, and what left it."""

import json
import re
import time
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from smr_client.cli.context import site_home, site_state
from smr_common.errors import SmrError
from smr_common.runtime.commands import AsJson, Home, say
from smr_common.runtime.display import printable, table, when
from smr_common.runtime.documents import to_json
from smr_common.runtime.files import make_private_folder, require_writable, write_file

if TYPE_CHECKING:
    from smr_common.runtime.database import Database

app = typer.Typer()
_SECONDS = {"h": 3_600, "d": 86_400, "w": 7 * 86_400}


@app.command()
def audit(
    summary: Annotated[bool, typer.Option("--summary", help="One line a job: who asked what, and what left.")] = False,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write the summary as a page.")] = None,
    exposed: Annotated[bool, typer.Option("--exposed", help="List the people whom jobs have exposed.")] = False,
    data: Annotated[Path | None, typer.Option(metavar="DIR", help="With --exposed: the folder of data files.")] = None,
    job: Annotated[str, typer.Option("--job", metavar="JOB", help="Only this job.")] = "",
    since: Annotated[
        str | None, typer.Option(metavar="WHEN", help="Only from a date such as 2026-01-31, or a span such as 30d.")
    ] = None,
    export: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the entries with their signed messages.")
    ] = None,
    verify: Annotated[bool, typer.Option("--verify", help="Check the hash chain.")] = False,
    head: Annotated[str, typer.Option(metavar="HASH", help="Also check that a hash noted earlier is in it.")] = "",
    only_exposure: Annotated[
        bool, typer.Option("--exposure", help="Only count the rows that jobs left alone.")
    ] = False,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """List, summarise, export or verify the log of requests, decisions and releases."""
    from smr_client.disclosure import audit as log
    from smr_client.disclosure.expression_ledger import exposure

    start, whole = None if since is None else _read_since(since), bool(verify or head or only_exposure)
    if bool(summary or report) + exposed + bool(export or whole) > 1:
        raise SmrError("options", "Give --summary (or --report) and --exposed each by itself, in a command of its own.")
    if exposed != bool(data):
        raise SmrError("options", "--exposed and --data DIR go together: the people are looked up in the site's files.")
    if whole and start is not None:
        raise SmrError("options", "--verify, --head and --exposure cover the whole log. Leave out --since.")
    require_writable(report)
    state = site_state(home)
    if summary or report or data:
        if job and not log.jobs(state, job):
            raise SmrError("job", f"The log has no job {job!r}. `smr-client audit --summary` lists them.")
        if data:
            return _list_exposed(state, site_home(home), data, job, start, as_json)
        return _summarise(state, site_home(home), job, start, report, as_json, show=summary or as_json)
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
        say(f"Wrote {log.export(state, job, export, start)} entries to {export}.")
    if not (export or whole):
        _list_entries(state, job, start, as_json)
    return None


def _read_since(text: str) -> float:
    """A date without a zone is in this machine's."""
    if span := re.fullmatch(r"([0-9]{1,6}) ?([hdw])", text.strip().lower()):
        return max(0.0, time.time() - int(span[1]) * _SECONDS[span[2]])
    try:
        return max(0.0, datetime.fromisoformat(text.strip()).timestamp())
    except (ValueError, OverflowError, OSError):
        forms = "a date such as 2026-01-31, a time such as '2026-01-31 14:00', or a span such as 12h, 30d or 4w"
        raise SmrError("options", f"--since takes {forms}, not {text[:60]!r}.") from None


def _list_entries(state: "Database", job: str, since: float | None, as_json: bool) -> None:
    from smr_client.disclosure import audit as log
    from smr_client.disclosure.expression_ledger import exposure
    from smr_client.operator_tools.logged_messages import readable

    entries = log.entries(state, job, since)
    if as_json:
        fields = [{name: value for name, value in vars(entry).items() if name != "message"} for entry in entries]
        print(json.dumps(fields, indent=2))
        return
    rows = [(entry.number, when(entry.time), entry.job, entry.kind, readable(entry)) for entry in entries]
    print(table([("No.", "Time", "Job", "Kind", "What"), *rows], ">"))
    print(printable(exposure(state).text()))


def _summarise(
    state: "Database", home: Path, job: str, since: float | None, report: Path | None, as_json: bool, *, show: bool
) -> None:
    from smr_client.enrolment import load_site
    from smr_client.operator_tools.account import account_page, read_account

    account = read_account(state, load_site(home).identity.name, job, since)
    if show:
        print(json.dumps(to_json(account)) if as_json else account.text(), flush=True)
    if report:
        write_file(report, account_page(account), private=True)
        say(f"Wrote {len(account.jobs):,} job(s) to {report}.")


def _list_exposed(state: "Database", home: Path, data: Path, job: str, since: float | None, as_json: bool) -> None:
    from smr_client.disclosure.study_decisions import entries
    from smr_client.operator_tools.account import exposed_by_job
    from smr_client.operator_tools.exposed_people import find_exposed

    units = dict.fromkeys(unit for entry in entries(state) if entry.approval and (unit := entry.study.plan.unit))
    found = find_exposed(exposed_by_job(state, job, since), data, make_private_folder(home / "cache"), units)
    print(json.dumps(to_json(found)) if as_json else found.text())
