"""`smr-client study review`: all that an operator needs to decide on a study, worked out with nothing sent."""

import json
import tempfile
import time
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from enum import StrEnum
from pathlib import Path

from smr_client.cache.contents import contents_of
from smr_client.cache.store import Cache
from smr_client.disclosure import holds, losses, studies, study_decisions, subtraction
from smr_client.disclosure.admission import check_analyst, manual_hold
from smr_client.disclosure.asked_jobs import asked_job
from smr_client.disclosure.bookkeeping import read_ledgers
from smr_client.disclosure.gate import imputation_seed, public_key
from smr_client.disclosure.holds import Held
from smr_client.disclosure.pinned_pool import pinned_pool
from smr_client.disclosure.policy import FILE_NAME, Policy
from smr_client.disclosure.policy_record import checked_policy, in_this_home
from smr_client.disclosure.releases import BalanceRelease
from smr_client.disclosure.study_decisions import Shown, StudyEntry
from smr_client.executors import LocalThreads, prepare_process
from smr_client.operator_tools.dictionary_check import Problem, dictionary_problems
from smr_client.operator_tools.study_changes import changes_since
from smr_client.operator_tools.study_rehearsal import Rehearsal, Trial
from smr_client.party import Party
from smr_client.work.tables import Dataset
from smr_common.errors import SmrError
from smr_common.identity.membership import Member
from smr_common.identity.pools import Pool
from smr_common.refusals import Code, Hold, Refusal
from smr_common.runtime.database import Database
from smr_common.runtime.files import make_private_folder
from smr_common.study.proposal import Decision, Study

_SHARDS_IN_MEMORY = 400 * 2**20
_DEPENDENCY = "dependency"


class Outcome(StrEnum):
    ANSWERED = "answered"  # The site would answer it by itself.
    HELD = "held"  # It has findings, which an approval lifts.
    REFUSED = "refused"  # No approval changes that.
    DEFERRED = "deferred"  # What its rows give shows only when it runs.


@dataclass(frozen=True)
class Finding:
    code: str  # A hold's or a refusal's, or `dependency`.
    detail: str
    people: int | None = None  # Of this site, whom it exposes. None if that is not known, or it is not about people.
    columns: tuple[str, ...] = ()
    earlier: str | None = None  # The analysis or earlier job that this one would be combined with.


@dataclass(frozen=True)
class AnalysisReview:
    outcome: Outcome
    findings: tuple[Finding, ...]
    rows: int | None  # This site's, that it would use.
    exposed_people: int
    jobs: int
    approximate: bool  # It was tried with this site's own means, knots or coefficients.
    untried: str | None  # Why it could not be tried on the rows.


@dataclass(frozen=True)
class StudyReview:
    site: str
    time: float
    study: Study
    decision: Decision  # Before this review.
    ends: float  # When an approval given now would.
    pool: Pool | None  # The one through which the site would answer: the study's, or its own.
    unit: str | None
    policy: Policy
    files: tuple[str, ...]
    rows: int
    changes: tuple[str, ...] | None  # Since the last approval of a study of this name, if there was one.
    problems: tuple[Problem, ...]
    findings: tuple[Finding, ...]  # Those of the study as a whole.
    analyses: dict[str, AnalysisReview]
    exposed_people: int  # Different people, over all analyses.


def review_study(member: Member, state: Database, name: str, data: Path) -> StudyReview:
    """Remember what it shows, since that is what an approval then covers."""
    entry, site, home = study_decisions.latest(state, name), member.identity.name, state.path.parent
    study, policy = entry.study, in_this_home(state, checked_policy(home / FILE_NAME, state))
    if study.keys[site] != public_key(member.folder):
        raise SmrError("study", f"The study {name} has another key for this site. Deny it, and tell its analyst.")
    pool, refusal = pinned_pool(member.folder), None
    try:
        pool = studies.pool_for(study, pool)
        shared = _holds_of_all(state, member, study, pool, policy)
    except Refusal as found:
        shared, refusal = [], found
    prepare_process()
    cache = make_private_folder(home / "cache")
    with tempfile.TemporaryDirectory(prefix="review-", dir=cache) as scratch:
        executor = LocalThreads()
        dataset = Dataset(data, Cache(Path(scratch), 2**62, executor, _SHARDS_IN_MEMORY, cache), executor)
        rehearsal = Rehearsal(study, site, pool, policy, dataset, state, Path(scratch), imputation_seed(member.folder))
        table = rehearsal.table(False)
        snapshot, problems = table.snapshot, dictionary_problems(study.plan, table, policy)
        contents, rows = contents_of(snapshot.folder), sum(n for _, e in snapshot.entries for _, _, n in e.pieces)
        trials = dict.fromkeys(study.plan.analyses, Trial(refusal=refusal)) if refusal else rehearsal.trials()
        before, rules, waiting = entry.approval, _rules_of(policy), []
        if before and (before.files, before.rules) == (contents, rules):
            waiting = holds.waiting_in_study(state, study.id)
            for each, trial in trials.items():
                own = [(job, hold) for job, analysis, hold in waiting if analysis == each]
                trials[each] = rehearsal.with_jobs(each, trial, entry.edition, own)
    names = rehearsal.analyses | dict(state.query("SELECT job, analysis FROM study_jobs WHERE study = ?", study.id))
    analyses = {each: _analysis(state, trial, shared, names, pool is not None) for each, trial in trials.items()}
    findings = (*(_finding(state, hold, names) for hold in shared), *_over_quota(trials, policy))
    shown = Shown(
        files=contents,
        rules=rules,
        grounds=sorted(set(_grounds(trials, [*shared, manual_hold()]))),
        holds=[[job, hold.reason, hold.subject] for job, _, hold in waiting],
        findings=[str(hold.reason) for hold in shared] + [*_in_short(analyses)],
        rows=rows,
    )
    study_decisions.note_review(state, study, shown)
    return StudyReview(
        site=site,
        time=time.time(),
        study=study,
        decision=entry.standing(contents).decision,
        ends=study_decisions.end_of(study, time.time()),
        pool=pool,
        unit=snapshot.unit,
        policy=policy,
        files=tuple(file.name for file in snapshot.folder.files),
        rows=rows,
        changes=_changes(study_decisions.entries(state, name), study, shown),
        problems=tuple(problems),
        findings=findings,
        analyses=analyses,
        exposed_people=len(set().union(*map(_exposed, trials.values()))),
    )


