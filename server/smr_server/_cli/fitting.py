"""Commands that fit a model."""

import json
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from smr_common.errors import SmrError
from smr_common.option_fields import read_sites
from smr_common.protocol.fit_options import FitOptions
from smr_common.protocol.resolution import Draft
from smr_common.runtime.commands import AsJson, Home, say, with_options
from smr_server._analyst.study import Study, load_study
from smr_server._cli.context import session_at
from smr_server._cli.launching import Outputs, Report, Representatives, Sites, Timeout, follow, warn, warn_of_unusual

if TYPE_CHECKING:
    from smr_common.protocol.wire.jobs import SignedJob
    from smr_server._analyst.session import Finished, Session, Watcher

app = typer.Typer()
Formula = Annotated[str | None, typer.Argument(help="Such as 'y ~ x + factor(g)'.", show_default=False)]
Spec = Annotated[Path | None, typer.Option(metavar="FILE", help="A study file. Flags override it.")]


def _plan(flags: Study, spec: Path | None) -> tuple[Study, Draft, Outputs]:
    """Lay the flags that were given over the study file, and check all that can be checked before connecting."""
    study = flags.over(load_study(spec)) if spec else flags
    if study.formula is None:
        raise SmrError("options", "Give a formula, such as 'y ~ x', or a study file with --spec.")
    draft, outputs = Draft(study.formula, study.options), Outputs(study.as_json, study.report, study.representatives)
    outputs.check()
    return study, draft, outputs


def _sign(session: "Session", draft: Draft, study: Study, also: "Watcher | None" = None) -> "SignedJob":
    """Run any jobs that the formula needs first, and then sign its fit."""
    from smr_server._analyst.commands import CommandSigner

    def first(signed: "SignedJob") -> "Finished":
        say(f"The formula first needs the job {signed.job.task.title()}")
        return follow(session, signed, also)

    return CommandSigner(session, read_sites(study.sites), study.timeout, first, warn).fit(draft)


@app.command()
@with_options(FitOptions)
def fit(
    options: FitOptions,
    formula: Formula = None,
    spec: Spec = None,
    sites: Sites = None,
    timeout: Timeout = None,
    detach: Annotated[bool, typer.Option("--detach", help="Print the job's id and return at once.")] = False,
    as_json: AsJson = False,
    report: Report = None,
    representatives: Representatives = None,
    home: Home = None,
) -> None:
    """Fit a model across the sites, and print its table."""
    study, draft, outputs = _plan(
        Study(options, formula, sites, timeout, detach, as_json, report, representatives), spec
    )
    if study.detach and (outputs.report or outputs.representatives):
        raise SmrError("options", "--detach writes no files. Give those options to `smr-server show JOB` later.")
    session = session_at(home)
    signed = _sign(session, draft, study)
    if study.detach:
        session.launch(signed)
        warn_of_unusual(signed)
        print(json.dumps({"job": signed.id}) if outputs.as_json else signed.id)
    else:
        outputs.deliver(session, follow(session, signed))


@app.command()
@with_options(FitOptions)
def simulate(
    options: FitOptions,
    formula: Formula = None,
    data: Annotated[list[Path] | None, typer.Option(metavar="DIR", help="One site's folder. Repeat it.")] = None,
    policy: Annotated[Path | None, typer.Option(metavar="FILE", help="The policy of every site.")] = None,
    pool: Annotated[bool, typer.Option("--pool", help="All the sites answer as one pool.")] = False,
    spec: Spec = None,
    sites: Sites = None,
    timeout: Timeout = None,
    as_json: AsJson = False,
    report: Report = None,
    representatives: Representatives = None,
    home: Annotated[Path | None, typer.Option(metavar="DIR", help="Not used: a simulation has its own.")] = None,
) -> None:
    """Fit a model on a throwaway federation on this machine, with one site process a folder."""
    from smr_common.refusals import Code
    from smr_server._simulation import Simulation

    flags = Study(options, formula, sites, timeout, False, as_json, report, representatives, data or [], policy, pool)
    study, draft, outputs = _plan(flags, spec)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    try:
        with Simulation(study.data, study.policy, study.pool, warn) as simulation:
            session = session_at(simulation.home)
            outputs.deliver(session, follow(session, _sign(session, draft, study, simulation.watch), simulation.watch))
    except KeyboardInterrupt:
        say("Interrupted. The simulation and its job are gone.")
        raise
    except SmrError as error:
        if error.code not in set(Code):
            raise
        advice = "Here you are the operator: `smr-client preview --data DIR FORMULA` shows the site's own detail."
        raise SmrError(error.code, f"{error}\n{advice}") from None
