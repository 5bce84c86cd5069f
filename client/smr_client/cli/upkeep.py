"""The commands that check a site and keep its records sound."""

import json
from pathlib import Path
from typing import Annotated

import typer

from smr_client.cli.context import CACHE_GB, DATA_OPTION, CacheGb, Data, served_elsewhere, site_home, site_state
from smr_common.errors import SmrError
from smr_common.runtime.commands import AsJson, Home, say
from smr_common.runtime.display import printable
from smr_common.runtime.documents import to_json

app = typer.Typer()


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

    state, allowance = site_state(home), load_policy(site_home(home) / FILE_NAME).privacy_budget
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
def doctor(data: Annotated[Path | None, DATA_OPTION] = None, home: Home = None) -> None:
    """Check keys, network, policy and data, and say how to fix what fails."""
    from smr_client.operator_tools.doctor import examine

    failed = False
    for finding in examine(site_home(home), data):
        print(printable(f"{finding.state:8}{finding.check:8}{finding.text}"), flush=True)
        failed |= finding.state == "FAILED"
    raise typer.Exit(int(failed))


@app.command()
def refresh(data: Data, cache_gb: CacheGb = CACHE_GB, as_json: AsJson = False, home: Home = None) -> None:
    """Take a new snapshot of the database. Safe while the site runs."""
    from smr_client.operator_tools.database_tools import refresh_snapshot

    state = site_state(home)
    done = refresh_snapshot(state, data, int(cache_gb * 1e9))
    print(json.dumps(to_json(done)) if as_json else done.text())
    if served := served_elsewhere(state, data):
        say(f"Warning: the daemon last served {served}. It uses this snapshot only if it has the same query.")


@app.command()
def backup(folder: Annotated[Path, typer.Argument(help="A new folder.")], home: Home = None) -> None:
    """Copy the keys, policy, ledger and audit log. Safe while the site runs."""
    from smr_client.disclosure.budget import mark_as_backup
    from smr_common.runtime.backups import back_up

    back_up(site_home(home), site_state(home), ("identity", "policy.yaml"), folder, mark_as_backup)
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
        losses.end_review(site_state(home), explanation)
        say("New jobs now follow the policy. The ledger cannot compare them with the releases that it lost.")
    else:
        say(acknowledgement.acknowledge_loss(load_site(site_home(home)), explanation).describe())
