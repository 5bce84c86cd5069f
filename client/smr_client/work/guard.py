"""Run the guard's review beside a job's proposal and its first step, whatever the kind of job."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from smr_client.design.hashing import Hashes
from smr_client.design.pieces import Piece
from smr_client.disclosure.expression_ledger import ExpressionLedger
from smr_client.disclosure.policy import Policy
from smr_client.disclosure.releases import Release
from smr_client.guard.adding import Adding, add_words, together
from smr_client.guard.history import History
from smr_client.guard.review import Findings, Reviewer
from smr_client.guard.sketching import SiteRows
from smr_client.guard.span_cache import SpanCache
from smr_client.guard.vectors import Vectors
from smr_client.party import NotYetAdded, Party
from smr_client.work.tables import FolderTable, Table
from smr_common.arrays import Arrays
from smr_common.formula.columns import ColumnKind
from smr_common.protocol.messages import Propose, Question
from smr_common.protocol.wire.jobs import SignedJob
from smr_common.refusals import Code, Refusal


def site_rows(site: str, table: Table) -> SiteRows:
    def is_readable(column: str) -> bool:
        try:
            return table.kind(column) is not ColumnKind.UNUSABLE
        except KeyError:
            return False

    def pieces(columns: Sequence[str]) -> Sequence[Piece]:
        return table.pieces([*filter(is_readable, columns)])

    return SiteRows(site, pieces, table.executor, table.has_units)


class Paused:
    """Work that stops at each total that its pool has still to add up, and goes on from there."""

    def __init__(self, name: str, work: Adding[Findings], party: Party) -> None:
        self._name, self._work, self._party = name, work, party
        self._turn = 0
        self._wanted: Arrays | None = None
        self._findings: Findings | None = None

    def finish(self) -> Findings:
        """Raise `NotYetAdded` until it is done."""
        while self._findings is None:
            try:
                self._wanted = next(self._work) if self._wanted is None else self._work.send(self._total(self._wanted))
            except StopIteration as end:
                self._findings = end.value
        return self._findings

    def _total(self, own: Arrays) -> Arrays:
        if not self._party.pooled or not any(array.size for array in own):
            return own
        name = f"{self._name} {self._turn}"
        if name not in self._party.totals:
            raise NotYetAdded({name: own})
        totals = self._party.totals[name]
        if [array.shape for array in totals] != [array.shape for array in own]:
            raise Refusal(Code.DATA_CHANGED, detail="The site restarted while its pool was reviewing the job.")
        self._turn += 1
        return totals


class Guard:
    def __init__(
        self,
        job: SignedJob,
        table: Table,
        version: Hashable,
        party: Party,
        ledger: ExpressionLedger,
        by_study_unit: tuple[str, Table] | None = None,
    ) -> None:
        """An analyst chooses a study's unit, and could hide a row in it. So that review comes beside the usual one."""
        self._job, self._party, self._ledger = job, party, ledger
        self._views: list[tuple[SiteRows, Hashable, SpanCache]] = []
        self._views.append((site_rows(party.site, table), (version, party.pool), ledger.spans))
        if by_study_unit:
            unit, people = by_study_unit
            self._views.append((site_rows(party.site, people), (version, party.pool, unit), ledger.spans_by_study_unit))
        own = map(Vectors, job.job.task.analyses())
        self._own = [vectors.as_typed if party.has_older_member else vectors for vectors in own]
        self._proposal: Paused | None = None
        self._last: Paused | None = None
        self._policy: Policy | None = None
        self._seen: set[str] = set()  # The jobs that the proposal was compared with.

    @classmethod
    def of(cls, job: SignedJob, table: FolderTable, party: Party, ledger: ExpressionLedger) -> Self:
        unit, usual = table.snapshot.study_unit, replace(table, snapshot=replace(table.snapshot, study_unit=None))
        is_needed = party.pooled or not usual.has_units  # A pool's members must all add up the same things.
        files = tuple(table.snapshot.versions.items())
        ledger.spans.store = ledger.spans_by_study_unit.store = table.dataset.cache.derived
        return cls(job, usual, files, party, ledger, (unit, table) if unit and is_needed else None)

    def beside(self, compute: Callable[[], Release], question: Question, policy: Policy) -> tuple[Release, Findings]:
        """Return the release and the findings, or raise `NotYetAdded` with what either needs."""
        try:
            release = compute()
        except NotYetAdded as wanted:
            # A plain job's review adds up only counts, so it need not wait for the rules, and costs no exchange.
            if all(vectors.is_plain for vectors in self._own):
                try:
                    self._review(question, policy)
                except NotYetAdded as also:
                    wanted.addends |= also.addends
            raise
        release.review(policy.rules_for(self._job.job.task, question))
        findings = self._review(question, policy)
        return release, replace(findings, exposed=np.union1d(findings.exposed, release.exposes()))

    def _review(self, question: Question, policy: Policy) -> Findings:
        party, job = self._party, self._job
        if not party.pooled and policy != self._policy:
            self._proposal, self._policy = None, policy
        if self._proposal is None and (isinstance(question, Propose) or "guard: proposal 0" in party.totals):
            history = self._ledger.begin(job, party.pool) if job.job.study else self._ledger.history(job.id, party.pool)
            self._seen = history.jobs
            self._proposal = Paused("guard: proposal", self._found(policy, history), party)
        proposed = self._proposal.finish() if self._proposal else None
        if proposed and (isinstance(question, Propose) or proposed.is_settled):
            return proposed
        if self._last is None or not party.pooled:  # Alone, a job that has waited is compared with the ledger anew.
            self._last = Paused("guard", self._again(policy, proposed, self._ledger.begin(job, party.pool)), party)
        return self._last.finish()

    def _again(self, policy: Policy, proposed: Findings | None, history: History) -> Adding[Findings]:
        # To a study's job it is no news that one which it was compared with has been released since.
        has_news = history.jobs - self._seen if self._job.job.study else proposed and proposed.history != history.digest
        if proposed and (yield from add_words(bool(has_news))) == [0]:
            return proposed
        return (yield from self._found(policy, history))

    def _found(self, policy: Policy, history: History) -> Adding[Findings]:
        party = self._party
        place, members = party.members.index(party.site) if party.pooled else 0, len(party.members) or 1
        rules = policy.max_leverage, policy.lone_rows == "none"
        reviewers = [
            Reviewer(rows, version, spans, *rules, place, members, party.secret, party.has_older_member)
            for rows, version, spans in self._views
        ]
        found: list[Findings] = yield from together([each.review(self._own, history) for each in reviewers])
        usual, *further = found
        for by_people in further:
            people = np.setdiff1d(by_people.exposed, _people_of(usual.exposed, self._views[1][0]))
            is_settled, exposed = usual.is_settled and by_people.is_settled, np.union1d(usual.exposed, people)
            usual = replace(usual, is_settled=is_settled, exposed=exposed, by_study_unit=by_people)
        return usual


def _people_of(exposed: Hashes, rows: SiteRows) -> Hashes:
    """Return the people to whom these rows belong, so that none is counted both as a row and as a person."""
    found = [exposed[:0]]
    for piece in rows.pieces(()) if len(exposed) else ():
        if (units := piece.units()) is not None:
            found.append(units[np.isin(piece.fingerprints(np.arange(piece.rows)), exposed)])
    return np.concatenate(found)
