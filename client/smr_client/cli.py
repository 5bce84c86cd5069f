"""The `smr-client` command. Each command imports what it needs, so that `--help` is quick."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from smr_common.errors import SmrError
from smr_common.protocol.fit import Fit
from smr_common.protocol.fit_options import FitOptions
from smr_common.runtime.commands import AsJson, Home, JobId, Proxy, Version, home_of, new_app, run, say, with_options
from smr_common.runtime.display import printable, table, when
from smr_common.runtime.documents import to_json

if TYPE_CHECKING:
    from smr_common.runtime.database import Database

app = new_app("Run a site. With --data and no command, serve that folder's files to the federation.")
_DATA = typer.Option(metavar="DIR", help="The folder of data files.")
Data = Annotated[Path, _DATA]
CACHE_GB = 50.0


def _home(given: Path | None) -> Path:
    return home_of(given, "client")


def _state(home: Path | None) -> "Database":
    from smr_client.continuity.checkpoint import CheckedState
    from smr_client.enrolment import load_site

    return CheckedState(load_site(_home(home))).state


@app.callback(invoke_without_command=True)
def daemon(
    context: typer.Context,
    data: Annotated[Path | None, _DATA] = None,
    home: Home = None,
    cache_gb: Annotated[float, typer.Option(min=0, metavar="GB", help="The most that the cache may hold.")] = CACHE_GB,
    dask: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Compute on this Dask scheduler.")] = None,
    invite: Annotated[
        Path | None, typer.Option("--join", metavar="FILE", help="Join with this invite first, unless it is spent.")
    ] = None,
    version: Version = False,
) -> None:
    if context.invoked_subcommand:
        source = context.get_parameter_source("home")
        if data or dask or invite or (source and source.name == "COMMANDLINE"):
            raise SmrError("options", f"Put the options after `{context.invoked_subcommand}`.")
        return
    if data is None:
        raise SmrError("options", "Give --data DIR to start the site, or see `smr-client --help`.")
    from smr_client.daemon.run import run_daemon
    from smr_common.runtime.processes import as_daemon

    with as_daemon():
        run_daemon(_home(home), data, int(cache_gb * 1e9), dask, invite)


@app.command()
def join(file: Annotated[Path, typer.Argument(help="The invite.")], proxy: Proxy = "", home: Home = None) -> None:
    """Make this site's keys and enrol them, once."""
    from smr_client.enrolment import join_site
    from smr_common.protocol.wire.envelopes import key_fingerprint

    identity = join_site(_home(home), file, proxy).identity
    say(f"Joined {identity.address} as site {identity.name}.")
    for name, key in identity.analysts.items():
        say(f"Trusting the analyst {name}, {key_fingerprint(bytes.fromhex(key))}.")
    say(f"Review {_home(home) / 'policy.yaml'}, then run `smr-client --data DIR`.")


@app.command()
def set_address(
    address: Annotated[str, typer.Argument(metavar="HOST:PORT", help="Leave it out to change only the proxy.")] = "",
    proxy: Proxy = "",
    home: Home = None,
) -> None:
    """Reach the aggregator at a new host or port, or by another proxy."""
    from smr_client.enrolment import load_site

    identity = load_site(_home(home)).set_address(address, proxy).identity
    say(f"The aggregator answers at {identity.address}. A running site goes there when it next connects.")


@app.command()
def inspect(data: Data, as_json: AsJson = False, home: Home = None) -> None:
    """Show how each file is read, and what needs settling."""
    from smr_client.operator_tools.inspection import inspect_folder, render_inspection

    inspection = inspect_folder(data)
    print(json.dumps(inspection, indent=2) if as_json else render_inspection(inspection))
    raise typer.Exit(int(bool(inspection["problems"])))


