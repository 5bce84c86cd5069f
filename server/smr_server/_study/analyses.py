"""Run a study's analyses side by side.

A run keeps nothing of its own. Each job's nonce follows from its place in the study and from the editions that the
sites approved, and the aggregator takes each nonce once. So a later run finds the jobs of an earlier one, whether they
have ended or not, and launches only what is missing.

Analyses enter the sites' ledgers one after another, in the order that each site's review tried. A site then finds just
what its operator was shown. Their rounds, which are most of the work, overlap.
"""

import hashlib
import json
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import TypeVar

from smr_common.errors import SmrError
from smr_common.formula.naming import listed_levels
from smr_common.formula.spelling import spell
from smr_common.generated import service_pb2 as pb
from smr_common.identity.transport import backoff, may_pass
from smr_common.kinds.margins.task import Margins
from smr_common.kinds.moments.task import Moments
from smr_common.protocol.figures import Figures, FittedModel
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import StudyStep, Task
from smr_common.protocol.wire.envelopes import Envelope, key_fingerprint, rejected
from smr_common.protocol.wire.jobs import task_digest
from smr_common.refusals import Code
from smr_common.study.proposal import Study
from smr_common.study.steps import last_task, open_figures
from smr_server._analyst.choosing import with_covariance
from smr_server._analyst.figures import figures_of
from smr_server._analyst.further_jobs import further_result, parties_apart, with_own_fits
from smr_server._analyst.session import Finished
from smr_server._results.model_fit import ModelFit
from smr_server._results.result import Result
from smr_server._study.outcome import AnalysisOutcome
from smr_server._study.session import StudySession

_Value = TypeVar("_Value")
POLL_SECONDS = 0.5
_RESTARTS = 2  # Of a pool's job, in one run. A member that restarts in the middle of the guard's review breaks it.
# What can be mended without a new edition. A later run tries these again. Any other error would only come again.
_MENDABLE = {
    *(Code.STUDY_NOT_APPROVED, Code.NOT_IN_STUDY, Code.OPERATOR_DENIED, Code.ANALYST_DENIED, Code.COLUMN_DENIED),
    *(Code.METHOD_DENIED, Code.KIND_DENIED, Code.BAD_POLICY, Code.MAX_JOBS_PER_DAY, Code.POOL_ONLY, Code.COLLUDERS),
    *(Code.BUDGET, Code.BUDGET_ONLY, Code.MISSING_NOISE, Code.MISSING_READER, Code.WORKERS_AWAY, Code.DISK_FULL),
    *(Code.DATA_CHANGED, Code.BAD_REQUEST, Code.INTERNAL_ERROR, Code.STUDY_UNIT, Code.DATABASE_UNAVAILABLE),
    *("timeout", "cancelled", "member-revoked", "rejected", "version", "storage", "damaged", "database"),
}


@dataclass
class Listener:
    """Hears how a run goes, in the thread that called it."""

    tell: Callable[[str], None] = lambda line: None
    _asked: Sequence[str] = ()

    def poll(self, name: str, held_at: Sequence[str]) -> None:
        """Called now and then. If nothing can go on without an operator, `held_at` has their sites."""
        if held_at and held_at != self._asked:
            self.tell(f"All else has ended. Ask the operators of {', '.join(held_at)} to review {name} once more.")
        self._asked = held_at or self._asked


class _Stopped(Exception):
    pass


@dataclass
class StudyRun:
    home: Path
    study: Study
    editions: tuple[bytes, ...]
    with_transcripts: bool
    idle: list[StudySession]  # A connection serves one analysis at a time, since a failed call closes it.
    sessions: list[StudySession] = field(default_factory=list)
    changed: threading.Condition = field(default_factory=threading.Condition)
    analyses: "dict[str, _Analysis]" = field(default_factory=dict)
    is_stopped: bool = False

    def outcomes(self, deadline: float, listener: Listener) -> dict[str, AnalysisOutcome]:
        before = None
        for name in self.study.plan.order():
            before = self.analyses[name] = _Analysis(self, name, before)
        try:
            for analysis in self.analyses.values():
                threading.Thread(target=analysis.run, daemon=True).start()
            self._follow(deadline, listener)
            return {name: self.analyses[name].so_far() for name in self.study.plan.analyses}
        finally:
            with self.changed:
                self.is_stopped = True
                self.changed.notify_all()
            for session in self.sessions:
                session.close()

    def session(self) -> StudySession:
        with self.changed:
            if not self.idle:
                self.sessions.append(session := StudySession(self.home))
                return session
            return self.idle.pop()

    def _follow(self, deadline: float, listener: Listener) -> None:
        told: dict[str, str] = {}
        while True:
            open_ones = [each for each in self.analyses.values() if each.outcome is None]
            for name, analysis in self.analyses.items():
                if analysis.crash:
                    raise analysis.crash
                news = analysis.outcome.state if analysis.outcome else analysis.obstacles
                if news and news != told.get(name):
                    told[name] = news
                    ended = sum(self.analyses[each].outcome is not None for each in told)
                    text = news if analysis.outcome else f"waiting for {news}"
                    listener.tell(f"[{ended}/{len(self.analyses)}] {name}: {text}")
            if not open_ones or time.monotonic() >= deadline:
                return
            held_at = sorted({site for each in open_ones for site in each.held_at})
            listener.poll(self.study.plan.name, held_at if all(each.is_held for each in open_ones) else ())
            with self.changed:
                if any(each.outcome is None for each in open_ones):
                    self.changed.wait(min(POLL_SECONDS, deadline - time.monotonic()))


