"""The commands of `smr-client study`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from smr_client.cli.context import Data, served_elsewhere, site_home, site_state
from smr_client.cli.deciding import Why, checked_reason
from smr_common.runtime.commands import AsJson, Home, new_app, say
from smr_common.runtime.display import when

if TYPE_CHECKING:
    from smr_common.identity.membership import Member
    from smr_common.runtime.database import Database

app = new_app("Review a whole study, and decide on it once.")
Name = Annotated[str, typer.Argument(metavar="NAME", help="The study's name.", show_default=False)]


def _warn(text: str) -> None:
    say(f"Warning: {text}")


def _site(home: Path | None, *, refreshed: bool) -> "tuple[Member, Database]":
    from smr_client.enrolment import load_site
    from smr_client.operator_tools.studies import refresh

    member, state = load_site(site_home(home)), site_state(home)
    if refreshed:
        refresh(member, state, _warn)
    return member, state


@app.command("list")
def list_studies(as_json: AsJson = False, home: Home = None) -> None:
    """Show the studies that name this site, and what you have decided on each."""
    from smr_client.operator_tools import studies
    from smr_common.runtime.documents import to_json

    found = studies.list_studies(_site(home, refreshed=True)[1])
    text = "\n\n".join(study.text() for study in found) or "No study names this site."
    print(json.dumps(to_json(found), indent=2) if as_json else text)


@app.command()
def review(
    name: Name,
    data: Data,
    as_json: AsJson = False,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write it as a page too.")] = None,
    home: Home = None,
) -> None:
    """Try a study on your rows, and show what it would give away. Nothing of the rows is sent."""
    from smr_client.operator_tools.review_page import review_json, review_page, review_text
    from smr_client.operator_tools.study_review import review_study
    from smr_common.runtime.files import require_writable, write_file

    require_writable(report)
    member, state = _site(home, refreshed=True)
    found = review_study(member, state, name, data)
    print(json.dumps(review_json(found), indent=2) if as_json else review_text(found))
    if report:
        write_file(report, review_page(found), private=True)
    if served := served_elsewhere(state, data):
        _warn(f"the daemon last served {served}. An approval counts only if it has the same files as {data}.")


@app.command()
def approve(
    name: Name,
    code: Annotated[str, typer.Option("--code", metavar="CODE", help="As its analyst or the other operators gave it.")],
    home: Home = None,
) -> None:
    """Approve what your last review showed: that plan, those files and those findings."""
    from smr_client.disclosure import study_decisions
    from smr_client.operator_tools.studies import announce

    member, state = _site(home, refreshed=False)
    is_news = study_decisions.latest(state, name).review is not None
    entry = study_decisions.approve(state, name, code)
    if not is_news:
        say(f"The study {name} is approved already. To approve other files or further findings, review it first.")
        return
    announce(member, entry, _warn)
    pool = f" It is answered through the pool of {', '.join(entry.study.sites)}." * entry.study.plan.pool
    say(f"Approved the study {name} until {when(entry.ends or 0)}.{pool}")


@app.command()
def deny(name: Name, why: Why = "", home: Home = None) -> None:
    """Refuse a study. If it is approved and waits for you once more, refuse only the analyses that wait."""
    from smr_client.disclosure import study_decisions
    from smr_client.operator_tools.studies import announce

    reason = checked_reason(why)
    member, state = _site(home, refreshed=True)
    announce(member, entry := study_decisions.deny(state, name, reason), _warn)
    rest = f"the analyses of {name} that waited. `smr-client study withdraw {name}` ends the others too"
    say(f"Denied {rest if entry.state == 'approved' else f'the study {name}'}.")
    if any(other.standing().decision == "approved" for other in study_decisions.entries(state, name)[1:]):
        _warn(f"an earlier version of it is still approved. `smr-client study withdraw {name}` ends that.")


@app.command()
def withdraw(name: Name, home: Home = None) -> None:
    """End a study's approval. Its jobs are refused from now on, even those that have begun."""
    from smr_client.disclosure import study_decisions
    from smr_client.operator_tools.studies import announce

    member, state = _site(home, refreshed=False)
    announce(member, study_decisions.withdraw(state, name), _warn)
    say(f"Withdrew the approval of the study {name}. What the site has released stays with its analyst.")
