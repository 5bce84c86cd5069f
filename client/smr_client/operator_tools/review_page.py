"""A study's review as text, as JSON and as a page."""

import shutil
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from smr_client.operator_tools.finding_words import FindingWords
from smr_client.operator_tools.quoting import harmless, names, quoted
from smr_client.operator_tools.review_words import OUTCOMES, AnalysisWords, ReviewWords, review_words
from smr_client.operator_tools.study_review import Finding, StudyReview
from smr_client.operator_tools.templates import render
from smr_client.operator_tools.written_out import in_one_line
from smr_common.protocol.wire.envelopes import key_fingerprint
from smr_common.runtime.display import printable
from smr_common.runtime.documents import to_json

_WIDEST, _NARROWEST = 110, 30
_MOST_LISTED = 40
_RUN_ON = " " * 6  # Deeper than any line starts.
_CAUTION = "For this site only. Quotation marks hold the analyst's words, which can mislead, or details from the data."

_Line = tuple[int, str]  # How deep it stands, and its text.


def review_json(review: StudyReview) -> dict[str, Any]:
    study, plan, words = review.study, review.study.plan, review_words(review)
    uses = {column.name: column.used_by for column in words.columns}
    return {
        "name": plan.name,
        "code": study.code,
        "site": review.site,
        "time": review.time,
        "decision": review.decision.value,
        "ends": review.ends,
        "title": plan.title,
        "purpose": plan.purpose,
        "proposer": study.proposer,
        "proposer_key": key_fingerprint(study.envelope.signer),
        "analysts": list(plan.analysts),
        "sites": words.sites,
        "pool": list(review.pool.members) if review.pool else None,
        "unit": review.unit,
        "files": list(review.files),
        "rows": review.rows,
        "outcomes": {outcome.value: count for outcome, count in words.counts.items()},
        "exposed_people": review.exposed_people,
        "summary": words.verdict,
        "changes": to_json(review.changes),
        "problems": to_json(review.problems),
        "findings": _findings_json(review.findings, words.findings),
        "variables": {name: to_json(each) | {"used_by": uses[name]} for name, each in plan.variables.items()},
        "analyses": {each.name: _analysis_json(each) for each in words.analyses},
    }


def _analysis_json(analysis: AnalysisWords) -> dict[str, Any]:
    found = {key: to_json(getattr(analysis, key)) for key in ("kind", "words", "exact", "columns", "leaves", "unusual")}
    findings = _findings_json(analysis.review.findings, analysis.findings)
    return {**to_json(analysis.review), "findings": findings, **found}


def _findings_json(findings: Sequence[Finding], words: Sequence[FindingWords]) -> list[dict[str, Any]]:
    pairs = zip(findings, words, strict=True)
    return [to_json(finding) | {"heading": own.heading, "is_refusal": own.is_refusal} for finding, own in pairs]


def review_page(review: StudyReview) -> str:
    """Return a page that needs no other file. It quotes no cell of the data."""
    return render("review.html", review=review, words=review_words(review), outcomes=OUTCOMES, harmless=harmless)


def review_text(review: StudyReview) -> str:
    """Only the site's own headings start at the margin, and no line is left for the terminal to wrap."""
    words, name = review_words(review), review.study.plan.name
    sections = {
        f"Review of the study {quoted(name)} at {review.site}": _flat([*words.verdict, _CAUTION]),
        "Changed since the last approval": _flat(_first(review.changes or ())),
        "Who asks, and why": _who_and_why(review, words),
        "Problems with the data": _flat(_first(words.problems)),
        "Findings on the whole study": (line for each in words.findings for line in _finding(each, 1)),
        "Analyses": (line for each in words.analyses for line in _analysis(each)),
        "What would leave": _leaving(words),
        "An approval covers": _flat(words.covers),
        "What remains": _flat(words.remains),
        f"The study's code is {review.study.code}": _flat([words.comparing]),
    }
    width = max(_NARROWEST, min(_WIDEST, shutil.get_terminal_size((_WIDEST, 0)).columns - 1))
    blocks = ([(0, heading), *lines] for heading, lines in sections.items())
    texts = ("\n".join(_wrapped(*line, width) for line in block) for block in blocks if block[1:])
    return "\n\n".join([*texts, "\n".join(_commands(review))])


def _wrapped(depth: int, text: str, width: int) -> str:
    padded = "".join(c + "\0" * (unicodedata.east_asian_width(c) in "WF") for c in printable(text))  # Two cells wide.
    lines = textwrap.fill(padded, width, initial_indent="  " * depth, subsequent_indent=_RUN_ON, break_on_hyphens=False)
    return lines.replace("\0", "")


def _flat(texts: Iterable[str]) -> Iterator[_Line]:
    return ((1, text) for text in texts)


def _first(texts: Sequence[str]) -> list[str]:
    more = len(texts) - _MOST_LISTED
    return [*texts[:_MOST_LISTED], *[f"And {more:,} more, which --report and --json show."] * (more > 0)]


def _who_and_why(review: StudyReview, words: ReviewWords) -> Iterator[_Line]:
    plan = review.study.plan
    yield 1, " ".join(words.who)
    yield 1, f"Their title: {words.title or 'none given.'}"
    yield 1, f"Their purpose: {words.purpose or 'none given.'}"
    yield 1, f"It may read only these columns: {names(plan.variables, _MOST_LISTED)}."
    yield 1, f"Sites: {names(words.sites, len(words.sites))}."
    yield from _flat(words.terms)


def _analysis(analysis: AnalysisWords) -> Iterator[_Line]:
    yield 1, f"{OUTCOMES[analysis.review.outcome]}: {quoted(analysis.name)}. {analysis.exposes}"
    yield 2, analysis.words
    yield 2, f"Exactly: {quoted(in_one_line(analysis.exact), 1_000)}"
    for each in analysis.unusual:
        yield (
            2,
            f"Unusual: {quoted(each.expression)}"
            + f", because of {quoted(each.part)}" * (each.part != each.expression),
        )
    yield from ((2, caveat) for caveat in analysis.caveats)
    for finding in analysis.findings:
        yield from _finding(finding, 2)


def _finding(finding: FindingWords, depth: int) -> Iterator[_Line]:
    parts = f"{finding.heading}.", finding.exposes, finding.context, finding.detail, finding.advice
    yield depth, f"! {' '.join(filter(None, parts))}"


def _leaving(words: ReviewWords) -> Iterator[_Line]:
    yield from _flat(words.manner)
    users: dict[str, list[str]] = {}
    for analysis in words.analyses:
        for text in analysis.leaves:
            users.setdefault(text, []).append(analysis.name)
    yield from _flat(f"{names(analyses, 6)}: {text}" for text, analyses in users.items())


def _commands(review: StudyReview) -> Iterator[str]:
    """The code is not filled in, since it has to come from someone else."""
    name = review.study.plan.name
    yield "Next, with the CODE that the analyst gave you"
    yield f"  smr-client study review {name} --data DIR --report FILE.html"
    if review.ends > review.time:
        yield f"  smr-client study approve {name} --code CODE"
    yield f"  smr-client study deny {name} --why TEXT"
