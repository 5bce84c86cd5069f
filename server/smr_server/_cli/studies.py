"""`smr-server study`: write a plan, and try it out without asking any site."""

import json
import signal
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from smr_common.runtime.commands import AsJson, new_app, say
from smr_server._cli.launching import warn
from smr_server._study import ROWS, SITES

app = new_app("Check a study's plan, and try it on dummy rows.")
PlanFile = Annotated[Path, typer.Argument(metavar="PLAN.yaml", help="The study's plan.", show_default=False)]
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
    home: NoHome = None,
) -> None:
    """Run all of a plan's analyses on a throwaway federation on this machine."""
    from smr_common.study.reading import load_plan
    from smr_server._study.running import simulate_plan

    checked = load_plan(plan)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    result = simulate_plan(checked, data or None, warn, lambda name, outcome: say(f"{name}: {outcome.state}"))
    print(json.dumps(result.to_dict()) if as_json else result.summary())
    if not result.done:
        raise typer.Exit(1)
