"""`smr-server study`: write a plan and try it out, put it to the sites, run it, and check its output."""

import json
import signal
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from smr_common.option_fields import read_sites
from smr_common.runtime.commands import AsJson, Home, new_app, say
from smr_server._cli.context import known_aggregator, server_home
from smr_server._cli.launching import Sites, warn
from smr_server._study import ROWS, SITES

if TYPE_CHECKING:
    from smr_server._study.outcome import StudyRecord

app = new_app("Plan a whole paper, have each site approve it once, and run it.")
PlanFile = Annotated[Path, typer.Argument(metavar="PLAN.yaml", help="The study's plan.", show_default=False)]
Name = Annotated[str, typer.Argument(metavar="NAME", help="The `name` in the study's plan.", show_default=False)]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Write the report, the tables and the transcripts.")]
NoHome = Annotated[Path | None, typer.Option("--home", metavar="DIR", help="Not used: no federation is asked.")]


@app.command()
def check(plan: PlanFile, home: NoHome = None) -> None:
    """List every mistake in a plan, and each expression that is not conventional."""
    from smr_common.study.reading import check_plan_file, finding_text

    checked = check_plan_file(plan)
    for finding in checked.mistakes:
        print(finding_text(plan, finding))
    for note in checked.notes:
        print(finding_text(plan, replace(note, message=f"Note: {note.message}")))
    if checked.plan is None:
        print(f"{len(checked.mistakes)} mistake(s).")
        raise typer.Exit(1)
    counts = f"Variables: {len(checked.plan.variables)}. Analyses: {len(checked.plan.analyses)}."
    print(f"The plan {checked.plan.name} has no mistake. {counts}")


@app.command()
def dummy(
    plan: PlanFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder. It gets one folder a site.")],
    rows: Annotated[int, typer.Option(metavar="N", help="Rows at each site.")] = ROWS,
    sites: Annotated[int, typer.Option(metavar="K", help="How many sites.")] = SITES,
    seed: Annotated[int, typer.Option(metavar="S", help="The same seed gives the same rows.")] = 0,
    home: NoHome = None,
) -> None:
    """Make up rows on which the plan's analyses run, from the plan alone."""
    from smr_common.study.reading import load_plan
    from smr_server._study.dummy import write_dummy

    folders = write_dummy(load_plan(plan), out, warn, rows, sites, seed)
    say(f"Wrote {rows:,} dummy rows in each of {', '.join(map(str, folders))}.")


@app.command()
def simulate(
    plan: PlanFile,
    data: Annotated[
        list[Path] | None, typer.Option(metavar="DIR", help="One site's folder. Repeat it. Default: dummy rows.")
    ] = None,
    as_json: AsJson = False,
    out: Out = None,
    home: NoHome = None,
) -> None:
    """Run all of a plan's analyses on a throwaway federation on this machine."""
    from smr_common.study.reading import load_plan
    from smr_server._study.simulating import simulate_plan

    checked = load_plan(plan)
    _check(out)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    _deliver(simulate_plan(checked, data or None, warn, say), as_json, out)


@app.command()
def propose(plan: PlanFile, sites: Sites = None, as_json: AsJson = False, home: Home = None) -> None:
    """Sign a plan and put it to the sites' operators. It replaces any earlier study of its name."""
    from smr_common.study.reading import load_plan
    from smr_server._study.session import StudySession

    checked = load_plan(plan)
    found = StudySession(server_home(home)).propose(checked, read_sites(sites))
    print(json.dumps(found.to_dict()) if as_json else found.summary())


@app.command()
def status(name: Name, as_json: AsJson = False, home: Home = None) -> None:
    """Show each site's decision on a study, and who has still to decide."""
    from smr_server._study.session import StudySession, StudyStatus

    found = StudyStatus(*StudySession(server_home(home)).study(name))
    print(json.dumps(found.to_dict()) if as_json else found.summary())


@app.command()
def run(
    name: Name,
    as_json: AsJson = False,
    out: Out = None,
    timeout: Annotated[
        int | None, typer.Option(metavar="SECONDS", help="Stop waiting after this. The jobs go on. Default: a day.")
    ] = None,
    home: Home = None,
) -> None:
    """Run a study's analyses once the sites have approved it. A later run takes up what an earlier one began."""
    from smr_server._study.analyses import Listener
    from smr_server._study.outcome import StudyRecord
    from smr_server._study.running import run_study

    _check(out)
    try:
        record = StudyRecord(*run_study(server_home(home), name, timeout, Listener(say), with_transcripts=bool(out)))
    except KeyboardInterrupt:
        say(f"Interrupted. The jobs that have begun go on, and `smr-server study run {name}` takes them up.")
        raise
    _deliver(record, as_json, out)


@app.command()
def verify(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="What --out wrote.", show_default=False)],
    key: Annotated[
        str | None, typer.Option("--key", metavar="KEY", help="The aggregator's fingerprint. Default: the home's.")
    ] = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Check, offline, that a study's output follows from its signed plan and the sites' signed replies."""
    from smr_common.runtime.documents import to_json
    from smr_server._study.folder import verify_folder

    verdict = verify_folder(folder, key, known_aggregator(home))
    for warning in verdict.warnings:
        warn(warning)
    print(json.dumps(to_json(verdict)) if as_json else verdict.text())


def _check(out: Path | None) -> None:
    if out:
        from smr_server._study.folder import require_usable

        require_usable(out)


def _deliver(record: "StudyRecord", as_json: bool, out: Path | None) -> None:
    print(json.dumps(record.printed()) if as_json else record.text(), flush=True)
    if out:
        from smr_server._study.folder import write_folder

        say(f"Wrote {write_folder(out, record)}, with the tables and the transcripts beside it.")
    if any(outcome.state != "done" for outcome in record.outcomes.values()):
        raise typer.Exit(1)
