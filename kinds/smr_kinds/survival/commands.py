"""`smr-server survival`."""

import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from smr_common.option_fields import read_sites
from smr_common.protocol.job import require
from smr_common.runtime.commands import AsJson, Home, with_options
from smr_kinds.survival.task import Survival, make_survival
from smr_server._cli.context import session_at
from smr_server._cli.launching import Outputs, Report, Sites, Timeout, follow

app = typer.Typer()


@app.command()
@with_options(Survival)
def survival(
    options: dict[str, Any],
    formula: Annotated[str, typer.Argument(help="Such as 'Surv(time, event) ~ arm'.", show_default=False)],
    sites: Sites = None,
    timeout: Timeout = None,
    as_json: AsJson = False,
    report: Report = None,
    data: Annotated[
        list[Path] | None, typer.Option(metavar="DIR", help="Simulate, with this as one site's folder. Repeat it.")
    ] = None,
    policy: Annotated[Path | None, typer.Option(metavar="FILE", help="With --data: the policy of every site.")] = None,
    pool: Annotated[bool, typer.Option("--pool", help="With --data: all the sites answer as one pool.")] = False,
    home: Home = None,
) -> None:
    """Print Kaplan-Meier curves and a log-rank test. --report draws them."""
    task, chosen, outputs = make_survival(formula, **options), read_sites(sites), Outputs(as_json, report)
    require(data or not (policy or pool), "--policy and --pool are for a simulation. Give --data too.")
    outputs.check()
    if not data:
        session = session_at(home)
        return outputs.deliver(session, follow(session, session.sign(task, chosen, timeout)))
    from smr_server._simulation import Simulation

    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    with Simulation(data, policy, pool) as simulation:
        session = session_at(simulation.home)
        return outputs.deliver(session, follow(session, session.sign(task, chosen, timeout), simulation.watch))
