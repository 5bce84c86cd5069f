"""Commands that launch a job which is no fit."""

import json
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from smr_common.kinds.budget.task import ShowBudget
from smr_common.kinds.private_describe.task import DescribeOptions
from smr_common.kinds.survival.task import SurvivalOptions, survival_of
from smr_common.option_fields import read_sites
from smr_common.protocol.job import require
from smr_common.runtime.commands import AsJson, Home, JobId, say, with_options
from smr_server._cli.context import finished_job, session_at
from smr_server._cli.launching import Csv, Outputs, Report, Sites, Timeout, follow, warn

if TYPE_CHECKING:
    from smr_common.protocol.wire.jobs import SignedJob
    from smr_server._analyst.session import Finished, Session

app = typer.Typer()
Data = Annotated[
    list[Path] | None, typer.Option(metavar="DIR", help="Simulate, with this as one site's folder. Repeat it.")
]
Policy = Annotated[Path | None, typer.Option(metavar="FILE", help="With --data: the policy of every site.")]
Pool = Annotated[bool, typer.Option("--pool", help="With --data: all the sites answer as one pool.")]


@contextmanager
def _federation(
    home: Path | None, data: list[Path] | None, policy: Path | None, pool: bool
) -> Iterator[tuple["Session", Callable[["SignedJob"], "Finished"]]]:
    """Yield a session and the way to run a job in it. With `data` the federation is a throwaway one."""
    require(data or not (policy or pool), "--policy and --pool are for a simulation. Give --data too.")
    if not data:
        session = session_at(home)
        yield session, partial(follow, session)
        return
    from smr_server._simulation import Simulation

    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    with Simulation(data, policy, pool, warn) as simulation:
        session = session_at(simulation.home)
        yield session, partial(follow, session, also=simulation.watch)


@app.command()
def budget(sites: Sites = None, timeout: Timeout = None, as_json: AsJson = False, home: Home = None) -> None:
    """Show what is left of each site's privacy budget."""
    session = session_at(home)
    Outputs(as_json).deliver(session, follow(session, session.sign(ShowBudget(), read_sites(sites), timeout)))


@app.command()
def columns(
    sites: Sites = None,
    timeout: Annotated[
        int | None, typer.Option(metavar="SECONDS", help="Wait this long for a site that is online. Default: 600.")
    ] = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Show which permitted columns each site has, and where their kinds disagree."""
    from smr_server._analyst.listing import list_columns

    session = session_at(home)
    listing = list_columns(session, read_sites(sites), timeout, partial(follow, session))
    print(json.dumps(listing.columns.printed()) if as_json else listing.columns.text())
    for absence in listing.absences:
        say(f"Warning: {absence}")


@app.command()
@with_options(DescribeOptions)
def describe(
    options: DescribeOptions,
    columns: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[COLUMN]...", help="Or expressions, such as 'log(pay)'. Default: all that sites share."
        ),
    ] = None,
    sites: Sites = None,
    timeout: Timeout = None,
    as_json: AsJson = False,
    csv: Csv = None,
    report: Report = None,
    data: Data = None,
    policy: Policy = None,
    pool: Pool = False,
    home: Home = None,
) -> None:
    """Print a Table 1: counts, means, quartiles and levels, overall or by groups."""
    from smr_server._analyst.commands import CommandSigner

    outputs, chosen = Outputs(as_json, report, csv=csv), read_sites(sites)
    outputs.check()
    with _federation(home, data, policy, pool) as (session, run):
        outputs.deliver(session, CommandSigner(session, chosen, timeout, run, warn).describe(columns or None, options))


@app.command()
def evaluate(
    job: JobId,
    sites: Annotated[
        str | None, typer.Option(metavar="A,B", help="Any sites, for external validation. Default: the fit's.")
    ] = None,
    where: Annotated[
        str | None, typer.Option(metavar="CONDITION", help="Use these rows, in place of the fit's filter.")
    ] = None,
    timeout: Timeout = None,
    as_json: AsJson = False,
    csv: Csv = None,
    report: Report = None,
    home: Home = None,
) -> None:
    """Check a fit at the sites: AUC and calibration, residuals by the fitted value, or a Cox model's concordance."""
    from smr_server._analyst.choosing import evaluation_of

    outputs, chosen = Outputs(as_json, report, csv=csv), read_sites(sites)
    outputs.check()
    session = session_at(home)
    task = evaluation_of(*finished_job(session, job).model(), where, chosen)
    outputs.deliver(session, follow(session, session.sign(task, chosen or task.fit_sites, timeout)))


@app.command()
def margins(
    job: JobId,
    factor: Annotated[str, typer.Argument(help="A factor of the fit, such as the treatment.", show_default=False)],
    where: Annotated[
        str | None, typer.Option(metavar="CONDITION", help="Average over only those of the fit's rows that meet it.")
    ] = None,
    sites: Annotated[str | None, typer.Option(metavar="A,B", help="Some of the fit's sites. Default: all.")] = None,
    timeout: Timeout = None,
    as_json: AsJson = False,
    csv: Csv = None,
    report: Report = None,
    home: Home = None,
) -> None:
    """Give a fit's standardised means or risks for each level of a factor, with their differences and ratios."""
    from smr_server._analyst.commands import CommandSigner

    outputs, chosen = Outputs(as_json, report, csv=csv), read_sites(sites)
    outputs.check()
    session = session_at(home)
    signer = CommandSigner(session, chosen, timeout, partial(follow, session), warn)
    outputs.deliver(session, signer.margins(job, factor, where))


@app.command()
@with_options(SurvivalOptions)
def survival(
    options: SurvivalOptions,
    formula: Annotated[str, typer.Argument(help="Such as 'Surv(time, event) ~ arm'.", show_default=False)],
    sites: Sites = None,
    timeout: Timeout = None,
    as_json: AsJson = False,
    report: Report = None,
    data: Data = None,
    policy: Policy = None,
    pool: Pool = False,
    home: Home = None,
) -> None:
    """Print Kaplan-Meier curves and a log-rank test. --report draws them."""
    task, chosen, outputs = survival_of(formula, options), read_sites(sites), Outputs(as_json, report)
    outputs.check()
    with _federation(home, data, policy, pool) as (session, run):
        outputs.deliver(session, run(session.sign(task, chosen, timeout)))