@app.command()
@with_options(Fit)
def preview(
    formula: Annotated[str, typer.Argument(help="Such as 'y ~ x'.")],
    data: Data,
    options: dict[str, Any],
    policy: Annotated[Path | None, typer.Option(metavar="FILE", help="Try this policy instead of the site's.")] = None,
    survival: Annotated[bool, typer.Option("--survival", help="Preview survival curves instead of a fit.")] = False,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Show, offline, what the first round of a fit would send, and whether the job would wait."""
    from smr_client.operator_tools.preview import preview_at
    from smr_common.kinds.survival.task import make_survival
    from smr_common.protocol.resolution import Draft

    model = make_survival(formula, **options) if survival else Draft(formula, FitOptions.read(options))
    found = preview_at(_home(home), data, model, policy)
    print(json.dumps(found.printed()) if as_json else found.text())


@app.command()
def pending(as_json: AsJson = False, home: Home = None) -> None:
    """List the jobs that wait for your decision."""
    from smr_client.disclosure import holds
    from smr_client.disclosure.expression_ledger import exposure

    state = _state(home)
    waiting, exposed = holds.pending(state), exposure(state)
    if as_json:
        print(json.dumps([asdict(hold) | {"exposure": asdict(exposed)} for hold in waiting], indent=2))
        return
    for hold in waiting:
        lines = [
            f"{hold.job}  from {hold.analyst}, since {when(hold.since)}",
            f"  {hold.model}",
            f"  Why: {hold.detail}",
        ]
        print("\n".join(map(printable, lines)))
    print("Decide with `smr-client approve JOB` or `smr-client deny JOB`." if waiting else "No job is waiting.")
    print(printable(exposed.text()))


@app.command()
def approve(job: JobId, home: Home = None) -> None:
    """Let a waiting job go on. The policy's rules still apply to it."""
    from smr_client.disclosure import holds

    say(f"Approved job {holds.decide(_state(home), job, approve=True)}.")


@app.command()
def deny(job: JobId, home: Home = None) -> None:
    """Refuse a waiting job."""
    from smr_client.disclosure import holds

    say(f"Denied job {holds.decide(_state(home), job, approve=False)}.")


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

    state = _state(home)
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


@app.command()
def budget(
    spent: Annotated[
        float | None, typer.Option(metavar="EPSILON", help="After a loss or a restore: state what all jobs have spent.")
    ] = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Show what is left of the privacy budget."""
    from smr_client.disclosure import budget as accounts
    from smr_client.disclosure.policy import FILE_NAME, load_policy

    state, allowance = _state(home), load_policy(_home(home) / FILE_NAME).privacy_budget
    if allowance is None:
        if spent is not None:
            raise SmrError("options", f"{FILE_NAME} has no `privacy_budget`. Set one first. Nothing was changed.")
        print("null" if as_json else f"This site has no privacy budget. `privacy_budget` in {FILE_NAME} sets one.")
        return
    if spent is not None:
        accounts.settle(state, allowance, spent)
    balance = accounts.balance(state, allowance)
    print(json.dumps(to_json(balance)) if as_json else balance.text())


@app.command()
def doctor(data: Annotated[Path | None, _DATA] = None, home: Home = None) -> None:
    """Check keys, network, policy and data, and say how to fix what fails."""
    from smr_client.operator_tools.doctor import examine

    failed = False
    for finding in examine(_home(home), data):
        print(printable(f"{finding.state:8}{finding.check:8}{finding.text}"), flush=True)
        failed |= finding.state == "FAILED"
    raise typer.Exit(int(failed))


@app.command()
def backup(folder: Annotated[Path, typer.Argument(help="A new folder.")], home: Home = None) -> None:
    """Copy the keys, policy, ledger and audit log. Safe while the site runs."""
    from smr_client.disclosure.budget import mark_as_backup
    from smr_common.runtime.backups import back_up

    back_up(_home(home), _state(home), ("identity", "policy.yaml"), folder, mark_as_backup)
    say(f"Copied the site to {folder}. It holds private keys. To restore, use it as --home.")


@app.command()
def acknowledge_loss(
    explanation: Annotated[str, typer.Argument(help="What happened, for the audit log.")],
    end_review: Annotated[
        bool, typer.Option("--end-review", help="Later: stop holding every job, and say why that is safe.")
    ] = False,
    home: Home = None,
) -> None:
    """Let the site run again after its ledger was lost, or put back from an older copy."""
    from smr_client.continuity import acknowledgement
    from smr_client.disclosure import losses
    from smr_client.enrolment import load_site

    if not explanation.strip():
        raise SmrError("options", "Give a reason for the audit log, as in 'restored the backup of 3 May'.")
    if end_review:
        losses.end_review(_state(home), explanation)
        say("New jobs now follow the policy. The ledger cannot compare them with the releases that it lost.")
    else:
        say(acknowledgement.acknowledge_loss(load_site(_home(home)), explanation).describe())


pool_app = new_app("Answer together with other sites, so that nobody sees this site's part.")
app.add_typer(pool_app, name="pool")


@pool_app.command("list")
def list_pools(as_json: AsJson = False, home: Home = None) -> None:
    """Show the pools that name this site, with their members' keys and the code to compare."""
    from smr_client.enrolment import load_site
    from smr_client.operator_tools import pools

    found = pools.list_pools(load_site(_home(home)))
    text = "\n\n".join(pool.text() for pool in found) or "No pool names this site."
    print(json.dumps(to_json(found), indent=2) if as_json else text)


@pool_app.command()
def accept(
    name: Annotated[str, typer.Argument(help="The pool's name.")],
    code: Annotated[str, typer.Option("--code", metavar="CODE", help="As the other operators read it to you.")],
    home: Home = None,
) -> None:
    """Pin a pool's members and keys. From then on the site answers only through it."""
    from smr_client.enrolment import load_site
    from smr_client.operator_tools import pools

    pool = pools.accept_pool(load_site(_home(home)), _state(home), name, code)
    say(f"This site now answers only through the pool {pool.name} of {', '.join(pool.members)}.")


@pool_app.command()
def leave(home: Home = None) -> None:
    """Answer alone again. The pool stops answering."""
    from smr_client.enrolment import load_site
    from smr_client.operator_tools import pools

    pools.leave_pool(load_site(_home(home)), _state(home))
    say("This site is in no pool.")


@app.command(hidden=True)
def local_table(file: Path, kinds: str) -> None:
    from smr_client.operator_tools.local_table import write_columns
    from smr_common.formula.columns import ColumnKind

    write_columns(file, {name: [*map(ColumnKind, wanted)] for name, wanted in json.loads(kinds).items()})


def main() -> None:
    run(app, "smr-client")
