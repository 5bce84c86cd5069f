"""Try a study's analyses on the site's rows, with the code that releases, and send nothing.

Each job is proposed, cleared and entered just as the gate would do it, but in a scratch copy of the ledgers. So each
analysis is compared with all that the site has released, and with the analyses before it.

Means, knots and coefficients will come from all the sites together. Here they come from this site's rows. In a pool the
rules bind on the members' totals, so only what one member can find by itself is found.
"""

import secrets
from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from smr_client.disclosure import budget, studies, unusual
from smr_client.disclosure.admission import Permit
from smr_client.disclosure.asked_jobs import asked_job
from smr_client.disclosure.bookkeeping import enter, read_ledgers
from smr_client.disclosure.clearance import Proposal, clear
from smr_client.disclosure.expression_ledger import ExpressionLedger
from smr_client.disclosure.holds import Held
from smr_client.disclosure.policy import Policy
from smr_client.disclosure.releases import DescriptionRelease, Release
from smr_client.disclosure.state import open_state
from smr_client.guard.review import Findings
from smr_client.operator_tools.own_figures import STAND_IN, own_figures, stand_in_figures
from smr_client.operator_tools.pool_preview import pool_preview
from smr_client.party import ALONE, Party
from smr_client.pipeline import Pipeline
from smr_client.work.guard import Guard
from smr_client.work.row_differences import Difference, difference_of
from smr_client.work.tables import Dataset, FolderTable
from smr_common.errors import SmrError
from smr_common.identity.pools import Pool
from smr_common.kinds.moments.task import Moments
from smr_common.protocol.figures import Figures, FittedModel
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Job, Task
from smr_common.protocol.messages import PROPOSAL_STEP, Describe, Plan, Propose, Query, Question
from smr_common.protocol.wire.jobs import SignedJob, sign_job
from smr_common.protocol.wire.requests import sign_request
from smr_common.refusals import Code, Hold, Refusal
from smr_common.runtime.database import Database
from smr_common.study.proposal import Study
from smr_common.study.steps import last_task

_NO_CONSTANTS = "this site's rows alone do not give its means or knots"
_LEDGERS = (
    "ledger",
    "expressions",
    "parties",
    "holds",
    "study_jobs",
    "spending",
    "reservations",
    "budget_standing",
    "losses",
)


@dataclass
class Trial:
    """What one analysis came to."""

    tasks: list[Task] = field(default_factory=list)
    holds: list[Held] = field(default_factory=list)
    refusal: Refusal | None = None
    refused_need: str = ""  # An analysis that it uses, and that would be refused.
    obstacle: str = ""  # Why it could not be tried on the rows here.
    has_own_constants: bool = False
    rows: int | None = None
    alone: set[int] = field(default_factory=set)  # The people whom the ledger would count as exposed.
    subtracted: set[int] = field(default_factory=set)  # Those by whom its rows differ from another job's.


