"""The Python API. Calls block and use no event loop, so they work inside a notebook's running one."""

import os
import warnings
import weakref
from collections.abc import Callable, Iterable
from contextlib import closing
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

from smr_common.errors import SmrError
from smr_common.kinds.budget.task import ShowBudget
from smr_common.kinds.private_describe.task import DescribeOptions
from smr_common.kinds.survival.task import make_survival
from smr_common.option_fields import read_sites, read_timeout
from smr_common.protocol.fit import Fit
from smr_common.protocol.fit_options import FitOptions
from smr_common.protocol.job import Task
from smr_common.protocol.resolution import Draft
from smr_common.protocol.wire.jobs import SignedJob
from smr_common.runtime.commands import home_of
from smr_common.study.reading import load_plan
from smr_server._analyst.arguments import as_path, as_text, site_folders, with_named_family
from smr_server._analyst.choosing import evaluation_of
from smr_server._analyst.commands import CommandSigner
from smr_server._analyst.further_jobs import find_further
from smr_server._analyst.listing import list_columns
from smr_server._analyst.progress import HoldWarnings
from smr_server._analyst.session import Finished, Session, Watcher
from smr_server._kinds.evaluate.result import Evaluated
from smr_server._kinds.survival.result import SurvivalCurves
from smr_server._outputs.fit_result import FitResult
from smr_server._outputs.table_result import EvaluationResult, SurvivalResult, TableResult
from smr_server._rounds.transcript import Transcript, open_transcript
from smr_server._simulation import Simulation
from smr_server._study.analyses import Listener
from smr_server._study.api import StudyResult
from smr_server._study.outcome import StudyRecord
from smr_server._study.running import run_study
from smr_server._study.session import StudySession, StudyStatus
from smr_server._study.simulating import run_simulated

_Path = str | os.PathLike[str]
_Sites = str | Iterable[str] | None
_Timeout = float | timedelta | None


