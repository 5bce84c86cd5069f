"""Commands that fit a model."""

import json
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from smr_common.errors import SmrError
from smr_common.option_fields import read_sites
from smr_common.protocol.fit import Fit
from smr_common.protocol.fit_options import FitOptions
from smr_common.protocol.resolution import Draft
from smr_common.runtime.commands import AsJson, Home, say, with_options
from smr_server._analyst.spec import Spec, load_spec
from smr_server._cli.context import session_at
from smr_server._cli.launching import Outputs, Report, Representatives, Sites, Timeout, follow, warn, warn_of_unusual

if TYPE_CHECKING:
    from smr_common.protocol.wire.jobs import SignedJob
    from smr_server._analyst.commands import CommandSigner
    from smr_server._analyst.session import Finished, Session, Watcher

app = typer.Typer()
Formula = Annotated[str | None, typer.Argument(help="Such as 'y ~ x + factor(g)'.", show_default=False)]
SpecFile = Annotated[Path | None, typer.Option(metavar="FILE", help="A spec file. Flags override it.")]


def _plan(flags: Spec, spec: Path | None) -> tuple[Spec, Draft, Outputs]:
    """Lay the flags that were given over the spec file, and check all that can be checked before connecting."""
    asked = flags.over(load_spec(spec)) if spec else flags
    if asked.formula is None:
        raise SmrError("options", "Give a formula, such as 'y ~ x', or a spec file with --spec.")
    draft, outputs = Draft(asked.formula, asked.options), Outputs(asked.as_json, asked.report, asked.representatives)
    outputs.check()
    return asked, draft, outputs


def _signer(session: "Session", asked: Spec, also: "Watcher | None" = None) -> "CommandSigner":
    from smr_server._analyst.commands import CommandSigner

    def run(signed: "SignedJob") -> "Finished":
        if not isinstance(signed.job.task, Fit):
            say(f"The formula first needs the job {signed.job.task.title()}")
        return follow(session, signed, also)

    return CommandSigner(session, read_sites(asked.sites), asked.timeout, run, warn)


@app.command()
@with_options(FitOptions)
def fit(
    options: FitOptions,
    formula: Formula = None,
    spec: SpecFile = None,
    sites: Sites = None,
    timeout: Timeout = None,
    detach: Annotated[bool, typer.Option("--detach", help="Print the job's id and return at once.")] = False,
    as_json: AsJson = False,
    report: Report = None,
    representatives: Representatives = None,
    home: Home = None,
) -> None:
    """Fit a model across the sites, and print its table."""
    asked, draft, outputs = _plan(
        Spec(options, formula, sites, timeout, detach, as_json, report, representatives), spec
    )
    if asked.detach and (outputs.report or outputs.representatives):
        raise SmrError("options", "--detach writes no files. Give those options to `smr-server show JOB` later.")
    if asked.detach and (asked.options.subgroups or asked.options.by_site):
        raise SmrError("options", "--subgroups and --by-site launch jobs once the first has ended. Leave out --detach.")
    session = session_at(home)
    signed = (signer := _signer(session, asked)).fit(draft)
    if asked.detach:
        session.launch(signed)
        warn_of_unusual(signed)
        print(json.dumps({"job": signed.id}) if outputs.as_json else signed.id)
    else:
        outputs.deliver(session, signer.finish(signed))


@app.command()
@with_options(FitOptions)
def simulate(
    options: FitOptions,
    formula: Formula = None,
    data: Annotated[list[Path] | None, typer.Option(metavar="DIR", help="One site's folder. Repeat it.")] = None,
    policy: Annotated[Path | None, typer.Option(metavar="FILE", help="The policy of every site.")] = None,
    pool: Annotated[bool, typer.Option("--pool", help="All the sites answer as one pool.")] = False,
    spec: SpecFile = None,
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

    flags = Spec(options, formula, sites, timeout, False, as_json, report, representatives, data or [], policy, pool)
    asked, draft, outputs = _plan(flags, spec)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    try:
        with Simulation(asked.data, asked.policy, asked.pool, warn) as simulation:
            session = session_at(simulation.home)
            signer = _signer(session, asked, simulation.watch)
            outputs.deliver(session, signer.finish(signer.fit(draft)))
    except KeyboardInterrupt:
        say("Interrupted. The simulation and its job are gone.")
        raise
    except SmrError as error:
        if error.code not in set(Code):
            raise
        advice = "Here you are the operator: `smr-client preview --data DIR FORMULA` shows the site's own detail."
        raise SmrError(error.code, f"{error}\n{advice}") from None