class _Analysis:
    """One analysis with the jobs that it needs first, in a thread of its own."""

    session: StudySession  # From its turn on.

    def __init__(self, run: StudyRun, name: str, before: "_Analysis | None") -> None:
        self._run, self._name, self._before = run, name, before
        self._needs = run.study.plan.analyses[name].needs
        self.has_passed = False  # Whether the next one may enter the ledgers.
        self.held_at: Sequence[str] = ()  # Set if its job waits for operators alone.
        self.obstacles = ""
        self.outcome: AnalysisOutcome | None = None
        self.crash: Exception | None = None
        self.source: tuple[FittedModel, bytes] | None = None  # For the analyses that use it, with the signed figures.
        self._figures: list[bytes] = []
        self._transcripts: list[list[Envelope]] = []
        self._own_transcripts: list[list[Envelope]] = []
        self._warnings: list[str] = []
        self._is_last_job = False

    @property
    def is_held(self) -> bool:
        needs = (self._run.analyses[need] for need in self._needs)
        return self.outcome is None and (bool(self.held_at) or any(need.is_held for need in needs))

    def so_far(self) -> AnalysisOutcome:
        needs = [f"`{need}`" for need in self._needs if self._run.analyses[need].outcome is None]
        return self.outcome or AnalysisOutcome.waiting_for(self.obstacles or ", ".join(needs) or "the sites' answers")

    def run(self) -> None:
        outcome = None
        try:
            outcome = self._outcome()
        except SmrError as error:
            outcome = AnalysisOutcome("refused" if error.code in set(Code) else "failed", error=error)
        except Exception as error:
            self.crash = error
        with self._run.changed:
            if outcome and not self._run.is_stopped:
                self.outcome = replace(
                    outcome,
                    warnings=tuple(self._warnings),
                    transcripts=tuple(self._transcripts),
                    own_transcripts=tuple(self._own_transcripts),
                )
            self.has_passed = True
            self._run.changed.notify_all()

    def _outcome(self) -> AnalysisOutcome:
        before, needs = self._before, {name: self._run.analyses[name] for name in self._needs}
        self._wait_until(lambda: before is None or before.has_passed)
        self._wait_until(lambda: self.is_held or all(need.outcome for need in needs.values()))
        self._note(has_passed=self.is_held)
        self._wait_until(lambda: all(need.outcome for need in needs.values()))
        models = {}
        for name, need in needs.items():
            if need.source is None:
                assert need.outcome
                ended = "was refused" if need.outcome.state == "refused" else "failed"
                error = SmrError("dependency", f"It uses `{name}`, which {ended}. Mend that analysis first.")
                return AnalysisOutcome(need.outcome.state, error=error)
            models[name] = need.source[0]
            self._figures.append(need.source[1])
        self.session = self._run.session()
        try:
            return self._analyse(models)
        finally:
            self._run.idle.append(self.session)

    def _analyse(self, models: dict[str, FittedModel]) -> AnalysisOutcome:
        task = last_task(self._run.study, self._name, models, self._fetch)
        if isinstance(task, Margins):
            (fitted,) = (self._run.analyses[need].outcome for need in self._needs)
            assert fitted and isinstance(fitted.result, ModelFit)
            task = with_covariance(task, fitted.result)
        self._is_last_job = True
        finished = self._finish(task)
        (result := finished.result()).check(task)
        self._warnings += _unlisted_levels(task, result)
        if isinstance(task, Fit) and any(self._name in each.needs for each in self._run.study.plan.analyses.values()):
            self.source = FittedModel(task, self._checked_figures(finished)), finished.figures
        planned = self._run.study.plan.analyses[self._name].task
        if isinstance(planned, Fit) and planned.by_site:
            fit, pooled = finished.model()
            own = {name: further_result(self._finish(fit, sites)) for name, sites in parties_apart(pooled).items()}
            result = with_own_fits(fit, pooled, own)
        return AnalysisOutcome("done", result)

    def _fetch(self, task: Task) -> Figures:
        finished = self._finish(task)
        self._warnings += finished.result().cautions() if isinstance(task, Moments) else ()
        figures = self._checked_figures(finished)
        self._figures.append(finished.figures)
        return figures

    def _checked_figures(self, finished: Finished) -> Figures:
        """A site takes the aggregator's word for them. So work them out from the sites' own replies first."""
        from smr_server._analyst.verification import verify_transcript  # It loads SciPy.

        study, key = self._run.study, self.session.member.aggregator_key
        figures = figures_of(finished.signed.job.task, finished.result())
        transcript = self._persist(self.session.transcript, finished.signed.id)
        verify_transcript(transcript, key_fingerprint(key))
        if (
            transcript[-1].payload != finished.outcome.SerializeToString()
            or {site.name: site.signing_key for site in finished.outcome.sites} != study.keys
            or open_figures(finished.figures, key) != figures
        ):
            raise rejected(
                f"The aggregator's figures of job {finished.signed.id} are not what the sites' replies give."
            )
        return figures

    def _finish(self, task: Task, party: tuple[str, ...] = ()) -> Finished:
        """Return the study's job for this step once it has ended, launching it if no run has yet.

        With `party`, it goes to those sites alone.
        """
        run, session, restarts, sites = self._run, self.session, 0, party or self._run.study.sites
        step = StudyStep(run.study.id, self._name, tuple(self._figures), run.editions)
        for attempt in count():
            place = [step.study, step.analysis, [each.hex() for each in (*step.figures, *step.editions)], attempt]
            nonce = hashlib.sha256(json.dumps([*place, *party]).encode()).digest()[:16]
            signed = session.sign_step(step, task, nonce, sites)
            earlier = self._persist(session.launch, signed)
            finished = session.wait(earlier or signed.id, [self._watch], signed.job.timeout)
            self._note(held_at=(), obstacles="")
            job, code = finished.signed.job, finished.outcome.error_code
            if (job.study, job.sites, task_digest(job.task)) != (step, sites, task_digest(task)):
                if not earlier:
                    raise rejected("The aggregator sent the outcome of another job.")
            elif not earlier and code in (Code.DATA_CHANGED, Code.BAD_REQUEST) and restarts < _RESTARTS:
                restarts += 1
            elif not earlier or code not in _MENDABLE:
                break
        self._note(has_passed=self.has_passed or self._is_last_job)
        if run.with_transcripts:
            transcripts = self._own_transcripts if party else self._transcripts
            transcripts.append(self._persist(session.transcript, finished.signed.id))
        return finished

    def _watch(self, status: pb.JobStatus) -> None:
        is_held = bool(status.waits) and all(wait.held for wait in status.waits)
        sites_by_reason: dict[str, list[str]] = {}
        for wait in status.waits:
            if wait.reason != "computing":
                sites_by_reason.setdefault(wait.reason, []).append(wait.site)
        obstacles = "; ".join(f"{', '.join(sites)}: {reason}" for reason, sites in sites_by_reason.items())
        self._note(
            has_passed=self.has_passed or is_held or (self._is_last_job and status.described),
            held_at=[wait.site for wait in status.waits if is_held],
            obstacles=obstacles if status.analyst else "the aggregator",
        )

    def _note(self, **changes: object) -> None:
        with self._run.changed:
            if self._run.is_stopped:
                raise _Stopped
            if any(getattr(self, name) != value for name, value in changes.items()):
                vars(self).update(changes)
                self._run.changed.notify_all()

    def _wait_until(self, condition: Callable[[], object]) -> None:
        with self._run.changed:
            self._run.changed.wait_for(lambda: self._run.is_stopped or condition())
        self._note()

    def _persist(self, call: Callable[..., _Value], *arguments: object) -> _Value:
        """Wait out an aggregator that is away, and one that has too many open jobs while this run's own will end."""
        pauses = backoff(2.0)
        while True:
            try:
                return call(*arguments)
            except SmrError as error:
                others = [each for each in self._run.analyses.values() if each is not self and each.has_passed]
                is_busy = error.code == "limit" and any(not (each.outcome or each.is_held) for each in others)
                if not (may_pass(error) or is_busy):
                    raise
            self._note(obstacles="the aggregator")
            time.sleep(next(pauses))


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
