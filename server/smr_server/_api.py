"""The Python API. Calls block and use no event loop, so they work inside a notebook's running one."""

import os
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from smr_common.errors import SmrError
from smr_common.option_fields import split_names
from smr_common.protocol.job import Task
from smr_common.protocol.options import make_fit
from smr_common.runtime.commands import home_of
from smr_kinds.columns.task import ListColumns
from smr_server._analyst.session import Finished, Session
from smr_server._outputs.fit_result import FitResult
from smr_server._rounds.transcript import open_transcript
from smr_server._simulation import Simulation

_Path = str | os.PathLike[str]


class Federation:
    """A connection to a federation. Get one from `connect` or `simulate`, and close it or use `with`."""

    def __init__(self, session: Session, simulation: Simulation | None = None) -> None:
        self._session, self._simulation = session, simulation
        self._finalizer = weakref.finalize(self, _close, session, simulation)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Disconnect, and end a simulation. Results stay usable."""
        self._finalizer()

    def sites(self) -> dict[str, bool]:
        """Return each site's name, and whether it is online."""
        return {site.name: site.online for site in self._open().sites()}

    def columns(self, *, sites: str | Sequence[str] | None = None, timeout: int | None = None) -> list[dict[str, Any]]:
        """Return what `smr-server columns --json` prints."""
        return list(self._run(ListColumns(), sites, timeout).result().printed())

    def fit(
        self,
        formula: str,
        *,
        sites: str | Sequence[str] | None = None,
        timeout: int | None = None,
        **options: Any,
    ) -> FitResult:
        """Fit a model, with the options of `smr-server fit`.

        Raise `SmrError` if the fit fails, or does not converge without a fixed number of rounds.
        """
        fit = make_fit(formula, **options)
        result = self._result(self._run(fit, sites, timeout))
        if not result.converged and not fit.planned_rounds:
            raise SmrError(
                "not-converged", " ".join([*result.warnings, f"`result({result.job!r})` returns it as it stands."])
            )
        return result

    def result(self, job: str) -> FitResult:
        """Return an earlier job's result, waiting for it if need be."""
        return self._result(self._open().wait(job))

    def _open(self) -> Session:
        if not self._finalizer.alive:
            raise SmrError("closed", "This federation is closed. Connect or simulate again.")
        return self._session

    def _run(self, task: Task, sites: str | Sequence[str] | None, timeout: int | None) -> Finished:
        session = self._open()
        signed = session.sign(task, split_names(sites), timeout)
        session.launch(signed)
        try:
            return session.wait(signed.id, [self._simulation.watch] if self._simulation else [], signed.job.timeout)
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(f"Job {signed.id} goes on. `result({signed.id!r})` waits for it.")
            raise

    def _result(self, finished: Finished) -> FitResult:
        model, session = finished.model(), self._session
        transcript = open_transcript(session.transcript(finished.signed.id), session.member.aggregator_key)
        return FitResult(*model, transcript)


def _close(session: Session, simulation: Simulation | None) -> None:
    session.close()
    if simulation:
        simulation.close()


def connect(home: _Path | None = None) -> Federation:
    """Connect as the analyst in `home`: by default SMR_HOME, or else ~/.smr/server."""
    given = home or os.environ.get("SMR_HOME")
    return Federation(Session(home_of(Path(given) if given else None, "server")))


def simulate(data: _Path | Sequence[_Path], *, policy: _Path | None = None) -> Federation:
    """Start a throwaway federation on loopback, with one site process for each folder in `data`."""
    folders = [data] if isinstance(data, str | os.PathLike) else data
    simulation = Simulation([Path(folder) for folder in folders], Path(policy) if policy else None)
    return Federation(Session(simulation.home), simulation)
