"""What a site says to an aggregator of the first revision, which rejects any value that was added since."""

from dataclasses import replace

from smr_common.formula.columns import Kind
from smr_common.protocol.messages import Body, Catalogue, Notice
from smr_common.refusals import RELEASED_CODE, RELEASED_HOLD, Refusal


def in_first_revision(body: Body) -> Body:
    match body:
        case Refusal(reason=reason):
            return Refusal(RELEASED_CODE.get(reason, reason), body.column, nearest=body.nearest)
        case Notice(hold) if hold:
            return replace(body, hold=RELEASED_HOLD.get(hold, hold))
        case Catalogue(kinds):
            return replace(body, kinds={n: Kind.UNUSABLE if k is Kind.UNDECLARED else k for n, k in kinds.items()})
    return body
