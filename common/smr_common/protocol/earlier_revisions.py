"""What a site says to an aggregator of an earlier revision, which rejects any value that was added since."""

from dataclasses import replace
from typing import TypeVar

from smr_common.formula.columns import ColumnKind
from smr_common.protocol.messages import Body, Catalogue, Notice
from smr_common.refusals import Code, Hold, Refusal

_Value = TypeVar("_Value", Code, Hold, ColumnKind)

# For each value that a revision added: that revision, and the older value that stands in for it.
_CODES: dict[Code, tuple[int, Code]] = {
    Code.EVENT_CODES: (2, Code.RESPONSE_RANGE),
    Code.TOO_FEW_EVENTS: (2, Code.MIN_CELL_ROWS),
    Code.BUDGET: (2, Code.METHOD_DENIED),
    Code.BUDGET_ONLY: (2, Code.METHOD_DENIED),
    Code.MISSING_NOISE: (2, Code.METHOD_DENIED),
    Code.MISSING_BOUNDS: (2, Code.BAD_REQUEST),
    Code.COLLUDERS: (2, Code.BAD_REQUEST),
    Code.POOL_ONLY: (2, Code.BAD_REQUEST),
    Code.POOL_KINDS: (2, Code.MIXED_KINDS),
    Code.DATABASE_UNAVAILABLE: (3, Code.UNREADABLE_FILE),
    Code.PLACEHOLDER_DATE: (3, Code.AMBIGUOUS_DATE),
    Code.LONG_LEVEL: (3, Code.WRONG_KIND),
    Code.DATE_AS_TIME: (3, Code.WRONG_KIND),
    Code.NEGATIVE_TIME: (3, Code.RESPONSE_RANGE),
    Code.TOO_MANY_COLUMNS: (3, Code.BAD_REQUEST),
    Code.BUDGET_DELTA: (3, Code.BUDGET),
    Code.TOO_MANY_COEFFICIENTS: (3, Code.BAD_REQUEST),
    Code.TOO_LARGE: (3, Code.TOO_MANY_BLOCKS),
    Code.WORKERS_AWAY: (3, Code.INTERNAL_ERROR),
    Code.KIND_DENIED: (3, Code.METHOD_DENIED),
    Code.NOT_IN_STUDY: (3, Code.METHOD_DENIED),
    Code.UNKNOWN_FIT: (3, Code.BAD_REQUEST),
    Code.TOO_FEW_VALUES: (3, Code.MIN_BLOCK_ROWS),
    Code.IMPUTED_TERM: (3, Code.NOT_FINITE),
    Code.STUDY_UNIT: (3, Code.METHOD_DENIED),
    Code.STUDY_NOT_APPROVED: (3, Code.METHOD_DENIED),
}
_HOLDS: dict[Hold, tuple[int, Hold]] = {
    Hold.SUBTRACTION: (2, Hold.SIMILAR_ROWS),
    Hold.SINGLES_OUT: (2, Hold.SIMILAR_ROWS),
    Hold.LONE_CELLS: (2, Hold.SIMILAR_ROWS),
    Hold.WEAK_NOISE: (2, Hold.SIMILAR_ROWS),
    Hold.UNUSUAL_EXPRESSION: (3, Hold.MANUAL),
    Hold.MANY_REFUSALS: (3, Hold.MANUAL),
}
_KINDS: dict[ColumnKind, tuple[int, ColumnKind]] = {ColumnKind.UNDECLARED: (2, ColumnKind.UNUSABLE)}
_WHY_REVISION = 3


def in_revision(body: Body, revision: int) -> Body:
    match body:
        case Refusal(reason=reason):
            why = body.why if revision >= _WHY_REVISION else ""
            return Refusal(_known(reason, _CODES, revision), body.column, nearest=body.nearest, why=why)
        case Notice(hold) if hold:
            return replace(body, hold=_known(hold, _HOLDS, revision))
        case Catalogue(kinds):
            return replace(body, kinds={name: _known(kind, _KINDS, revision) for name, kind in kinds.items()})
    return body


def _known(value: _Value, added: dict[_Value, tuple[int, _Value]], revision: int) -> _Value:
    while value in added and added[value][0] > revision:
        value = added[value][1]
    return value
