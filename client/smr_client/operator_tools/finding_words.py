"""A review's findings and refusals, in words for a reader who is no statistician."""

from dataclasses import dataclass
from typing import assert_never

from smr_client.operator_tools.quoting import names, people, quoted, quoted_detail
from smr_client.operator_tools.study_review import Finding
from smr_common.refusals import Code, Hold

_NOT_ABOUT_PEOPLE = (Hold.MANUAL, Hold.NEW_ANALYST, Hold.MANY_REFUSALS)
_WITHOUT_DATA = {
    *(Code.MIN_BLOCK_ROWS, Code.MIN_ROWS_PER_PARAMETER, Code.MAX_LEVELS, Code.MAX_JOBS_PER_DAY, Code.MAX_ROUNDS),
    *(Code.ANALYST_DENIED, Code.METHOD_DENIED, Code.KIND_DENIED, Code.POOL_ONLY, Code.BUDGET, Code.BUDGET_ONLY),
    Code.STUDY_UNIT,
}


@dataclass(frozen=True)
class FindingWords:
    heading: str
    is_refusal: bool  # No approval lifts it.
    detail: str
    exposes: str
    context: str  # The columns at stake, and what it would be combined with.
    advice: str
    may_quote_data: bool = False  # Whether `detail` may have a cell, or a level that few people have.


def _hold_words(hold: Hold) -> tuple[str, str]:
    """Return a heading, and what the operator can do."""
    match hold:
        case Hold.SIMILAR_ROWS:
            return (
                "Nearly the same people as in another analysis",
                "Ask the analyst to use the same rows in both.",
            )
        case Hold.SINGLES_OUT:
            return "It sets a person apart", "Ask for rounder cut-offs, or for those that were used before."
        case Hold.LONE_CELLS:
            return (
                "Some people are alone in their combination of values",
                "Someone who knows them could read their values. Ask for fewer categories, or the earlier cut-off.",
            )
        case Hold.UNUSUAL_EXPRESSION:
            return "An unusual expression", "Unusual need not mean harmful: it means that the site cannot tell."
        case Hold.SUBTRACTION:
            return "Earlier answers could be subtracted from these", "Ask the other sites' operators."
        case Hold.WEAK_NOISE:
            return "The noise may be too weak to hide a person", "Ask for a smaller epsilon, or for fewer analyses."
        case Hold.NEW_ANALYST:
            return "The site does not know this analyst's key", "Approve only once the analyst has confirmed the key."
        case Hold.MANY_REFUSALS:
            return "Several of this analyst's jobs were stopped lately", "Read those jobs, and talk to the analyst."
        case Hold.MANUAL:
            return "The site wants its operator to look first", ""
    assert_never(hold)


def finding_words(finding: Finding) -> FindingWords:
    context = [f"Columns at stake: {names(finding.columns)}."] * bool(finding.columns)
    context += [f"It would be combined with {quoted(finding.earlier)}."] if finding.earlier else []
    if finding.code in set(Hold):
        heading, advice = _hold_words(Hold(finding.code))
        return FindingWords(heading, False, quoted_detail(finding.detail), _exposes(finding), " ".join(context), advice)
    heading, detail = "It builds on an analysis that is refused", finding.detail
    if finding.code == Code.MAX_JOBS_PER_DAY:
        heading = "The study takes more jobs than the site answers in a day"
    elif finding.code in set(Code):
        cause = Code(finding.code).cause
        heading, detail = f"The site refuses, because {cause}", detail.removeprefix(f"{cause}.").strip()
    return FindingWords(
        heading,
        True,
        quoted_detail(detail),
        "",
        " ".join(context),
        "Approving does not lift this.",
        bool(detail) and finding.code in set(Code) - _WITHOUT_DATA,
    )


def is_uncounted(finding: Finding) -> bool:
    """Whether it may expose people, and nobody knows how many."""
    return finding.people is None and finding.code in set(Hold).difference(_NOT_ABOUT_PEOPLE)


def _exposes(finding: Finding) -> str:
    if finding.people is not None:
        return f"It exposes {people(finding.people) if finding.people else 'nobody'} of this site."
    return "How many people it exposes is not known." if is_uncounted(finding) else "It is not about particular people."