class Federation:
    """A connection to a federation. Get one from `connect` or `simulate`, and close it or use `with`."""

    def __init__(
        self, session: Session, simulation: Simulation | None = None, cleanup: Callable[[], None] | None = None
    ) -> None:
        self._session, self._simulation = session, simulation
        self._finalizer = weakref.finalize(self, _close, session, simulation, cleanup)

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

    def columns(self, *, sites: _Sites = None, timeout: _Timeout = None) -> list[dict[str, Any]]:
        """Return what `smr-server columns --json` prints, and warn of each site that does not answer."""
        listing = list_columns(self._open(), read_sites(sites), read_timeout(timeout), self._follow)
        for absence in listing.absences:
            warnings.warn(absence, stacklevel=2)
        return list(listing.columns.printed())

    def budget(self, *, sites: _Sites = None, timeout: _Timeout = None) -> list[dict[str, Any]]:
        """Return what `smr-server budget --json` prints: what is left of each site's privacy budget."""
        return list(self._run(ShowBudget(), sites, timeout).result().printed())

    def fit(
        self,
        formula: str,
        *,
        sites: _Sites = None,
        timeout: _Timeout = None,
        **options: object,
    ) -> FitResult:
        """Fit a model, with the options of `smr-server fit`.

        Raise `SmrError` if the fit fails, or does not converge without a fixed number of rounds.
        """
        signer = self._signer(sites, timeout)
        signed = signer.fit(Draft(formula, FitOptions.read(with_named_family(options))))
        result = self._result(signer.finish(signed))
        if not result.converged and not (isinstance(fit := signed.job.task, Fit) and fit.planned_rounds):
            raise SmrError(
                "not-converged", " ".join([*result.warnings, f"`result({result.job!r})` returns it as it stands."])
            )
        return result

    def survival(
        self, formula: str, *, sites: _Sites = None, timeout: _Timeout = None, **options: object
    ) -> SurvivalResult:
        """Estimate survival curves, with the options of `smr-server survival`."""
        finished = self._run(make_survival(formula, **options), sites, timeout)
        curves = finished.result()
        assert isinstance(curves, SurvivalCurves)
        return SurvivalResult(curves, self._transcript(finished))

    def describe(
        self,
        columns: str | Iterable[str] | None = None,
        *,
        sites: _Sites = None,
        timeout: _Timeout = None,
        **options: object,
    ) -> TableResult:
        """Return a Table 1 of the columns, or of all that the sites share. The options are `smr-server describe`'s."""
        finished = self._signer(sites, timeout).describe(columns, DescribeOptions.read(options))
        return TableResult(finished.result(), self._transcript(finished))

    def evaluate(
        self, fit: FitResult | str, *, where: str | None = None, sites: _Sites = None, timeout: _Timeout = None
    ) -> EvaluationResult:
        """Check a fit, or a job's, at its own sites or at others. `where` takes the place of its filter."""
        model = self._open().wait(fit.job if isinstance(fit, FitResult) else as_text(fit, "fit")).model()
        task = evaluation_of(*model, None if where is None else as_text(where, "where"), read_sites(sites))
        finished = self._run(task, read_sites(sites) or task.fit_sites, timeout)
        result = finished.result()
        assert isinstance(result, Evaluated)
        return EvaluationResult(result, self._transcript(finished))

    def margins(
        self,
        fit: FitResult | str,
        factor: str,
        *,
        where: str | None = None,
        sites: _Sites = None,
        timeout: _Timeout = None,
    ) -> TableResult:
        """Return a fit's standardised means for each level of a factor, with their differences and ratios.

        They are averages over the fit's rows, or over those of them that meet `where`.
        """
        job = fit.job if isinstance(fit, FitResult) else as_text(fit, "fit")
        where = None if where is None else as_text(where, "where")
        finished = self._signer(sites, timeout).margins(job, as_text(factor, "factor"), where)
        return TableResult(finished.result(), self._transcript(finished))

    def result(self, job: str) -> FitResult:
        """Return an earlier job's result, waiting for it if need be."""
        return self._result(find_further(self._open(), self._session.wait(as_text(job, "job"))))

    def propose_study(self, plan: _Path, *, sites: _Sites = None) -> StudyStatus:
        """Sign a plan and put it to the sites' operators, in place of any earlier study of its name."""
        with closing(self._studies()) as session:
            return session.propose(load_plan(as_path(plan, "plan")), read_sites(sites))

    def study_status(self, name: str) -> StudyStatus:
        """Return what each site has decided on a study."""
        with closing(self._studies()) as session:
            return StudyStatus(*session.study(as_text(name, "name")))

    def run_study(self, name: str, *, timeout: _Timeout = None) -> StudyResult:
        """Run a study once its sites have approved it. A refused analysis raises nothing, and nor does the timeout.

        In a simulation the operators approve it at once.
        """
        name, home = as_text(name, "name"), self._open().member.folder.parent
        if self._simulation:
            return StudyResult(run_simulated(self._simulation, name, warnings.warn, timeout=read_timeout(timeout)))
        return StudyResult(StudyRecord(*run_study(home, name, read_timeout(timeout), Listener())))

    def _studies(self) -> StudySession:
        return StudySession(self._open().member.folder.parent)

    def _open(self) -> Session:
        if not self._finalizer.alive:
            raise SmrError("closed", "This federation is closed. Connect or simulate again.")
        return self._session

    def _signer(self, sites: _Sites, timeout: _Timeout) -> CommandSigner:
        return CommandSigner(self._open(), read_sites(sites), read_timeout(timeout), self._follow, warnings.warn)

    def _run(self, task: Task, sites: _Sites, timeout: _Timeout) -> Finished:
        return self._follow(self._open().sign(task, read_sites(sites), read_timeout(timeout)))

    def _follow(self, signed: SignedJob, *watchers: Watcher) -> Finished:
        self._session.launch(signed)
        watchers += (self._simulation.watch,) if self._simulation else (HoldWarnings(),)
        try:
            return self._session.wait(signed.id, watchers, signed.job.timeout)
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(f"Job {signed.id} goes on. `result({signed.id!r})` waits for it.")
            raise

    def _result(self, finished: Finished) -> FitResult:
        return FitResult(*finished.model(), self._transcript(finished), self.result)

    def _transcript(self, finished: Finished) -> Transcript:
        session = self._session
        return open_transcript(session.transcript(finished.signed.id), session.member.aggregator_key)


def _close(session: Session, simulation: Simulation | None, cleanup: Callable[[], None] | None) -> None:
    session.close()
    if simulation:
        simulation.close()
    if cleanup:
        cleanup()


def connect(home: _Path | None = None) -> Federation:
    """Connect as the analyst in `home`: by default SMR_HOME, or else ~/.smr/server."""
    given = os.environ.get("SMR_HOME") if home is None else home
    return Federation(Session(home_of(as_path(given, "home") if given != "" and given is not None else None, "server")))


def simulate(data: Any, *, policy: _Path | None = None, pool: bool = False) -> Federation:
    """Start a throwaway federation on loopback, with one site process for each folder or data frame in `data`.

    A mapping gives the sites their names.
    """
    policy = None if policy is None else as_path(policy, "policy")
    scratch = TemporaryDirectory(prefix="smr-frames-")
    try:
        simulation = Simulation(site_folders(data, Path(scratch.name)), policy, bool(pool))
    except BaseException:
        scratch.cleanup()
        raise
    return Federation(Session(simulation.home), simulation, scratch.cleanup)
