"""Commands that launch jobs."""

import json
import signal
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from smr_common.errors import SmrError
from smr_common.runtime.commands import AsJson, Home, say, with_fit_options
from smr_server._cli.context import session_at

if TYPE_CHECKING:
    from smr_common.protocol.job import Fit
    from smr_common.protocol.wire.jobs import SignedJob
    from smr_server._analyst.session import Finished, Session, Watcher

app = typer.Typer()
Formula = Annotated[str | None, typer.Argument(help="Such as 'y ~ x + factor(g)'.", show_default=False)]
Spec = Annotated[Path | None, typer.Option(metavar="FILE", help="A study file. Flags override it.")]
Sites = Annotated[str | None, typer.Option(metavar="A,B", help="Default: all enrolled sites.")]
Timeout = Annotated[int | None, typer.Option(metavar="SECONDS", help="Fail the job after this. Default: a day.")]
Report = Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a report.")]
Representatives = Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write all that the sites sent.")]


@dataclass(frozen=True)
class Outputs:
    as_json: bool = False
    report: Path | None = None
    representatives: Path | None = None

    def check(self) -> None:
        from smr_common.runtime.files import require_writable

        require_writable(self.report)
        require_writable(self.representatives)

    def deliver(self, session: "Session", finished: "Finished") -> None:
        """Print a fit's result and write its files. Exit with 1 if it should have converged and did not."""
        from smr_server._results.text import summary

        result, fit = finished.document(), finished.fit
        print(json.dumps(result) if self.as_json else summary(result), flush=True)
        for warning in result["warnings"]:
            say(f"Warning: {warning}")
        self.write_files(session, finished)
        if not result["converged"] and not fit.planned_rounds:
            raise SmrError(
                "not-converged",
                "The fit did not converge. Simplify the model, or try another link.",
            )

    def write_files(self, session: "Session", finished: "Finished") -> None:
        if not (self.report or self.representatives):
            return
        from smr_common.runtime.files import write_file
        from smr_server._results.report import report_html
        from smr_server._results.representatives_file import representatives_csv
        from smr_server._results.transcript import open_transcript

        result = finished.document()
        transcript = open_transcript(session.transcript(finished.signed.id), session.member.aggregator_key)
        if self.report:
            write_file(self.report, report_html(finished.fit, result, transcript))
        if self.representatives:
            write_file(
                self.representatives, representatives_csv(transcript, [row["term"] for row in result["coefficients"]])
            )


def _plan(spec: Path | None, flags: dict[str, Any]) -> tuple["Fit", Outputs, dict[str, Any]]:
    """Lay the flags that were given over the study file. Return the fit, its outputs, and the rest."""
    from smr_common.protocol.options import FitOptions, make_fit

    given: dict[str, Any] = {}
    if spec:
        from smr_server._analyst.study import load_study

        given = load_study(spec)
    given |= {name: value for name, value in flags.items() if value is not None and value is not False and value != []}
    if "formula" not in given:
        raise SmrError("options", "Give a formula, such as 'y ~ x', or a study file with --spec.")
    fit = make_fit(given["formula"], **{name: given[name] for name in FitOptions.__annotations__ if name in given})
    outputs = Outputs(**{name: given[name] for name in Outputs.__annotations__ if name in given})
    outputs.check()
    return fit, outputs, given


def _sign(session: "Session", fit: "Fit | None", given: dict[str, Any]) -> "SignedJob":
    from smr_common.protocol.options import split_names

    return session.sign(fit, split_names(given.get("sites")), given.get("timeout"))


def follow(session: "Session", signed: "SignedJob", also: "Watcher | None" = None, launch: bool = True) -> "Finished":
    from smr_server._analyst.progress import progress

    launched = not launch
    try:
        if launch:
            session.launch(signed)
            launched = True
            say(f"Job {signed.id} at {len(signed.job.sites)} site(s)")
        with progress(signed.job.sites) as draw:
            return session.wait(signed.id, [draw, also] if also else [draw], signed.job.timeout)
    except KeyboardInterrupt:
        if also is None:
            say(f"Interrupted. Job {signed.id} goes on at the aggregator{'' if launched else ', if it got there'}.")
            say(f"`smr-server show {signed.id} --wait` follows it, and `smr-server cancel {signed.id}` ends it.")
        raise


@app.command()
@with_fit_options
def fit(
    options: dict[str, Any],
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
    flags = {"formula": formula, "sites": sites, "timeout": timeout, "detach": detach}
    model, outputs, given = _plan(spec, options | flags | vars(Outputs(as_json, report, representatives)))
    if given.get("detach") and (outputs.report or outputs.representatives):
        raise SmrError("options", "--detach writes no files. Give those options to `smr-server show JOB` later.")
    session = session_at(home)
    signed = _sign(session, model, given)
    if given.get("detach"):
        session.launch(signed)
        print(json.dumps({"job": signed.id}) if outputs.as_json else signed.id)
    else:
        outputs.deliver(session, follow(session, signed))


@app.command()
@with_fit_options
def simulate(
    options: dict[str, Any],
    formula: Formula = None,
    data: Annotated[list[Path] | None, typer.Option(metavar="DIR", help="One site's folder. Repeat it.")] = None,
    policy: Annotated[Path | None, typer.Option(metavar="FILE", help="The policy of every site.")] = None,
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
    from smr_server._analyst.simulation import Simulation

    flags = {"formula": formula, "sites": sites, "timeout": timeout, "data": data, "policy": policy}
    model, outputs, given = _plan(spec, options | flags | vars(Outputs(as_json, report, representatives)))
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    try:
        with Simulation(given.get("data", []), given.get("policy")) as simulation:
            session = session_at(simulation.home)
            outputs.deliver(session, follow(session, _sign(session, model, given), simulation.watch))
    except KeyboardInterrupt:
        say("Interrupted. The simulation and its job are gone.")
        raise
    except SmrError as error:
        if error.code not in set(Code):
            raise
        advice = "Here you are the operator: `smr-client preview --data DIR FORMULA` shows the site's own detail."
        raise SmrError(error.code, f"{error}\n{advice}") from None


@app.command()
def columns(sites: Sites = None, timeout: Timeout = None, as_json: AsJson = False, home: Home = None) -> None:
    """Show which permitted columns each site has, and where their kinds disagree."""
    from smr_server._results.text import column_overview, column_table

    session = session_at(home)
    result = follow(session, _sign(session, None, {"sites": sites, "timeout": timeout})).document()
    print(json.dumps(column_overview(result), indent=2) if as_json else column_table(result))
