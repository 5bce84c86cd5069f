"""Run a plan's analyses side by side on a simulation, each as soon as those that it uses have ended."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import replace
from graphlib import TopologicalSorter
from pathlib import Path
from tempfile import TemporaryDirectory

from smr_common.errors import SmrError
from smr_common.formula.naming import listed_levels
from smr_common.formula.spelling import spell
from smr_common.generated import service_pb2 as pb
from smr_common.identity.pools import LEAST_MEMBERS
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Task, require
from smr_common.protocol.resolution import with_constants, with_fitted
from smr_common.refusals import Code, Hold
from smr_common.study.plan import Evaluation, PlanAnalysis, StudyPlan
from smr_server._analyst.choosing import evaluation_of
from smr_server._analyst.fit_sources import FederationSources
from smr_server._analyst.session import Finished, Session
from smr_server._results.model_fit import ModelFit
from smr_server._results.result import Result
from smr_server._simulation import Simulation
from smr_server._study.dummy import MARKER, write_dummy
from smr_server._study.outcome import AnalysisOutcome, Approval, StudyResult

_AT_ONCE = 4
_APPROVAL_SECONDS = 5.0  # A site takes a moment to see an approval. A hold that shows after that is a further one.
Progress = Callable[[str, AnalysisOutcome], None]


def simulate_plan(
    plan: StudyPlan, folders: Sequence[Path] | None, warn: Callable[[str], None], progress: Progress = lambda *_: None
) -> StudyResult:
    """With no folders, the rows are dummy ones."""
    require(plan.analyses, "The plan has no `analyses`, so there is nothing to simulate. Add one.")
    if folders is not None and plan.pool and 0 < len(folders) < LEAST_MEMBERS:
        raise SmrError("pool", f"The plan has `pool: true`, which needs {LEAST_MEMBERS} sites. Give more --data.")
    with TemporaryDirectory(prefix="smr-dummy-") as scratch:
        folders = write_dummy(plan, Path(scratch), warn) if folders is None else folders
        with Simulation(folders, pool=plan.pool, unit=plan.unit) as simulation:
            with closing(Session(simulation.home)) as session:
                code = plan.code({site.name: site.signing_key for site in session.sites()})
            outcomes = _run_all(plan, simulation, progress)
        is_dummy = any((folder / MARKER).exists() for folder in folders)
    return StudyResult(plan.name, plan.title, code, is_dummy, {name: outcomes[name] for name in plan.analyses})


def _run_all(plan: StudyPlan, simulation: Simulation, progress: Progress) -> dict[str, AnalysisOutcome]:
    order = TopologicalSorter({name: analysis.needs for name, analysis in plan.analyses.items()})
    order.prepare()
    outcomes: dict[str, AnalysisOutcome] = {}
    running: dict[Future[AnalysisOutcome], str] = {}
    threads, stopped = ThreadPoolExecutor(_AT_ONCE), threading.Event()
    try:
        while order.is_active():
            for name in order.get_ready():
                analysis = plan.analyses[name]
                run = _AnalysisRun(simulation, {need: outcomes[need] for need in analysis.needs}, stopped)
                running[threads.submit(run.outcome, analysis)] = name
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                outcomes[name := running.pop(future)] = future.result()
                progress(name, outcomes[name])
                order.done(name)
    finally:
        stopped.set()
        threads.shutdown(wait=False, cancel_futures=True)
    return outcomes


class _AnalysisRun:
    """One analysis, with the jobs that it needs first. It has a connection of its own, and plays the operators."""

    def __init__(self, simulation: Simulation, needs: Mapping[str, AnalysisOutcome], stopped: threading.Event) -> None:
        self._simulation, self._needs, self._stopped = simulation, needs, stopped
        self._session = Session(simulation.home)
        self._warnings: list[str] = []
        self._approved: dict[Approval, None] = {}
        self._due: dict[tuple[str, str, str], float] = {}

    def outcome(self, analysis: PlanAnalysis) -> AnalysisOutcome:
        for name, needed in self._needs.items():
            if needed.result is None:
                ended = "was refused" if needed.state == "refused" else "failed"
                error = SmrError("dependency", f"It uses `{name}`, which {ended}. Mend that analysis first.")
                return AnalysisOutcome(needed.state, error=error)
        with closing(self._session):
            try:
                task = self._settled(analysis.task)
                finished = self._follow(task)
                (result := finished.result()).check(finished.signed.job.task)
                self._warnings += _unlisted_levels(task, result)
                outcome = AnalysisOutcome("done", result)
            except SmrError as error:
                outcome = AnalysisOutcome("refused" if error.code in set(Code) else "failed", error=error)
        return replace(outcome, warnings=tuple(self._warnings), approved=tuple(self._approved))

    def _settled(self, task: Task | Evaluation) -> Task:
        jobs = {name: needed.result.job for name, needed in self._needs.items() if needed.result}
        if isinstance(task, Evaluation):
            return evaluation_of(*self._session.wait(jobs[task.fit]).model(), task.where)
        if not isinstance(task, Fit):
            return task
        sources = FederationSources(self._session, (), lambda step: self._follow(step).result(), self._warnings.append)
        return with_constants(with_fitted(task, lambda name: sources.fitted(jobs[name])), sources)

    def _follow(self, task: Task) -> Finished:
        self._require_going()
        self._session.launch(signed := self._session.sign(task))
        return self._session.wait(signed.id, [self._watch])

    def _require_going(self) -> None:
        if self._stopped.is_set():
            raise SmrError("cancelled", "The simulation has ended.")
        self._simulation.require_alive()

    def _watch(self, status: pb.JobStatus) -> None:
        self._require_going()
        if any(each.held for each in status.waits):
            status = self._session.peek(status.job)[0]  # Statuses queue up while operators are played.
        for held in status.waits:
            if held.held and time.monotonic() >= self._due.get(key := (held.site, status.job, held.hold), 0.0):
                for reason in self._simulation.approve_all(held.site, status.job):
                    self._approved[Approval(held.site, reason, Hold(reason).cause)] = None
                self._due[key] = time.monotonic() + _APPROVAL_SECONDS


def _unlisted_levels(task: Task, result: Result) -> Iterator[str]:
    """Warn where the rows have a level that the dictionary lacks, or lack its reference."""
    if not (isinstance(task, Fit) and isinstance(result, ModelFit)):
        return
    found = {expr: result.levels.get(spell(expr), ()) for expr in task.formula.variables}
    for expr, levels in (found | {task.formula.response: result.response_levels}).items():
        if not (levels and (listed := listed_levels(expr))):
            continue
        if others := [level for level in levels if level not in listed]:
            yield f"The rows have levels of `{spell(expr)}` that the dictionary lacks: {', '.join(others[:20])}."
        if levels[0] != listed[0]:
            yield f"No row of this fit has the level {listed[0]!r} of `{spell(expr)}`, so {levels[0]!r} comes first."