def _holds_of_all(state: Database, member: Member, study: Study, pool: Pool | None, policy: Policy) -> list[Held]:
    try:
        found = check_analyst(state, member.identity, policy, study.proposer, study.envelope.signer)
    except Refusal:
        if not set(study.plan.analysts) - {study.proposer}:
            raise
        found = []
    party = Party(member.identity.name, pool.members, pool.id) if pool else Party(member.identity.name)
    ledgers = read_ledgers(state, BalanceRelease())
    found += subtraction.holds_for(party, ledgers.pools, ledgers.accepted, policy.rules)
    return found + [hold for hold in [losses.review_hold(state)] if hold]


def _rules_of(policy: Policy) -> str:
    return json.dumps(asdict(policy.rules) | {"max_rounds": policy.max_rounds})


def _exposed(trial: Trial) -> set[int]:
    return trial.alone | trial.subtracted


def _grounds(trials: Mapping[str, Trial], shared: list[Held]) -> Iterator[str]:
    for hold in shared:
        yield from hold.grounds_in("")
    for name, trial in trials.items():
        # The page counts them. Whether they make a job wait can depend on which analyses other sites refuse.
        alone = [Held(Hold.LONE_CELLS, "", "", grounds=map(str, trial.alone))] * bool(trial.alone)
        yield from (ground for hold in (*trial.holds, *alone) for ground in hold.grounds_in(name))


def _analysis(
    state: Database, trial: Trial, shared: list[Held], names: Mapping[str, str], pooled: bool
) -> AnalysisReview:
    own = {(hold.reason, hold.subject, hold.earlier): hold for hold in trial.holds}
    general = {(hold.reason, hold.subject) for hold in shared}
    findings = [_finding(state, hold, names) for hold in own.values() if (hold.reason, hold.subject) not in general]
    outcome = Outcome.HELD if findings else Outcome.DEFERRED if pooled or trial.obstacle else Outcome.ANSWERED
    if refusal := trial.refusal:
        detail, columns = f"{refusal.reason.cause}. {refusal.detail}".strip(), (refusal.column,) * bool(refusal.column)
        outcome, findings = Outcome.REFUSED, [Finding(refusal.code, detail, columns=columns), *findings]
    elif trial.refused_need:
        refused = Finding(_DEPENDENCY, f"it uses `{trial.refused_need}`, which is refused")
        outcome, findings = Outcome.REFUSED, [refused, *findings]
    return AnalysisReview(
        outcome=outcome,
        findings=tuple(dict.fromkeys(findings)),
        rows=None if trial.refusal else trial.rows,
        exposed_people=max([len(_exposed(trial)), *(finding.people or 0 for finding in findings)]),
        jobs=len(trial.tasks),
        approximate=trial.has_own_constants and bool(trial.tasks) and (not pooled or bool(trial.refusal)),
        untried=trial.obstacle or None,
    )


def _finding(state: Database, hold: Held, names: Mapping[str, str]) -> Finding:
    earlier = names.get(hold.earlier)
    if hold.earlier and not earlier:
        asked = asked_job(state, hold.earlier)
        earlier = f"job {hold.earlier}" + (f" of {asked.analyst}'s, {asked.task.describe()}" if asked else "")
    return Finding(hold.reason.value, hold.detail, hold.own_people, hold.columns, earlier)


def _over_quota(trials: Mapping[str, Trial], policy: Policy) -> Iterator[Finding]:
    if (jobs := sum(len(trial.tasks) for trial in trials.values())) > policy.max_jobs_per_day:
        detail = f"it takes {jobs} jobs, and those past {policy.max_jobs_per_day} are refused until a later day"
        yield Finding(Code.MAX_JOBS_PER_DAY.value, detail)


def _in_short(analyses: Mapping[str, AnalysisReview]) -> Iterator[str]:
    for name, analysis in analyses.items():
        for finding in (each for each in analysis.findings if each.code in set(Hold)):
            yield f"{finding.code} in {name}" + f" ({finding.people} people)" * bool(finding.people)


def _changes(entries: list[StudyEntry], study: Study, shown: Shown) -> tuple[str, ...] | None:
    approved = [entry for entry in entries if entry.approval]
    last = max(approved, key=lambda entry: (entry.state == Decision.APPROVED, entry.decided), default=None)
    return tuple(changes_since(last.study, last.approval, study, shown)) if last and last.approval else None
