"""All that a study's review says, in sentences. The terminal, the page and the JSON only lay them out."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from smr_client.operator_tools.finding_words import FindingWords, finding_words, is_uncounted
from smr_client.operator_tools.plain_words import (
    VARIABLE_KINDS,
    analysis_words,
    columns_by_analysis,
    kind_of,
    range_words,
)
from smr_client.operator_tools.quoting import names, people, prose, quoted, quoted_detail
from smr_client.operator_tools.release_words import manner_words, release_words
from smr_client.operator_tools.study_review import AnalysisReview, Outcome, StudyReview
from smr_client.operator_tools.written_out import exact_settings, written_out
from smr_client.reading.folder import DATABASE
from smr_common.choices import JobKind
from smr_common.formula.conventions import unusual_part
from smr_common.protocol.conventions import Unusual, unusual_parts
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Task
from smr_common.protocol.wire.envelopes import key_fingerprint
from smr_common.runtime.display import counted, listed, when
from smr_common.study.plan import Evaluation, StudyPlan
from smr_common.study.proposal import Decision

OUTCOMES = {
    Outcome.ANSWERED: "Would be answered",
    Outcome.HELD: "With findings",
    Outcome.REFUSED: "Would be refused",
    Outcome.DEFERRED: "Checked when it runs",
}
_DECISIONS = {
    Decision.WAITING: "The study waits for the operator's decision.",
    Decision.APPROVED: "The study is approved already. A new approval is needed only for what has changed or is new.",
    Decision.DENIED: "The operator has denied this study before.",
    Decision.WITHDRAWN: "The operator has withdrawn an earlier approval of this study.",
    Decision.EXPIRED: "An earlier approval of this study has expired.",
    Decision.FILES_CHANGED: "The study was approved for other files, so it needs a new approval.",
}


@dataclass(frozen=True)
class UnusualWords:
    expression: str
    part: str  # The smallest that makes it unusual.


@dataclass(frozen=True)
class AnalysisWords:
    name: str
    review: AnalysisReview
    kind: JobKind
    words: str
    exact: dict[str, str]  # By setting.
    columns: list[str]
    leaves: list[str]
    unusual: list[UnusualWords]
    findings: list[FindingWords]
    exposes: str
    caveats: list[str]


@dataclass(frozen=True)
class ColumnWords:
    name: str
    label: str
    kind: str
    values: str
    used_by: list[str]
    use: str


@dataclass(frozen=True)
class ReviewWords:
    counts: dict[Outcome, int]
    exposed: str  # A figure, as far as one is known.
    verdict: list[str]
    title: str
    purpose: str
    who: list[str]
    terms: list[str]
    sites: dict[str, str]  # Each with its key's fingerprint.
    comparing: str
    problems: list[str]
    findings: list[FindingWords]
    analyses: list[AnalysisWords]
    columns: list[ColumnWords]
    manner: list[str]
    covers: list[str]
    remains: list[str]


def review_words(review: StudyReview) -> ReviewWords:
    study, plan = review.study, review.study.plan
    outcomes, columns = Counter(each.outcome for each in review.analyses.values()), columns_by_analysis(plan)
    counts = {outcome: outcomes[outcome] for outcome in Outcome}
    noisy = {_has_noise(each.task) for each in plan.analyses.values()}
    exposed, exposure = _exposure(review)
    return ReviewWords(
        counts=counts,
        exposed=exposed,
        verdict=[_tally(counts), exposure, *_verdict(review)],
        title=prose(plan.title, 300) if plan.title else "",
        purpose=prose(plan.purpose, 3_000) if plan.purpose else "",
        who=[*_who(review)],
        terms=[*_terms(review)],
        sites={site: key_fingerprint(study.keys[site]) for site in study.sites},
        comparing=(
            "It is made from the plan, the analyst's key, the sites and their keys. Compare it with the analyst and "
            "with the other sites' operators, by telephone or mail. Do not compare it through the aggregator, the "
            "server that passes the messages on, which could show each site something else."
        ),
        problems=[f"{quoted(each.variable)}: {quoted_detail(each.detail)}" for each in review.problems],
        findings=[*map(finding_words, review.findings)],
        analyses=[_analysis(review, name, columns[name]) for name in plan.analyses],
        columns=[*_columns(review, columns)],
        manner=[*manner_words(review.policy, pooled=bool(review.pool), exact=False in noisy, noisy=True in noisy)],
        covers=[*_covers(review)],
        remains=[
            "The aggregator still chooses the coefficients that each round of a fit tries. The site applies its rules "
            "anew each time.",
            "Exact results can expose the people counted here. And someone who knows all but one of the people behind "
            "a sum can work out the last. The checks stop the cheap ways to a person's values, and are no proof.",
            "An operator can approve a harmful plan. The site cannot check the purpose, or what is done with results.",
        ],
    )


def _has_noise(task: Task | Evaluation) -> bool:
    return isinstance(task, Task) and task.privacy is not None


def _tally(counts: dict[Outcome, int]) -> str:
    verbs = {
        Outcome.ANSWERED: "would be answered",
        Outcome.HELD: f"{'has' if counts[Outcome.HELD] == 1 else 'have'} findings to weigh",
        Outcome.REFUSED: "would be refused",
        Outcome.DEFERRED: "can be checked only when the study runs",
    }
    parts = (f"{count:,} {verbs[outcome]}" for outcome, count in counts.items() if count)
    return f"Of {counted(sum(counts.values()), 'analysis', 'analyses')}, {listed(parts)}."


def _exposure(review: StudyReview) -> tuple[str, str]:
    """Return a figure and a sentence. Neither may give a count of nobody where there is no count."""
    analyses = review.analyses.values()
    count = max(review.exposed_people, *(each.exposed_people for each in analyses))
    findings = (*review.findings, *(finding for each in analyses for finding in each.findings))
    is_open = count > review.exposed_people or any(map(is_uncounted, findings))
    is_open |= any((review.pool or each.untried) and each.outcome is not Outcome.REFUSED for each in analyses)
    if not count and is_open:
        return (
            "Not known",
            "How many people would be exposed is not known: the review could not count them for every analysis.",
        )
    if not count:
        return "0", "The review found nobody who would be exposed."
    least = "At least " * is_open
    different = "1 person" if count == 1 else f"{count:,} different people"
    return f"{least}{count:,}", f"{least}{different} of this site would be exposed."


def _verdict(review: StudyReview) -> Iterator[str]:
    if review.findings:
        yield f"The study as a whole has {counted(len(review.findings), 'finding')}."
    problems = counted(len(review.problems), "problem") if review.problems else "no problem"
    yield f"Checking the site's data against the plan's dictionary found {problems}."
    if review.changes is not None:
        changes = f"There {'is' if len(review.changes) == 1 else 'are'} {counted(len(review.changes), 'change')}"
        yield f"{changes if review.changes else 'Nothing has changed'} since the last approval."
    if review.ends <= review.time:
        yield f"The plan expired on {review.study.plan.expires}, so it cannot be approved."
    else:
        yield _DECISIONS[review.decision]


def _who(review: StudyReview) -> Iterator[str]:
    study = review.study
    yield f"The analyst {quoted(study.proposer)} signed the plan, with {key_fingerprint(study.envelope.signer)}."
    if others := [name for name in dict.fromkeys(study.plan.analysts) if name != study.proposer]:
        yield f"It lets {names(others, len(others))} run it too. The site checks their keys as for any job."
    else:
        yield "No other analyst may run it."


def _terms(review: StudyReview) -> Iterator[str]:
    if pool := review.pool:
        whose = "the study's pool" if review.study.pool and review.study.pool.id == pool.id else "its own pool"
        yield f"This site answers through {whose}, in which {names(pool.members, len(pool.members))} answer as one."
        yield (
            "The rules bind on the members' totals, which this review cannot know offline. They are checked when the "
            "study runs, and may then refuse an analysis. If the run has any finding, the operator is asked once more."
        )
    else:
        yield "This site answers alone, not in a pool with others."
    if review.unit:
        yield f"The column {quoted(review.unit)} tells people apart, so the rules count people and not rows."
    else:
        yield "No column tells people apart, so each row counts as one person."
    if review.ends > review.time:
        yield f"An approval given now lasts until {when(review.ends)}, unless the operator withdraws it."


def _covers(review: StudyReview) -> Iterator[str]:
    yield "This plan, from this analyst, for these sites. A changed plan needs a new approval."
    files = f"{names(review.files, 5)}, with {counted(review.rows, 'row')}"
    if review.files == (DATABASE,):
        rows = counted(review.rows, "row")
        yield f"The snapshot of the database, with {rows}. A refresh that brings other rows needs a new approval."
    else:
        yield f"These files, as they are now: {files}. Changed files need a new approval."
    yield "The findings shown, and the people counted as exposed. Any further finding waits for the operator."
    yield "It lifts no refusal. It can be withdrawn, but what has left by then stays with the analyst."


def _analysis(review: StudyReview, name: str, columns: list[str]) -> AnalysisWords:
    plan, found = review.study.plan, review.analyses[name]
    task = plan.analyses[name].task
    return AnalysisWords(
        name=name,
        review=found,
        kind=kind_of(task),
        words=analysis_words(plan.analyses[name]),
        exact=_exact(plan, task),
        columns=columns,
        leaves=[*release_words(task, pooled=bool(review.pool))],
        unusual=[UnusualWords(*map(written_out, each)) for each in _unusual(plan, task)],
        findings=[*map(finding_words, found.findings)],
        exposes=_exposes(found, pooled=bool(review.pool), noisy=_has_noise(task)),
        caveats=[*_caveats(found)],
    )


def _fit_of(plan: StudyPlan, evaluation: Evaluation) -> Fit:
    fit = plan.analyses[evaluation.fit].task
    assert isinstance(fit, Fit)  # The plan was checked for that.
    return fit


def _exact(plan: StudyPlan, task: Task | Evaluation) -> dict[str, str]:
    if isinstance(task, Task):
        return exact_settings(task)
    model = exact_settings(_fit_of(plan, task))
    kept = {name: model[name] for name in ("formula", "family", "link", "weights", "where") if name in model}
    return {"fit": task.fit} | kept | exact_settings(task)


def _unusual(plan: StudyPlan, task: Task | Evaluation) -> list[Unusual]:
    """They are set out even where the policy lets them through."""
    if isinstance(task, Task):
        return unusual_parts(task) if task.is_guarded else []
    fit = _fit_of(plan, task)
    found = [each for each in unusual_parts(fit) if not (task.where and each.expression == fit.where)]
    return [*found, Unusual(task.where, part)] if task.where and (part := unusual_part(task.where)) else found


def _exposes(found: AnalysisReview, *, pooled: bool, noisy: bool) -> str:
    if found.outcome is Outcome.REFUSED:
        return ""
    rows = "" if found.rows is None else f"It uses {counted(found.rows, 'row')} of this site. "
    if noisy:
        return f"{rows}With noise, exposed people are not counted."
    is_open = pooled or found.untried or any(map(is_uncounted, found.findings))
    if not found.exposed_people:
        return rows + ("Whether it exposes anyone is not known." if is_open else "Nobody was found to be exposed.")
    tolerated = ", which the site's policy lets through without asking" * (found.outcome is Outcome.ANSWERED)
    return f"{rows}It exposes {'at least ' * bool(is_open)}{people(found.exposed_people)}{tolerated}."


def _caveats(found: AnalysisReview) -> Iterator[str]:
    if found.untried:
        yield f"It could not be tried on the rows, and is checked when it runs. {quoted_detail(found.untried)}"
    elif found.approximate and found.jobs:
        yield (
            "It was tried with this site's own means, knots or coefficients. The run takes those of all sites, so it "
            "may find something else."
        )


def _columns(review: StudyReview, columns: dict[str, list[str]]) -> Iterator[ColumnWords]:
    plan, users = review.study.plan, dict[str, list[str]]()
    for analysis, own in columns.items():
        for column in own:
            users.setdefault(column, []).append(analysis)
    for name, variable in plan.variables.items():
        used_by = users.get(name, [])
        use = "all analyses" if len(used_by) == len(columns) > 1 else names(used_by, 8) or "no analysis"
        values = [names(variable.levels, 8), range_words(variable)]
        values += [f"in {prose(variable.measured_in, 60)}"] * bool(variable.measured_in)
        yield ColumnWords(
            name=name,
            label=prose(variable.label, 200) if variable.label else "",
            kind=VARIABLE_KINDS[variable.kind],
            values=", ".join(filter(None, values)),
            used_by=used_by,
            use=use + "; it tells people apart" * (name == plan.unit),
        )