class Rehearsal:
    def __init__(
        self,
        study: Study,
        site: str,
        pool: Pool | None,
        policy: Policy,
        dataset: Dataset,
        state: Database,
        scratch: Path,
        seed: bytes = b"",
    ) -> None:
        self._seed = seed
        self._study, self._site, self._pool, self._policy, self._dataset = study, site, pool, policy, dataset
        self._state, self._ledgers = state, _copy_of_ledgers(state, scratch, pool.id if pool else ALONE)
        self._expressions = ExpressionLedger(self._ledgers)
        self._key = Ed25519PrivateKey.generate()  # It plays the analyst and the aggregator.
        self._tasks: dict[str, Task] = {}  # By what the scratch ledger calls their job.
        self.analyses: dict[str, str] = {}  # Likewise.
        self.table: Callable[[bool], FolderTable] = cache(self._table)

    def _table(self, cell_by_cell: bool) -> FolderTable:
        snapshot = self._dataset.snapshot(cell_by_cell=cell_by_cell)
        return FolderTable(self._dataset, replace(snapshot, study_unit=self._study.plan.unit), "review")

    def trials(self) -> dict[str, Trial]:
        plan, models, trials = self._study.plan, dict[str, FittedModel](), dict[str, Trial]()
        used = {need for analysis in plan.analyses.values() for need in analysis.needs}
        try:
            for name in plan.order():
                needs = plan.analyses[name].needs
                trial = trials[name] = Trial(has_own_constants=bool(needs))
                trial.refused_need = next((n for n in needs if trials[n].refusal or trials[n].refused_need), "")
                if trial.refused_need:
                    continue
                if any(need not in models or models[need].figures.job == STAND_IN for need in needs):
                    trial.obstacle = "it uses a model that this site's rows alone do not give"
                try:
                    if all(need in models for need in needs):
                        task = self._last_task(name, trial, models)
                        self._try(name, trial, task)
                        if name in used and isinstance(task, Fit):
                            models[name] = FittedModel(task, self._figures(trial, task, is_last=True))
                except Refusal as refusal:
                    trials[name] = Trial(trial.tasks, refusal=refusal, has_own_constants=trial.has_own_constants)
                except SmrError as error:
                    trial.obstacle = error.message.rstrip(".")
                except Exception as error:  # The daemon would refuse the job, and go on with the others too.
                    trial.obstacle = f"it met an unexpected {type(error).__name__}"
        finally:
            self._ledgers.close()
        return {name: trials[name] for name in plan.analyses}

    def with_jobs(self, name: str, trial: Trial, edition: bytes, waiting: Sequence[tuple[str, Held]]) -> Trial:
        """Add what the analysis's jobs have found that have run: in a pool, all that there is to find."""
        trial = replace(trial, holds=[*trial.holds], alone={*trial.alone}, subtracted={*trial.subtracted})
        sql = """SELECT coalesce(e.exposed, s.exposed, x'') FROM study_jobs AS s LEFT JOIN expressions AS e USING (job)
            WHERE s.study = ? AND edition = ? AND analysis = ? AND released IS NOT NULL"""
        for (people,) in self._state.query(sql, self._study.id, edition, name):
            trial.alone.update(array("Q", people))
        for job, hold in waiting:
            asked = asked_job(self._state, job)
            trial.holds.append(self._explained(hold, trial, asked.task, self.table(False)) if asked else hold)
        return trial

    def _last_task(self, name: str, trial: Trial, models: dict[str, FittedModel]) -> Task:
        settle = partial(last_task, self._study, name, models, partial(self._fetch, name, trial))
        try:
            return settle()
        except Refusal:
            raise
        except SmrError:  # As when a small member's values are all the same. Its text can still be looked at.
            trial.obstacle, trial.tasks = _NO_CONSTANTS, []
            return settle()

    def _fetch(self, name: str, trial: Trial, task: Task) -> Figures:
        self._try(name, trial, task)
        trial.has_own_constants = True
        return self._figures(trial, task, is_last=False)

    def _figures(self, trial: Trial, task: Task, *, is_last: bool) -> Figures:
        if not trial.obstacle:
            with suppress(SmrError):
                return own_figures(task, self.table(False), self._site)
            trial.obstacle = "" if is_last else _NO_CONSTANTS
        return stand_in_figures(task)

    def _try(self, name: str, trial: Trial, task: Task) -> None:
        policy, privacy, pool = self._policy, task.privacy, self._pool
        signed = sign_job(Job(secrets.token_bytes(16), self._study.proposer, self._study.sites, 1, task), self._key)
        trial.tasks.append(task)
        policy.check_task(task)
        trial.holds += unusual.holds_of_task(policy, task, in_study=True)
        if privacy:
            try:
                budget.check(self._ledgers, policy, signed.id, privacy, len(pool.members) if pool else 1)
            except Held as hold:
                trial.holds.append(hold)
        table = self.table(bool(privacy or policy.privacy_budget))
        studies.check_unit(self._study, table.snapshot.folder.settings.unit, policy, task)
        if pool:
            try:
                task.check_pooled()
            except SmrError as error:
                raise Refusal(Code.METHOD_DENIED, detail=error.message) from None
        if pool and not trial.obstacle:
            trial.rows = pool_preview(task, table, self._site, pool, policy).rows or None
        elif not trial.obstacle:
            self._try_alone(name, trial, signed, table)
        if privacy:
            budget.spend(self._ledgers, policy, signed.id, privacy, len(privacy.stages) - 1)

    def _try_alone(self, name: str, trial: Trial, signed: SignedJob, table: FolderTable) -> None:
        task, party, policy = signed.job.task, Party(self._site, seed=self._seed), self._policy
        for step, question, release, findings in self._first_releases(signed, table, party):
            proposal = Proposal(task, question, party, release, findings)
            clearance = clear(proposal, policy, read_ledgers(self._ledgers, release))
            if clearance.refusal:
                raise clearance.refusal
            trial.holds += (self._explained(hold, trial, task, table) for hold in clearance.holds)
            trial.alone.update(findings.exposed.tolist() if findings else ())
            trial.rows = release.description.rows if isinstance(release, DescriptionRelease) else trial.rows
            if step != PROPOSAL_STEP:
                request = sign_request(signed.envelope, step, question, self._key)
                enter(self._ledgers, Permit(request, signed, policy, None), proposal, self._expressions)
        label = f"`{name}`" if task is trial.tasks[0] else f"`{name}` ({len(trial.tasks)})"
        self._ledgers.query("UPDATE ledger SET job = ? WHERE job = ?", label, signed.id)
        self._tasks[label] = task
        self.analyses |= {label: name, signed.id: name}

    def _first_releases(
        self, signed: SignedJob, table: FolderTable, party: Party
    ) -> Iterator[tuple[int, Question, Release, Findings | None]]:
        """Yield the proposal, which rehearses the first round too, and then each release that enters a ledger."""
        task, policy = signed.job.task, self._policy
        pipeline, guard = (
            Pipeline(task, table, party),
            Guard.of(signed, table, party, self._expressions),
        )
        compute = partial(pipeline.compute, PROPOSAL_STEP, Propose(0), rules := policy.rules_for(task, Propose(0)))
        if not task.is_guarded:
            yield PROPOSAL_STEP, Propose(0), compute(), None
            return
        consent, findings = guard.beside(compute, Propose(0), policy)
        yield PROPOSAL_STEP, Propose(0), consent, findings
        yield 0, Describe(), *guard.beside(partial(pipeline.compute, 0, Describe(), rules), Describe(), policy)
        for number, release in enumerate(consent.parts[1:] if isinstance(task, Moments) else (), 1):
            yield number, Query(Plan((), (), 0), number), release, None

    def _explained(self, hold: Held, trial: Trial, task: Task, table: FolderTable) -> Held:
        found: list[Difference] = []
        jobs = (hold.earlier, *hold.further) if hold.reason is Hold.SIMILAR_ROWS else ()
        for job in jobs:
            asked = asked_job(self._state, job)
            with suppress(SmrError):  # As when the files have lost a column of the earlier job's.
                if earlier := asked.task if asked else self._tasks.get(job):
                    found.append(difference_of(task, earlier, table, self._site, self._policy.min_cell_rows))
        people = {person for each in found for person in each.known_as}
        trial.subtracted |= people
        hold.columns = tuple(dict.fromkeys(c for each in found if each.people for c in each.columns)) or hold.columns
        if len(found) == len(jobs) > 1 and (self._pool or all(each.people for each in found)):
            hold.own_people = len(people)  # The same person may stand between it and several jobs.
        return hold


def _copy_of_ledgers(state: Database, scratch: Path, pool: str) -> Database:
    ExpressionLedger(state).history("", pool)  # It completes the entries of earlier releases from the audit log.
    copy = open_state(scratch)
    copy.query("PRAGMA synchronous = OFF")
    with copy.transaction(), state.transaction():
        for table in _LEDGERS:
            copy.query(f"DELETE FROM {table}")
            for row in state.query(f"SELECT * FROM {table} ORDER BY rowid"):
                copy.query(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", *row)
        copy.query("DELETE FROM expressions WHERE NOT released")  # The study's own may be among them.
    return copy
